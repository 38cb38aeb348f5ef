"""Identifiers, bookkeeping and worded answers."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import latentgraph as lg
from tests.reading.conftest import read
from tests.reading.tables import CLEAN, DAYS, VALUES, lines, read_lines

RNG = np.random.default_rng(0)
RISING = 1000 + RNG.integers(1, 6, 40).cumsum()


def read_frame(table, **options):
    return read(io.StringIO(table.to_csv(index=False)), **options)


@pytest.mark.parametrize(
    ("name", "key", "role"),
    [
        ("SEQN", RISING, "identifiers"),
        ("who", 100 + RNG.permutation(40), "identifiers"),
        ("case_no", RNG.choice(10**7, 40), "identifiers"),
        ("period", pd.period_range("1999-01", periods=40, freq="M").strftime("%Y%m"), "dates"),
        ("when", DAYS.str.replace("-", ""), "dates"),
    ],
)
def test_keys_are_known_by_their_values(name, key, role):
    table = read_lines(lines(key, name))
    assert list(table) == ["a", "b", "c"]
    assert f"{name!r} ({role}" in table.attrs["notices"]


def test_counts_that_rise_or_never_repeat_are_variables():
    for table in (
        pd.DataFrame({"day": DAYS, "cases": RISING}),
        pd.DataFrame({"cases": RISING, "tests": 7 * RISING}),
        pd.DataFrame({"income": RNG.choice(10**6, 40)}),
    ):
        assert read_frame(table.join(CLEAN)).columns[0] in ("cases", "income")


DISTINCT = RNG.choice(np.arange(200, 500), 40, replace=False)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, DISTINCT) for name in ("uric_acid", "lipid", "platinum", "turkey", "cell_number")),
        ("uric acid", np.sort(DISTINCT)),
        ("earnings", np.sort(RNG.choice(10**6, 40))),
        ("odometer", RISING),
        ("rank", 1 + RNG.permutation(40)),
        ("age", 18 + np.arange(40)),
        ("id_score", RISING % 7),
        ("id_1", RISING % 5),
        ("sales_to_date", RISING),
        ("date_difference", DISTINCT),
        ("trial_number", DISTINCT),
    ],
)
def test_a_loose_match_of_name_or_order_drops_no_variable(name, values):
    table = read_lines(lines(values, name))
    assert_array_equal(table[name], values)
    assert not table.attrs["notices"]


def test_totals_by_day_and_month_are_no_calendar():
    sales = CLEAN.assign(day=DISTINCT, month=30 * DISTINCT + RISING % 9)
    assert list(read_frame(sales)) == list(sales)


@pytest.mark.parametrize("people", [1, 3])
def test_counters_that_restate_the_time_are_set_aside(people):
    day, beep = np.divmod(np.flatnonzero(RNG.random(120) < 0.8), 4)
    when = pd.Timestamp("2024-05-01") + pd.to_timedelta(24 * day + 9 + 3 * beep, unit="h")
    counters = {"Study day": day + 1, "beepNo": beep + 1, "time_norm": (day + beep / 8) / 30}
    measured = {"sleep_time": RNG.normal(7, 1, len(day)), "rain": RNG.random(len(day)).cumsum()}
    diary = pd.concat([pd.DataFrame({"sent": when} | counters | measured)] * people)
    assert list(read_frame(diary)) == list(measured)
    assert list(read_frame(diary, columns="beepNo,rain")) == ["beepNo", "rain"]


def test_questions_named_like_survey_bookkeeping_are_kept():
    race = CLEAN.assign(finished=RISING % 2, duration=DISTINCT, status=RISING % 3)
    assert list(read_frame(race)) == list(race)
    tool = pd.DataFrame({"Progress": RISING % 7, "ResponseId": DISTINCT, "IPAddress": "x"})
    assert list(read_frame(tool.join(race))) == list(race)


def test_survey_bookkeeping_is_set_aside_only_in_a_survey():
    trips = CLEAN.assign(Progress=RISING % 7, Duration=RISING % 11, Latitude=VALUES[:, 0] / 2)
    assert list(read_frame(trips)) == list(trips)
    survey = read_frame(trips.assign(ResponseId=[f"R_{k}" for k in range(40)]))
    assert list(survey) == ["a", "b", "c"]
    assert "(survey bookkeeping)" in survey.attrs["notices"]


@pytest.mark.parametrize(
    "scale",
    [
        "Strongly disagree|Disagree|Neither agree nor disagree|Agree|Strongly agree",
        "Strongly Disagree|Disagree|Agree|Strongly Agree",
        "Strongly disagree|Disagree|Slightly disagree|Neutral|Slightly agree|Agree|Strongly agree",
        "Disagree strongly|Disagree a little|Neutral|Agree a little|Agree strongly",
        "Very dissatisfied|Dissatisfied|Neutral|Satisfied|Very satisfied",
        "Never|Rarely|Sometimes|Often|Always",
        "Not at all|Several days|More than half the days|Nearly every day",
        "Not at all important|Slightly important|Moderately important|Very important",
        "1 - Never|2|3|4|5 - Always",
        "No|Yes",
        "None|A little|Somewhat|A lot",
        "None|Mild|Moderate|Severe",
        "none|low|medium|high",
        "Nil|Some|A lot",
        "None|Rarely|Sometimes|Often",
        "None|Few|Many",
        "1=None|2=Mild|3=Severe",
    ],
)
def test_worded_scales_are_scored_in_order(scale):
    words = np.array([*scale.split("|"), "Prefer not to say"])
    codes = np.random.default_rng(1).integers(len(words), size=(60, 3))
    answers = (
        pd.DataFrame(words[codes], columns=["q1", "q2", "q3"]).to_csv(index=False).splitlines()
    )
    table = read_lines([answers[0], "How often?,And why?,And so?", *answers[1:]])
    expected = np.where(codes == len(words) - 1, np.nan, codes + (scale != "No|Yes"))
    assert_array_equal(table, expected)
    assert "scored the words" in table.attrs["notices"]


@pytest.mark.parametrize("words", ["Never|Sometimes|Often", "Disagree|Neutral|Agree"])
def test_none_is_missing_where_it_cannot_be_the_lowest_answer_and_that_is_said(words):
    table = read_frame(CLEAN.assign(q=[*words.split("|"), "None"] * 10))
    assert_array_equal(table["q"], [1, 2, 3, np.nan] * 10)
    assert "'none' read as missing" in table.attrs["notices"]


@pytest.mark.parametrize("words", ["None|Primary|Degree", "None|1|2", "-|+|++", 'None|5"|7", flat'])
def test_the_advised_order_keeps_the_lowest_answer(words):
    table = CLEAN.assign(q=np.resize(words.split("|"), 40))
    (order,) = shlex.split(re.search(r"--order (.*)\)", read_frame(table).attrs["notices"])[1])
    assert_array_equal(read_frame(table, order=order)["q"], np.resize([1, 2, 3], 40))


def test_a_late_word_keeps_its_place_or_is_refused(small_blocks):
    text = "q,a\n" + "never,1\noften,3\n" * 300
    assert 1 < read(io.StringIO(text + "sometimes,2\n"))["q"].iloc[-1] < 2
    with pytest.raises(ValueError, match=r"line 602, column 'q': 'blue'.*--order"):
        read(io.StringIO(text + "blue,2\n"))


def test_other_words_get_a_flag_that_works():
    table = CLEAN.assign(size=["small", "so, so", "large", "small"] * 10)
    flag = re.search(r"--order (.*)\)", read_frame(table).attrs["notices"])[1]
    assert read_frame(table, order=shlex.split(flag)[0])["size"][:3].tolist() == [1, 2, 3]
    assert read_frame(table, order=["large", "so, so", "small"])["size"][:3].tolist() == [3, 2, 1]
    assert "no column of just" in read_frame(table, order="small,large").attrs["notices"]
    for options in ({"columns": "size"}, {"drop": "a,b,c"}):
        with pytest.raises(ValueError, match="--order"):
            read_frame(table, **options)


def test_ticked_options_are_no_decimals_but_halves_are():
    ticked = CLEAN.assign(q=["1,3", "2", "4", "2,5", "5"] * 8)
    assert "'q' (several answers" in read_frame(ticked).attrs["notices"]
    halves = "q;r\n" + "1,5;2\n2;1\n4;3\n2,5;1\n5;2\n" * 8
    assert read(io.StringIO(halves))["q"][0] == 1.5


def test_a_column_with_more_marks_than_numbers():
    gappy = CLEAN["c"].where(np.arange(40) % 3 == 0)
    assert_array_equal(read_frame(CLEAN.assign(c=gappy.astype(object).fillna("*")))["c"], gappy)
    worded = CLEAN.assign(c=gappy.astype(object).fillna("lost"))
    assert re.search("'c' has numbers.*'lost'.*--na", read_frame(worded).attrs["notices"])
    assert_array_equal(read_frame(worded, na="lost")["c"], gappy)


def test_a_column_whose_numbers_start_late_is_blamed_too():
    text = "a,b\n" + "1.5,warming\n" * 1100 + "".join(f"2.5,{k % 97}.5\n" for k in range(3000))
    assert "'b' has numbers" in read(io.StringIO(text)).attrs["notices"]


def test_full_width_digits():
    wide = {code: code + 0xFEE0 for code in b"0123456789.-"}
    assert_array_equal(
        read_lines(["a,b,c", *(line.translate(wide) for line in lines()[1:])]), VALUES
    )


@pytest.mark.parametrize("name", ["key", None])
def test_a_pandas_index_is_no_variable(name, tmp_path):
    indexed = CLEAN.set_axis(pd.Index(RISING % 17 + 0.5, name=name))
    indexed.to_parquet(tmp_path / "t.parquet")
    assert list(read(tmp_path / "t.parquet")) == ["a", "b", "c"]
    assert lg.Moments().update(pa.Table.from_pandas(indexed)).names == ("a", "b", "c")


def test_a_lazy_frame():
    moments = lg.Moments().update(pl.LazyFrame(CLEAN.to_dict("list")))
    assert moments.names == ("a", "b", "c")
    assert moments.mean == pytest.approx(VALUES.mean(axis=0))
