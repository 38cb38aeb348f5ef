"""Each fault is named with its place and its remedy, and a clean table is left in peace."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import latentgraph as lg
from benchmarks import faults, series
from tests.diagnostics.tables import knock_outs, skipped_questions
from tests.preprocessing.tables import CHAIN, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def codes(notices):
    return {notice.code for notice in notices}


def only(table):
    (notice,) = lg.diagnose(table).notices
    return notice


@pytest.mark.parametrize(
    ("spoil", "code", "setting"),
    [
        (faults.one_wild_row, "wild_rows", "robust"),
        (faults.large_rows, "wild_rows", "robust"),
        (faults.wild_cells, "wild_cells", "robust"),
        (faults.heavy_tails, "heavy_tails", "robust"),
        (faults.lognormal, "skew", "copula"),
        (faults.ratings, "few_levels", "copula"),
        (faults.informative_missingness, "informative_missingness", "missing"),
        (series.daily_cycle, "cycle", "period"),
        (series.trend, "trend", "trend"),
        (series.random_walks, "wandering", "prepare"),
    ],
)
def test_a_plain_fit_names_the_fault_and_its_settings_mend_it(spoil, code, setting):
    rows = chain(5000)
    rows[:] = spoil(rows.to_numpy(), np.random.default_rng(0))
    diagnosis = lg.diagnose(iter([rows[:900], rows[900:]]))
    with pytest.warns(lg.DataWarning, match=setting):
        plain = lg.SparseGGM().fit(rows)
    assert codes(diagnosis.notices) == {code} <= codes(plain.notices_)
    assert set(diagnosis.notices) <= set(plain.notices_)
    assert list(diagnosis.settings) == [setting]
    mended = lg.SparseGGM(**diagnosis.settings).fit(rows)
    assert graph_of(mended) == CHAIN
    assert mended.notices_ == []


def test_clean_tables_get_no_finding():
    tables = [
        faults.random_gaps(X, rng) if seed % 2 else X
        for seed, n in enumerate([40, 100, 300, 2000] * 3)
        for rng in [np.random.default_rng(seed)]
        for name in faults.FAMILIES
        for X in [faults.gaussian(faults.family(name, seed), n, rng)]
    ]
    assert sum(bool(lg.diagnose(table).notices) for table in tables) <= len(tables) / 20


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, chunks=(7000, 8))])
def test_one_wild_cell_is_found_in_a_long_table(wrap):
    rows = chain(60_000).to_numpy().copy()
    rows[41_234, 5] = 300
    notice = only(wrap(rows))
    assert (notice.code, notice.columns) == ("wild_cells", (5,))
    assert "row 41,234" in notice


def test_a_missing_value_code_is_taken_out_only_where_it_is_one():
    rng, rows = np.random.default_rng(0), chain(1000) + 20
    rows.loc[rng.random(1000) < 0.05, ["a", "f"]] = -200
    assert lg.diagnose(rows).settings == {"missing_values": -200}
    assert only(rows).columns == ("a", "f")
    answers = (chain(1000).round().clip(-2, 2) + 3).assign(age=rng.integers(70, 101, 1000))
    answers.loc[::40, "b"], answers.loc[1::90, "b"] = 99, 98
    assert lg.diagnose(answers).settings["missing_values"] == {"b": [98, 99]}
    assert "--missing-values" not in lg.diagnose(answers).notices[0]  # it would blank real ages


def test_a_rare_count_or_a_machine_at_rest_is_no_code():
    rows = chain(400) + 50
    rows["a"], rows.loc[::30, "b"] = np.repeat([0, 1, 6], [300, 96, 4]), 0
    assert "missing_values" not in lg.diagnose(rows).settings


@pytest.mark.parametrize("first", [False, True])
def test_a_total_is_blamed_wherever_it_stands(first):
    rows = chain(300)
    rows.insert(0 if first else 8, "total", rows[list("bcd")].sum(axis=1))
    rows.iloc[::11, 2] = np.nan
    notice = only(rows)
    assert (notice.code, notice.columns) == ("collinear", ("total",))
    assert "'b', 'c', 'd'" in notice


@pytest.mark.parametrize(("scale", "decimals"), [(1, 1), (1, 2), (20, 0), (1e4, 2)])
@pytest.mark.parametrize("how", ["sum", "mean"])
def test_a_rounded_total_is_found_in_a_panel(scale, decimals, how):
    area = np.arange(600) // 15
    size = np.random.default_rng(0).lognormal(0, 1.2, 40)[area, None]
    rows = scale * (chain(600) + 5) * size
    rows.insert(0, "total", rows[list("bcd")].agg(how, axis=1))
    rows.insert(1, "all", rows[list("bcdef")].sum(axis=1))
    found = lg.diagnose(rows.round(decimals).assign(area=area.astype(str))).findings
    assert [set(f.drop) for f in found if f.code == "collinear"] == [{"total", "all"}]


def test_a_close_fit_that_is_not_due_to_rounding_is_no_total():
    rows, noise = 10 * chain(600), np.random.default_rng(1).standard_normal(600)
    for close in (rows.eval("b + c") + noise, rows["b"] + 0.03 * noise + 0.05 * rows["g"]):
        assert "collinear" not in codes(lg.diagnose(rows.assign(z=close).round(1)).notices)


def test_multiples_and_nearly_empty_columns_in_a_wide_table():
    rows = np.random.default_rng(0).standard_normal((40, 300))
    rows[:, 200], rows[3:, 7] = 32 - 1.8 * rows[:, 5], 0
    found = {notice.code: notice.columns for notice in lg.diagnose(rows).notices}
    assert (found["collinear"], found["nearly_empty"]) == ((200,), (7,))


def test_ten_rows_are_too_few():
    assert only(np.random.default_rng(0).standard_normal((10, 400))).code == "too_few_rows"


@pytest.mark.parametrize("kind", list(series.INDEPENDENT)[:3])
def test_memory_is_not_taken_for_a_trend_or_a_cycle(kind):
    rows = series.INDEPENDENT[kind][0](3000, 20, np.random.default_rng(1))
    assert lg.diagnose(rows).settings == {"time_series": True}


@pytest.mark.parametrize("period", [7, 24, 168, 30.4375])
def test_a_period_is_found_in_a_long_stream(period):
    waves = np.sin(2 * np.pi * np.arange(30_000)[:, None] / period + np.arange(8))
    assert lg.diagnose(chain(30_000) + waves).settings == {
        "period": pytest.approx(period, rel=1e-4)
    }


def test_prices_are_judged_by_their_returns():
    returns = 0.01 * chain(1000)
    returns.loc[400, "c"] = -np.log(2)  # a share split
    assert lg.diagnose(50 * np.exp(returns.cumsum())).settings == {
        "prepare": "logdiff",
        "robust": True,
    }


def test_prices_that_grow_a_hundredfold_get_logarithms_and_plain_walks_do_not():
    steps = chain(4000)
    assert lg.diagnose(np.exp((0.02 * steps + 0.0012).cumsum())).settings == {"prepare": "logdiff"}
    walks = steps.cumsum()
    assert lg.diagnose(walks - walks.min() + 0.01).settings == {"prepare": "diff"}


@pytest.mark.parametrize(
    ("memory", "noise", "settings"),
    [
        ([0.9], 0, {"lags": 1}),
        ([1.5, -0.6], 0, {"lags": 2}),
        ([0.4], 0, {"time_series": True}),
        ([0.9], 3, {"time_series": True}),
    ],
)
def test_lags_are_advised_where_innovations_show_more_than_levels(memory, noise, settings):
    levels = lfilter([1], [1, *-np.array(memory)], chain(2000), axis=0)
    levels += noise * np.random.default_rng(1).standard_normal(levels.shape)
    rows = chain(2000).set_axis(pd.date_range("2024-01-01", periods=2000, freq="h"))
    rows[:] = levels
    assert lg.diagnose(rows).settings == settings
    assert "lags" not in settings or graph_of(lg.SparseGGM(**settings).fit(rows)) == CHAIN


def test_knock_outs_are_kept_and_glitches_of_their_size_are_not():
    rows = knock_outs(400)
    assert only(rows).code == "interventions" and lg.diagnose(rows).settings == {}
    for setting in ("robust", "copula"):
        assert lg.SparseGGM(**{setting: True}).fit(rows).diagnose().settings == {setting: False}
    assert lg.diagnose(knock_outs(400, effect=0)).settings == {"robust": True}
    rows.iloc[-1] = 9999
    assert lg.diagnose(rows).settings["robust"]


@pytest.mark.parametrize("seed", range(3))
def test_one_knock_out_for_each_of_ten_columns_is_enough(seed):
    rng = np.random.default_rng(seed)
    downstream = np.linalg.inv(np.eye(10) - 0.5 * np.kron(np.eye(2), np.eye(5, k=1)))
    ordinary = rng.standard_normal((200, 10)) @ downstream
    effects = -30 * np.eye(200, 10) @ downstream
    assert only(rng.permutation(ordinary + effects)).code == "interventions"
    # The same moves in columns that have nothing to do with each other are glitches.
    glitches = rng.permuted(effects, axis=1)
    assert lg.diagnose(rng.permutation(ordinary + glitches)).settings == {"robust": True}


@pytest.mark.parametrize("shape", [(1500, 30), (1500, 100), (3000, 30), (6000, 30)])
def test_the_copula_joins_no_independent_counts_that_are_mostly_zero(shape):
    rng = np.random.default_rng(3)
    counts = (rng.random(shape) < 0.03) * rng.geometric(0.2, shape)
    model = lg.SparseGGM(copula=True).fit(counts)
    assert len(model.edges()) <= 1 and "no_latent_normal" not in codes(model.notices_)


def test_the_copula_finds_the_edges_behind_counts_that_are_mostly_zero():
    truth = faults.chain(10, 0.4)
    latent = faults.gaussian(truth, 6000, np.random.default_rng(0))
    counts = np.ceil(4 * np.maximum(latent / latent.std(axis=0) - 1.88, 0))
    assert faults.f1(truth, lg.SparseGGM(copula=True).fit(counts)) > 0.9


def test_a_lone_outlier_does_ranks_no_harm_but_a_wild_row_does():
    rows = chain(200)
    rows.iloc[7, 2] = 9999
    assert lg.SparseGGM(copula=True).fit(rows).diagnose().settings == {}
    rows.iloc[7] = 9999
    assert lg.SparseGGM(copula=True).fit(rows).diagnose().settings == {"robust": True}


def test_long_tails_that_go_together_are_no_interventions():
    diagnosis = lg.diagnose(chain(3000) ** 3)
    assert diagnosis.settings["copula"] and "interventions" not in codes(diagnosis.notices)


def test_the_copula_joins_no_independent_columns_beside_a_skipped_question():
    model = lg.SparseGGM(copula=True).fit(skipped_questions(2000))
    assert not model.to_networkx().has_edge("age", "iq")
    (notice,) = model.notices_
    assert notice.code == "no_latent_normal" and {"job", "hours"} <= set(notice.columns)


def test_the_copula_takes_logical_functions_as_their_scores():
    rng = np.random.default_rng(0)
    causes = rng.random((20_000, 4)) < 0.25
    rows = 1.0 * np.c_[causes, causes.any(axis=1) ^ (rng.random(20_000) < 0.01)]
    model = lg.SparseGGM(copula=True, alpha=0).fit(rows)
    assert "no_latent_normal" in codes(model.notices_)
    assert model.covariance_ == pytest.approx(np.cov(rows.T, bias=True), abs=1e-6)


def test_rounding_variants_of_differences_are_one_level():
    tenths = (chain(1000).round().clip(-2, 2) + 500 * (np.arange(1000) == 0)[:, None]).cumsum()
    for readings in (tenths, tenths / 10):
        (notice,) = lg.SparseGGM(prepare="diff").fit(readings).diagnose().notices
        assert (notice.code, notice.columns) == ("few_levels", tuple(tenths))


@pytest.mark.parametrize("key", ["d", ["d", "e", "a"], "total"])
def test_a_sorted_table_is_no_series(key):
    rows = chain(2000) if key == "d" else chain(2000).round().clip(-2, 2)
    ordered = rows.assign(total=rows.sum(axis=1)).sort_values(key).drop(columns="total")
    assert lg.diagnose(ordered).settings == lg.diagnose(rows).settings


@pytest.mark.parametrize("labels", [list("uvwxyz"), [1, 2, 3, 4, 5, 6]])
def test_a_label_that_shifts_many_means_is_a_likely_covariate(labels):
    rng = np.random.default_rng(0)
    which = np.sort(rng.integers(6, size=3000))
    rows = (chain(3000) + rng.standard_normal((6, 8))[which]).assign(ward=np.array(labels)[which])
    diagnosis = lg.diagnose(rows.assign(colour=rng.choice(["red", "blue"], 3000)))
    assert diagnosis.settings == {"covariates": ["ward"]}
    assert graph_of(lg.SparseGGM(**diagnosis.settings).fit(rows)) == CHAIN


@pytest.mark.parametrize(
    ("pick", "code"),
    [
        (np.arange(500)[::-1], "dates_backward"),
        (np.arange(500) // 2, "dates_repeated"),
        (np.r_[:200, 230:530], "dates_holes"),
        (np.arange(500) % 100, "dates_unordered"),
    ],
)
def test_dates_that_spoil_the_lags_are_named(pick, code):
    dates = pd.date_range("2024-01-01", periods=600, freq="h")
    assert codes(lg.SparseGGM(lags=1).fit(chain(500).set_axis(dates[pick])).notices_) == {code}


def test_weekends_are_no_holes():
    rows = chain(500).set_axis(pd.bdate_range("2024-01-01", periods=500))
    assert lg.SparseGGM(lags=1).fit(rows).notices_ == []


def test_findings_outlive_a_checkpoint_and_a_copy_though_the_sample_does_not(tmp_path):
    rows = np.exp(chain(1000))
    model = lg.SparseGGM().partial_fit(rows)
    model.save(tmp_path / "model")
    assert rows.to_numpy()[500].tobytes() not in pickle.dumps(model)
    for twin in (lg.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.notices_ == model.notices_
        assert [n.columns for n in twin.partial_fit(rows[:5]).notices_] == [tuple(rows)]


def test_forgetting_lets_go_of_a_finding_and_a_stream_hears_it_once(recwarn):
    rows, model = chain(6000), lg.SparseGGM(halflife=100)
    rows.iloc[250] = 9999
    seen = [codes(model.partial_fit(rows[at : at + 300]).notices_) for at in range(0, 6000, 300)]
    assert "wild_rows" in seen[0] & seen[1] and not seen[-1]
    assert sum("is wild" in str(warning.message) for warning in recwarn) == 1
