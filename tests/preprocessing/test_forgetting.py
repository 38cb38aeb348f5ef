"""With a half-life, what a setting has learned is forgotten: the model ends as a fresh one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.preprocessing.rescaling import rescaled_moments
from tests.preprocessing.tables import CHAIN, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HALFLIFE, CHANGE, END = 300, 1637, 1637 + 25 * 300
COPULA, ROBUST = {"copula": True}, {"robust": True}


def unchanged(rows):
    return rows


def shifted(rows):
    return np.exp(rows) + 30


def ratings(rows):
    return rows.round().clip(-2, 2)


def with_gaps(rows):
    return rows.mask(np.random.default_rng(1).random(rows.shape) < 0.1)


def mostly_calm(rows):
    return rows * np.where(np.arange(len(rows)) % 5 < 2, 1, 0.01)[:, None]


def mostly_zero(rows):
    return rows.assign(h=(rows["h"] - 1.3).clip(lower=0))


def at_sites(rows, names):
    site = np.arange(len(rows)) % len(names)
    return (rows + 3.0 * site[:, None]).assign(site=np.array(names)[site])


CHANGES = {
    "skewed columns shift": (np.exp, shifted, COPULA),
    "they shrink": (np.exp, lambda rows: 1 + np.exp(rows) / 100, COPULA),
    "they shift, robust": (np.exp, shifted, COPULA | ROBUST),
    "they shift, EM": (np.exp, lambda rows: with_gaps(shifted(rows)), COPULA | {"missing": "em"}),
    "they shift, lags": (np.exp, shifted, COPULA | {"lags": 1, "time_series": True}),
    "a column sticks": (np.exp, lambda rows: np.exp(rows).assign(h=2.0), COPULA),
    "ratings get new levels": (ratings, lambda rows: 10 * ratings(rows) + 20, COPULA),
    "answers become readings": (lambda rows: 1.0 * (rows > 0), np.exp, COPULA),
    "readings become ratings": (np.exp, ratings, COPULA | {"period": 7}),
    "the bulk shifts": (unchanged, lambda rows: rows + 30, ROBUST),
    "a column becomes mostly zero": (unchanged, mostly_zero, ROBUST),
    "it stops being so": (mostly_zero, unchanged, ROBUST),
    "gappy rows shift": (with_gaps, lambda rows: with_gaps(30 - rows), {"missing": "em"}),
    "sites change": (
        lambda rows: at_sites(rows, ["x", "y", "z"]),
        lambda rows: at_sites(rows, ["z", "new", "x"]),
        {"covariates": "site"},
    ),
}


def stream(before, after):
    rows = chain(END)
    table = after(rows).copy()
    table.iloc[:CHANGE] = before(rows).iloc[:CHANGE]
    return table


@pytest.mark.parametrize("change", CHANGES)
def test_long_after_a_change_the_model_is_a_fresh_one(change):
    before, after, settings = CHANGES[change]
    table = stream(before, after)
    model, fresh = (
        lg.SparseGGM(0, halflife=HALFLIFE, **settings).fit(rows)
        for rows in (table, table[CHANGE + 3 :])
    )
    # The two fit their maps to different samples, so they agree within one sampling error. That is
    # 0.03 for a partial correlation, and more than 15% for the variance of a lognormal.
    assert_allclose(model.partial_correlation_, fresh.partial_correlation_, atol=0.03)
    assert_allclose(model.covariance_.diagonal(), fresh.covariance_.diagonal(), rtol=0.15)
    assert model.n_effective_ == pytest.approx(fresh.n_effective_, rel=0.05)


def test_the_typical_distance_of_earlier_rows_is_forgotten():
    model = lg.SparseGGM(robust=True, halflife=HALFLIFE)
    table, ratios = stream(mostly_calm, unchanged), []
    for rows in (table[:CHANGE], table[CHANGE:]):
        ratios.append(model.partial_fit(rows)._pipeline.summary.outliers.distance_ratio)
    fresh = lg.SparseGGM(robust=True).fit(table[CHANGE:])._pipeline.summary.outliers.distance_ratio
    assert ratios[1] == pytest.approx(fresh, rel=0.15)
    assert ratios[0] != pytest.approx(fresh, rel=0.15)


def test_an_online_model_finds_the_chain_soon_after_a_shift():
    table = stream(np.exp, shifted)[: CHANGE + 12 * HALFLIFE]
    assert graph_of(lg.OnlineSparseGGM(copula=True, halflife=HALFLIFE).fit(table)) == CHAIN


def test_new_maps_do_not_depend_on_chunks_reads_or_checkpoints(tmp_path):
    table = with_gaps(stream(np.exp, shifted)[:3500])
    settings = {"alpha": 0.05, "halflife": HALFLIFE, "time_series": True, **COPULA, **ROBUST}
    model = lg.SparseGGM(**settings)
    for start in range(0, len(table), 470):
        before = model.partial_fit(table[start : start + 470]).precision_
        model.save(tmp_path / "model")
        model = lg.load(tmp_path / "model")
        assert_allclose(model.precision_, before)
    assert_allclose(model.precision_, lg.SparseGGM(**settings).fit(table).precision_, atol=1e-5)


@pytest.mark.parametrize("spoil", [unchanged, with_gaps])
def test_rescaled_moments_are_those_of_rescaled_rows(spoil):
    rows, intercept, slope = spoil(chain(600).cumsum()), np.arange(8.0), np.linspace(0.1, 5, 8)
    first, later = rows[:400], intercept + slope * rows[400:]
    found = rescaled_moments(lg.Moments(time_series=True).update(first), intercept, slope)
    expected = lg.Moments(time_series=True).update(intercept + slope * first)
    found, expected = found.update(later), expected.update(later)
    assert_allclose(found.mean, expected.mean)
    assert_allclose(found.covariance, expected.covariance)
    assert_allclose(found._sums.steps, expected._sums.steps)
    assert_allclose(found._lagged.autocorrelations(600), expected._lagged.autocorrelations(600))
