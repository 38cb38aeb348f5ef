"""The flags that a notice or an error gives can be pasted into a shell, and they settle it."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from latentgraph import diagnostics
from tests.cli.conftest import fitted, refused, run, weights
from tests.diagnostics.tables import knock_outs
from tests.preprocessing.tables import CHAIN, NAMES, chain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AWKWARD = ["Sample type", "it's $HOME; (a*b)", 'dose, "high"', "-x+y"]
#: One word of a shell, up to the punctuation of the sentence around it.
WORD = r"""(?:'[^']*'|"[^"]*"|[\w@%+=:,./-])+"""
N = 480


def advice(message, flag):
    """The flag as the message gives it, split as a shell would."""
    found = re.findall(rf"{flag}(?![\w-])(?: {WORD})?", message)
    return shlex.split(" ".join(found).removesuffix("."))


def said(*words):
    return run("fit", "t.csv", *words).stderr.splitlines()


def shifted(name):
    group = np.arange(N) % 3
    rows = chain(N) + 2 * np.random.default_rng(0).standard_normal((3, 8))[group]
    return rows.assign(**{name: np.array(["Oslo", "Lima", "Pune"])[group]})


def panel(name):
    days = pd.date_range("2024-01-01", periods=N // 2).repeat(2)
    return chain(N)[["a", "b"]].assign(**{"day": days, "subject": ["x", "y"] * (N // 2), name: 1.5})


#: For each flag: words of the notice, and a table that raises it, given an awkward name.
CASES = {
    "--covariates": ("likely covariate", shifted),
    "--drop": ("is a sum", lambda name: chain(N).assign(**{name: lambda t: t["a"] + t["b"]})),
    "--order": ("have an order", lambda name: chain(N).assign(q=[name, "so so"] * (N // 2))),
    "--na": ("has numbers", lambda name: chain(N).assign(z=[name, name, 1.5] * (N // 3))),
    "--long": ("are pooled", lambda name: panel(name).assign(**{name: chain(N)["c"]})),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("flag", CASES)
def test_advice_with_awkward_names_can_be_pasted(flag, name):
    words, make = CASES[flag]
    make(name).to_csv("t.csv", index=False)
    (notice,) = (line for line in said("--plain") if words in line)
    assert not any(words in line for line in said("--plain", *advice(notice, flag)))


def dated(rows, pick=slice(None)):
    return rows.assign(when=pd.date_range("2024-01-01", periods=len(rows), freq="h")[pick])


def smoothed(rows):
    return rows.ewm(alpha=0.25).mean()


def factor(n, p):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.standard_normal((n, 1)) + rng.standard_normal((n, p))).add_prefix("v")


ROWS, AT = chain(N), np.arange(N)[:, None]
SHIFTS = 3 * np.random.default_rng(0).standard_normal((4, 8))
TWO_RUNS = ROWS.assign(subject=np.arange(N) // (N // 2))
TAXA = lg.simulate.walk_summable("chain", 15, random_state=0)
COUNTS = pd.DataFrame(lg.simulate.counts(TAXA, random_state=0).sample(N)).add_prefix("t")
#: For each code: a table and the flags under which it is raised, and the flags of its advice.
#: A flag that needs a column which the notice cannot know is given with its value.
ADVICE = {
    "missing_value_code": (ROWS.mask(ROWS > 2, -9999999), "", "--missing-values"),
    "informative_missingness": (ROWS.assign(b=ROWS["b"].mask(ROWS["a"] > 0.5)), "", "--missing"),
    "wild_cells": (ROWS.assign(c=ROWS["c"].mask(ROWS.index == 9, 500)), "", "--robust"),
    "wild_rows": (ROWS + 500 * (AT == 9), "", "--robust"),
    "heavy_tails": (ROWS * np.exp(0.5 * chain(N, 1)[["a"]].to_numpy()), "", "--robust"),
    "interventions_lost": (knock_outs(N), "--robust --copula", "--no-robust --no-copula"),
    "skew": (np.exp(ROWS), "", "--copula"),
    "few_levels": (ROWS.round().clip(-2, 2), "", "--copula"),
    "unequal_depth": (COUNTS, "", "--prepare"),
    "constant_sum": (COUNTS.div(COUNTS.sum(axis=1), axis=0), "", "--prepare"),
    "collinear": (ROWS.assign(z=ROWS["a"] + ROWS["b"]), "", "--drop"),
    "nearly_empty": (ROWS.assign(z=1 * (ROWS.index == 9)), "", "--drop"),
    "covariate": (
        ROWS.assign(site=AT % 4) + np.c_[SHIFTS, [0] * 4][AT[:, 0] % 4],
        "",
        "--covariates",
    ),
    "subjects": (
        ROWS.assign(person=AT % 4) + np.c_[SHIFTS, [0] * 4][AT[:, 0] % 4],
        "",
        "--subjects",
    ),
    "wandering": (ROWS.cumsum(), "", "--prepare"),
    "trend": (ROWS + 4 * AT / N, "", "--trend"),
    "steps": (ROWS + SHIFTS[4 * np.arange(N) // N], "", "--trend"),
    "cycle": (ROWS + 2 * np.sin(AT / 2.1 + np.arange(8)), "", "--period"),
    "autocorrelation": (smoothed(ROWS), "", "--time-series"),
    "smooth": (dated(smoothed(ROWS)), "--period day", "--lags"),
    "dates_unordered": (dated(TWO_RUNS, np.arange(N) % (N // 2)), "--lags 1", "--segments=subject"),
    "dates_repeated": (
        dated(TWO_RUNS, np.arange(N) - (np.arange(N) >= N // 2)),
        "--lags 1",
        "--segments=subject",
    ),
    "dominant_factor": (factor(N, 10), "", "--latent"),
    "dense_graph": (factor(3000, 20), "", "--latent"),
}
#: The diagnoses whose advice no flag can settle: it is to get more rows, or to change the table.
WITHOUT_A_FLAG = {
    "too_few_rows",
    "interventions",
    "no_latent_normal",
    "dates_backward",
    "dates_holes",
}


def test_every_diagnosis_has_a_case():
    sources = Path(diagnostics.__file__).parent.glob("*.py")
    text = "".join(path.read_text("utf-8") for path in sources)
    codes = re.findall(r'(?:Finding\(\s*|\bcode = |\(\s*(?="dates_))"(\w+)"', text)
    assert set(codes) == ADVICE.keys() - {"dominant_factor", "dense_graph"} | WITHOUT_A_FLAG


@pytest.mark.parametrize("code", ADVICE)
def test_the_advice_of_a_notice_settles_it(code):
    rows, before, flags = ADVICE[code]
    rows.to_csv("t.csv", index=False)

    def notices(*words):
        state = f"{len(words)}.npz"
        stderr = run("fit", "t.csv", "--plain", "--state", state, *before.split(), *words).stderr
        found = [notice for notice in lg.load(state).notices_ if notice.code == code]
        assert all(notice in stderr for notice in found)
        return found

    (notice,) = notices()
    pasted = [
        word
        for flag in flags.split()
        for word in ([flag] if "=" in flag else advice(notice, flag)[: 1 if "-no-" in flag else 2])
    ]
    assert all(flag.partition("=")[0] in notice for flag in flags.split())
    assert not notices(*pasted)


def test_the_advice_for_too_few_rows_keeps_only_sure_edges():
    chain(12).to_csv("t.csv", index=False)
    (notice,) = (line for line in said() if "too few" in line)
    (level,) = re.findall(r"fdr=([\d.]+) \(--fdr\)", notice)
    assert len(fitted("t.csv", "--fdr", level)["edges"]) < len(fitted("t.csv")["edges"])


@pytest.mark.parametrize("flag", ["--na", "--drop"])
@pytest.mark.parametrize("name", AWKWARD)
def test_the_advice_of_an_error_can_be_pasted(flag, name):
    rows = chain(60).astype(object).rename(columns={"c": name})
    rows.loc[30, name] = f"<{name}>"
    rows.to_csv("t.csv", index=False)
    found = fitted("t.csv", *advice(refused("fit", "t.csv"), flag))
    assert (name in found["variables"]) == (flag == "--na")


def test_another_name_for_a_covariate_is_not_advised():
    person = np.arange(1200) // 40
    rows = chain(1200) + 2 * np.random.default_rng(0).standard_normal((30, 8))[person]
    labels = {"code": [f"u{k}x" for k in person], "town": [f"t{k % 3}" for k in person]}
    rows.assign(participant=person, **labels).to_csv("t.csv", index=False)
    assert any("likely covariate" in line for line in said("--plain", "--drop", "participant"))
    for flags in ([], ["--covariates", "participant"], ["--plain", "--covariates", "participant"]):
        assert not any("likely covariate" in line for line in said(*flags))


def test_a_diary_gets_its_daily_cycle_once_and_loses_its_counters():
    rng = np.random.default_rng(0)
    day, beep = np.divmod(np.flatnonzero(rng.random(1500) < 0.65), 10)
    minutes = 1440 * day + 450 + 90 * beep + rng.integers(90, size=len(day))
    when = pd.Timestamp("2022-08-13") + pd.to_timedelta(minutes, unit="min")
    rows = chain(len(day)) + np.outer(beep - 4.5, [0.17, 0, 0, -0.17, 0, 0, 0.17, 0])
    clock = {"date": when.strftime("%d/%m/%y"), "beeptime": when.strftime("%H:%M")}
    counters = {"dayno": day + 1, "beepno": beep + 1, "time_norm": minutes / minutes.max()}
    pd.DataFrame(clock | counters).join(rows).to_csv("t.csv", index=False)
    result = run("fit", "t.csv", "--json")
    found = json.loads(result.stdout)
    assert found["variables"] == NAMES
    assert set(map(frozenset, weights(found["edges"]))) == CHAIN
    assert result.stderr.count("--period day") == 1
    kept = said("--columns", ",".join([*counters, *NAMES]))
    assert sum("--period day" in line for line in kept) == 1
