"""Batches with no label."""

from itertools import combinations

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.cli import main
from latentgraph.preprocessing.change_points import batch_numbers, jump_penalty
from tests.preprocessing.tables import CHAIN, NAMES, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def batched(lengths, size=3.0):
    """A chain whose means shift in batches of these lengths, and each row's batch."""
    batch = np.repeat(np.arange(len(lengths)), lengths)
    shifts = np.random.default_rng(1).normal(0, size, (len(lengths), len(NAMES)))
    return chain(len(batch)) + shifts[batch], batch


def test_the_search_finds_the_best_of_all_partitions():
    rows = np.random.default_rng(0).normal(size=(18, 2)) + np.repeat([0, 3, -1], [3, 8, 7])[:, None]

    def cost(cuts):
        squares = sum(((part - part.mean(axis=0)) ** 2).sum() for part in np.split(rows, cuts))
        return squares + len(cuts) * jump_penalty(18, 2)

    cuts = [c for k in range(5) for c in combinations(range(1, 18), k) if (np.diff(c) >= 5).all()]
    found = np.flatnonzero(np.diff(batch_numbers(rows))) + 1
    assert tuple(found) == min(cuts, key=cost) == (3, 11)


def test_the_covariance_is_the_one_within_batches_even_if_they_outnumber_the_columns():
    frame, batch = batched([40, 300, 15, 90, 200, 25] * 3, size=30)
    model = lg.SparseGGM(alpha=0, trend="steps").fit(frame)
    within = frame - frame.groupby(batch).transform("mean")
    assert_allclose(model.covariance_, within.cov(ddof=0), atol=0.02)
    assert_allclose(model.location_, frame.mean())


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (lg.SparseGGM, {"copula": True}),
        (lg.LatentGGM, {"lags": 1}),
        (lg.OnlineSparseGGM, {"robust": True}),
        (lg.OnlineLatentGGM, {"halflife": 1500}),
    ],
)
def test_every_model_finds_the_chain_within_batches(kind, settings):
    frame = batched([700, 60, 1300, 240] * 2 + [500], size=1.5)[0]
    frame = np.exp(frame) if "copula" in settings else frame
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.03)
    assert graph_of(kind(trend="steps", **settings).fit(frame)) == CHAIN
    assert graph_of(kind(**settings).fit(frame)) != CHAIN


def test_a_table_without_steps_keeps_its_result():
    plain, stepped = (lg.SparseGGM(trend=trend).fit(chain(500)) for trend in (False, "steps"))
    assert_allclose(stepped.precision_, plain.precision_, atol=1e-6)


def test_any_other_word_is_refused():
    with pytest.raises(ValueError, match="trend must be True, False or 'steps', not 'step'"):
        lg.SparseGGM(trend="step").fit(chain(50))


def test_later_rows_are_scored_against_the_latest_batch_and_learned_ones_against_their_own():
    frame = batched([300, 200, 500, 100])[0]
    model = lg.SparseGGM(trend="steps").fit(frame[:800])
    expected = lg.SparseGGM().fit(chain(800)).score(chain(800))
    assert model.score(frame[:800]) == pytest.approx(expected, abs=0.3)
    assert model.score(frame[800:1000]) == pytest.approx(expected, abs=0.5)
    alarms = model.anomalies(frame[800:])["alarm"].to_numpy()
    assert alarms[:200].mean() < 0.05 and alarms[200:].all()


def test_the_bootstrap_resamples_rows_with_their_levels():
    result = lg.bootstrap(lg.SparseGGM(trend="steps"), batched([300, 200, 500])[0], 10, 0)
    assert (result.edges["frequency"] > 0.8).sum() == len(CHAIN)


def test_more_columns_than_rows():
    rows = np.random.default_rng(0).normal(size=(62, 80))
    rows = rows[:60] + 3 * np.repeat(rows[60:], [25, 35], axis=0)
    assert len(lg.SparseGGM(trend="steps").fit(rows).edges()) <= 2


def test_steps_are_diagnosed_in_place_of_what_they_explain():
    assert lg.diagnose(batched([300, 40, 500, 160], size=1)[0]).settings == {"trend": "steps"}
    smooth = chain(1000).add(3 * np.sin(np.arange(1000) / 300), axis=0)
    assert lg.diagnose(smooth).settings == {"trend": True}
    assert "trend" not in lg.diagnose(chain(1000).rolling(30).mean()[30:]).settings
    assert not lg.diagnose(chain(1000).sort_values("c")).settings


@pytest.mark.parametrize(
    ("flags", "trend"),
    [
        ([], "steps"),
        (["--trend", "steps"], "steps"),
        (["--trend=steps"], "steps"),
        (["--trend"], True),
        (["--no-trend"], False),
    ],
)
def test_fit_applies_steps_without_dates_unless_a_flag_says_otherwise(flags, trend, tmp_path):
    batched([300, 40, 500, 160], size=1)[0].to_csv(table := tmp_path / "table.csv", index=False)
    CliRunner().invoke(main, ["fit", *flags, str(table), "--state", str(tmp_path / "model")])
    assert lg.load(tmp_path / "model").trend == trend
