"""The online latent class on a stream: REASON 2 gives the result, and the rank follows the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

import latentgraph as lg
from latentgraph.metrics import edge_f1, relative_error
from latentgraph.selection import online_start
from latentgraph.simulate import walk_summable
from latentgraph.solvers.exact import block_ascent
from latentgraph.solvers.reason import reason1, reason2
from latentgraph.solvers.reason.pivoting import lasso_by_pivoting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SETTINGS = [{}, {"alpha": 0.03}, {"rank": 2}, {"alpha": 0.03, "rank": 2}, {"mu": 0.2}]
SETTINGS += [{"alpha": 0.03, "mu": 0.2}]


def refreshed(model, rows, size=100):
    for start in range(0, len(rows), size):
        assert np.linalg.eigvalsh(model.partial_fit(rows[start : start + size]).precision_)[0] > 0
    return model


def bar_other_solvers(monkeypatch):
    monkeypatch.delattr(online_start, "ranking_of")
    monkeypatch.delattr(reason1, "step")
    monkeypatch.delattr(block_ascent, "sweep")


@pytest.mark.parametrize(
    ("kind", "engine", "settings"),
    [(lg.OnlineSparseGGM, reason1, settings) for settings in SETTINGS[:2]]
    + [(lg.OnlineLatentGGM, reason2, settings) for settings in SETTINGS],
)
def test_without_its_steps_a_class_has_no_result(kind, engine, settings, monkeypatch):
    truth = walk_summable("chain", 24, n_latent=2 * (engine is reason2), random_state=0)
    rows = truth.sample(3000)
    assert relative_error(truth.precision, kind(**settings).fit(rows).precision_) < 0.25
    monkeypatch.setattr(engine, "step", lambda settings, state, *rest: state)
    idle = kind(max_iter=40, **settings).fit(rows)
    assert relative_error(truth.precision, idle.precision_) > 0.4
    assert len(idle.edges()) == 0


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_routine_refresh_needs_no_other_solver(settings, monkeypatch):
    old, new = (walk_summable("random", 24, n_latent=2, random_state=seed) for seed in (1, 2))
    model = lg.OnlineLatentGGM(halflife=300, **settings).fit(old.sample(1000))
    bar_other_solvers(monkeypatch)
    refreshed(model, new.sample(3000), 500)
    assert relative_error(new.precision, model.precision_) < 0.25
    assert relative_error(old.precision, model.precision_) > 0.4


def test_the_rank_rises_and_falls_with_the_stream_and_across_a_checkpoint(monkeypatch, tmp_path):
    one, three, none = (walk_summable("grid", 49, n_latent=k, random_state=k) for k in (1, 3, 0))
    model = lg.OnlineLatentGGM(halflife=400).fit(one.sample(1500))
    assert model.rank_ == 1
    model.save(tmp_path / "model")
    bar_other_solvers(monkeypatch)
    model = refreshed(lg.load(tmp_path / "model"), three.sample(3500))
    assert model.rank_ == 3
    assert edge_f1(three.graph, model.to_networkx()) >= 0.9
    # The scheduled steps follow the stream without any refresh.
    assert model.partial_fit(none.sample(4500)).rank_ == 0
    assert edge_f1(none.graph, model.to_networkx()) >= 0.9
    assert model.history_[-1]["rank"] == 0


@pytest.mark.parametrize("family", ["hub", "scale_free"])
def test_a_hub_that_appears_is_not_taken_for_a_factor(family):
    old, new = (walk_summable(kind, 50, n_latent=1, random_state=4) for kind in ("chain", family))
    model = lg.OnlineLatentGGM(halflife=500).fit(old.sample(1500))
    assert refreshed(model, new.sample(5000), 250).rank_ == 1
    assert edge_f1(new.graph, model.to_networkx()) >= 0.85


def test_the_factors_are_the_best_for_the_sparse_part_and_the_gap_is_a_true_bound():
    rows = walk_summable("random", 30, n_latent=2, random_state=0).sample(2000)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    model = refreshed(lg.OnlineLatentGGM(0.04, rank=2).fit(rows[:1500]), rows[1500:])
    correlation, sparse, loadings = np.corrcoef(rows.T), model.sparse_, model.loadings_.to_numpy()
    values, vectors = eigh(correlation, np.linalg.inv(sparse))
    best = vectors[:, -2:] * np.sqrt(1 - 1 / values[-2:])
    assert_allclose(model.low_rank_, best @ best.T, atol=1e-3)

    left = correlation - loadings @ loadings.T
    exact = lg.SparseGGM(0.04, standardize=False, tol=1e-10)

    def objective(precision):
        l1 = np.abs(precision).sum() - precision.trace()
        return np.vdot(left, precision) - np.linalg.slogdet(precision)[1] + 0.04 * l1

    optimum = exact.fit(lg.Moments.from_covariance(left, 2000)).precision_
    assert 0 <= objective(sparse) - objective(optimum) <= model.dual_gap_ <= 30e-4


def test_pivoting_solves_an_ill_conditioned_lasso():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 12)) + 10 * rng.standard_normal((30, 1))
    hessian, gradient = design.T @ design, 20 * rng.standard_normal(12)
    start, penalty = rng.standard_normal(12) * (rng.random(12) < 0.5), np.full(12, 15.0)
    solution = lasso_by_pivoting(np.linalg.inv(hessian), start, gradient, penalty)
    slope, used = gradient + hessian @ (solution - start), solution != 0
    assert 0 < used.sum() < 12
    assert_allclose(slope[used], -15 * np.sign(solution[used]))
    assert (np.abs(slope[~used]) <= 15).all()


def test_a_questionnaire_that_no_model_fits_has_the_exact_class_loadings():
    rng = np.random.default_rng(0)
    rows = lg.simulate.inventory(4, 6, random_state=0).sample(3000)
    rows += 0.07 * rng.standard_normal((3000, 24)) @ rng.standard_normal((24, 24))
    online, exact = lg.OnlineLatentGGM().fit(rows), lg.LatentGGM().fit(rows)
    assert online.rank_ == exact.rank_ == 4
    assert_allclose(online.rotate().loadings, exact.rotate().loadings, atol=0.02)
