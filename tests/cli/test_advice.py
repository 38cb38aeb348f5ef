"""The flags that a notice or an error gives can be pasted into a shell, and they settle it."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import fitted, refused, run, weights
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


@pytest.mark.parametrize(
    ("flag", "spoil"),
    [
        ("--missing-values", lambda rows: rows.mask(rows > 2, -9999999)),
        ("--period", lambda rows: rows + 2 * np.sin(np.arange(N)[:, None] / 2.1 + np.arange(8))),
        ("--robust", lambda rows: rows.mask(rows == rows.max(), 500 + rows)),
        ("--copula", lambda rows: np.exp(rows)),
        ("--prepare", lambda rows: rows.cumsum()),
    ],
)
def test_an_advised_remedy_is_not_advised_again(flag, spoil):
    spoil(chain(N)).to_csv("t.csv", index=False)
    notice = next(line for line in said("--plain") if flag in line)
    assert not any(flag in line for line in said("--plain", *advice(notice, flag)))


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
    assert any("likely covariate" in line for line in said())
    assert not any("likely covariate" in line for line in said("--covariates", "participant"))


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
