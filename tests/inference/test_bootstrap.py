import io
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.signal import lfilter

import latentgraph as lg
from tests.core.reference import chain_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def widths(result, count):
    return (result.edges["upper"] - result.edges["lower"])[:count].mean()


def textbook_width(n):
    """Of a 95% interval for the chain's partial correlation of 0.4."""
    return 2 * 1.96 * (1 - 0.4**2) / np.sqrt(n)


def test_clear_edges_are_always_chosen_and_have_the_textbook_interval():
    rows, model = pd.DataFrame(chain_rows(1000, 6), columns=list("abcdef")), lg.SparseGGM()
    result = lg.bootstrap(model, rows, 200, random_state=0)
    assert not model.__sklearn_is_fitted__()
    columns = ["source", "target", "partial_correlation"]
    assert_frame_equal(result.edges[columns][:5], model.fit(rows).edges()[columns])
    assert (result.edges["frequency"][:5] == 1).all()
    assert result.edges["frequency"][5:].max() < 0.5
    assert widths(result, 5) == pytest.approx(textbook_width(1000), rel=0.2)
    table = result.centrality
    assert_frame_equal(table[list(result.stability.index)], model.centrality())
    assert (table["strength_lower"] < table["strength"]).all()
    assert (table["strength"] < table["strength_upper"]).all()


def test_a_seed_gives_one_answer_whatever_the_processes_or_the_chunks():
    rows = chain_rows(300, 5)
    one = lg.bootstrap(lg.SparseGGM(lags=1), rows, 20, random_state=1)
    for X, n_jobs in ((rows, 2), (iter(np.split(rows, [1, 100])), 1)):
        other = lg.bootstrap(lg.SparseGGM(lags=1), X, 20, random_state=1, n_jobs=n_jobs)
        assert_frame_equal(one.edges, other.edges)
        assert_series_equal(one.stability, other.stability)
    assert not one.edges.equals(lg.bootstrap(lg.SparseGGM(lags=1), rows, 20, 2).edges)


def test_a_series_is_drawn_in_blocks_and_gets_bartletts_width():
    rows = lfilter([1], [1, -0.8], chain_rows(4000, 5), axis=0)
    result = lg.bootstrap(lg.SparseGGM(time_series=True), rows, 100, random_state=0)
    assert result.block_length > 20
    assert widths(result, 4) == pytest.approx(textbook_width(4000 * 0.36 / 1.64), rel=0.25)


@pytest.mark.parametrize("case", ["diff", "trend", "covariates", "halflife", "weights", "online"])
def test_each_resample_has_the_models_settings(case):
    clean, site = chain_rows(1500, 5), np.arange(1500) % 3
    flipped = clean * np.where(np.arange(1500)[:, None] < 750, [-1, 1, 1, 1, 1], 1)
    labelled = pd.DataFrame(clean + 9 * site[:, None]).assign(site=site.astype(str))
    model, X, weights, worth = {
        "diff": (lg.SparseGGM(prepare="diff"), clean.cumsum(axis=0), None, 1500),
        "trend": (lg.SparseGGM(trend=True), clean + np.arange(1500)[:, None], None, 1500),
        "covariates": (lg.SparseGGM(covariates="site"), labelled, None, 1500),
        "halflife": (lg.SparseGGM(halflife=100), flipped, None, 200 / np.log(2)),
        "weights": (lg.SparseGGM(), flipped, np.arange(1500) >= 750, 750),
        "online": (lg.OnlineSparseGGM(), clean, None, 1500),
    }[case]
    result = lg.bootstrap(model, X, 40, random_state=0, sample_weight=weights)
    assert_allclose(result.edges[["lower", "upper"]][:4].mean(axis=1), 0.4, atol=3 / worth**0.5)
    assert widths(result, 4) == pytest.approx(textbook_width(worth), rel=0.35)


def test_a_column_that_is_constant_in_many_resamples_does_no_harm():
    rows = np.column_stack([chain_rows(200, 4), np.arange(200) == 7])
    result = lg.bootstrap(lg.SparseGGM(), rows, 40, random_state=0)
    assert result.n_resamples == 40
    assert np.isfinite(result.centrality).all(axis=None)
    assert result.centrality["strength_lower"][4] == 0


def test_resamples_without_a_solution_are_counted_and_too_many_are_an_error():
    with pytest.warns(lg.DataWarning, match="resamples could not be fitted"):
        result = lg.bootstrap(lg.SparseGGM(0), chain_rows(8, 4), 40, random_state=0)
    assert 20 <= result.n_resamples < 40
    with pytest.raises(ValueError, match="could not be fitted"):
        lg.bootstrap(lg.SparseGGM(0), chain_rows(10, 8), 20, random_state=0)


def test_stability_is_high_for_hubs_and_nil_where_all_nodes_are_alike():
    hubs = lg.simulate.walk_summable("hub", 20, random_state=0)
    ring = lg.simulate.walk_summable(nx.cycle_graph(20), weight_range=(1, 1), random_state=0)
    assert lg.bootstrap(lg.SparseGGM(), hubs.sample(2000), 10, 0).stability["strength"] == 0.75
    assert lg.bootstrap(lg.SparseGGM(), ring.sample(2000), 10, 0).stability["strength"] < 0.4


def test_a_latent_model_has_ranks_and_shows_which_variable_wavers():
    rng = np.random.default_rng(0)
    loadings = np.vstack([np.kron(np.eye(2), np.full((5, 1), 0.7)), [0.45, 0.45]])
    rows = rng.standard_normal((1000, 2)) @ loadings.T + 0.7 * rng.standard_normal((1000, 11))
    result = lg.bootstrap(lg.LatentGGM(rank=2), rows, 20, random_state=0)
    assert result.ranks.to_dict() == {2: 1.0}
    assert (result.factors["frequency"][:10] == 1).all()
    assert 0.15 < result.factors["frequency"][10] < 0.95


def test_the_noise_of_resampling_is_not_taken_for_factors(monkeypatch):
    monkeypatch.setattr("latentgraph.estimators.resampling._FEWEST_SUBSAMPLES", 1)
    rows = lg.simulate.walk_summable("chain", 20, n_latent=2, random_state=1).sample(1000)
    assert lg.bootstrap(lg.LatentGGM(), rows, 5, random_state=0).ranks[2] >= 0.8


def test_progress_shows_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    ticks = iter(range(10**6))
    monkeypatch.setattr("tqdm.std.time", lambda: next(ticks))
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    lg.bootstrap(lg.SparseGGM(), chain_rows(100, 3), 10)
    assert "resampling" in terminal.getvalue()


def test_what_cannot_be_resampled_is_refused():
    rows = chain_rows(50, 3)
    with pytest.raises(TypeError, match="the rows themselves"):
        lg.bootstrap(lg.SparseGGM(), lg.Moments().update(rows))
    with pytest.raises(TypeError, match="not a JointGGM"):
        lg.bootstrap(lg.JointGGM(), rows)
    with pytest.raises(ValueError, match="n_resamples must be"):
        lg.bootstrap(lg.SparseGGM(), rows, 1)
