"""REASON 1 on a working set: its theta-update, and the streams that it must follow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import latentgraph as lg
from latentgraph.metrics import edge_f1
from latentgraph.simulate import walk_summable
from latentgraph.solvers.elimination import inverse_and_log_det
from latentgraph.solvers.pattern import Pattern
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.sparse_ggm import SparseSearch
from latentgraph.solvers.reason.theta_update import ColumnSweeps, NewtonSteps
from tests.hard_inputs import multiples_and_sums

pytestmark = pytest.mark.filterwarnings(
    "ignore::latentgraph.SelectionWarning", "ignore::latentgraph.DataWarning"
)


@pytest.mark.parametrize("p", [4, 150])
@pytest.mark.parametrize("family", ["chain", "random", "hub", "block"])
def test_elimination_inverts_or_refuses(family, p):
    matrix = walk_summable(family, p, random_state=0).precision
    inverse, log_det = inverse_and_log_det(matrix.copy())
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert np.array_equal(inverse, inverse.T)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    lowest = np.linalg.eigvalsh(matrix)[0]
    for shift in (1.01 * lowest, 2 * matrix.max()):
        assert inverse_and_log_det(matrix - shift * np.eye(p)) is None


@pytest.mark.parametrize("method", [ColumnSweeps, NewtonSteps])
def test_the_theta_update_meets_its_optimality_condition(method):
    truth, rng = walk_summable("random", 37, random_state=0), np.random.default_rng(0)
    pattern, emp_cov = Pattern.of(truth.precision), np.corrcoef(truth.sample(200).T)
    target, rho = rng.normal(0, 0.2, (37, 37)), 10 ** rng.uniform(-3, 3, (37, 37))
    target, rho = target + target.T + np.eye(37), np.sqrt(rho * rho.T)
    np.fill_diagonal(rho, 0.1)
    start = (np.eye(37), np.ones(37)) if method is ColumnSweeps else (np.eye(37),)
    loss = method(pattern, emp_cov, *start)
    for _ in range(200):
        theta = loss.prox(pattern.take(target), pattern.take(rho))
    theta = pattern.compressed(theta).toarray()
    gradient = emp_cov - np.linalg.inv(theta) + rho * (theta - target)
    assert_allclose(pattern.take(gradient), 0, atol=1e-7)
    assert_allclose(loss.covariance, np.linalg.inv(theta), atol=1e-7)


@pytest.mark.parametrize("alpha", ["auto", 0.2])
def test_without_reason_1_there_is_no_graph(monkeypatch, alpha):
    truth = walk_summable("chain", 40, random_state=0)
    rows = truth.sample(3000)
    assert edge_f1(truth.graph, lg.OnlineSparseGGM(alpha).fit(rows).to_networkx()) > 0.8
    monkeypatch.setattr(reason1, "step", lambda settings, state, loss, penalty: state)
    with pytest.warns(ConvergenceWarning):
        model = lg.OnlineSparseGGM(alpha, max_iter=20).fit(rows)
    assert model.to_networkx().number_of_edges() == 0


def test_the_history_has_the_rho_of_each_epochs_last_step(monkeypatch):
    used, step = [], reason1.step

    def recording_step(settings, *others):
        used.append(np.median(settings.rho))
        return step(settings, *others)

    monkeypatch.setattr(reason1, "step", recording_step)
    truth, model, last = walk_summable("chain", 40, random_state=0), lg.OnlineSparseGGM(0.15), []
    for epoch_length in (128, 256, 512):
        model.partial_fit(truth.sample(epoch_length))
        last.append(used[-1])
    assert [record["rho"] for record in model.history_] == last
    assert len(set(last)) == 3


def road_sensors(rng):
    """Neighbours have correlations near 0.9, and all share one strong factor."""
    places = rng.random((80, 2)) * [3, 1]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky(np.exp(-distances / 0.7) + 0.5)
    return rng.standard_normal((2500, 80)) @ root.T


def plant(rng):
    """Slow causes, each read by several precise instruments, of which one is logged twice."""
    causes = rng.standard_normal((2500, 10))
    for t in range(1, len(causes)):
        causes[t] += 0.9 * causes[t - 1]
    rows = np.repeat(causes @ (np.eye(10) + np.eye(10, k=1)), 3, axis=1)
    rows += rng.standard_normal(rows.shape) * np.geomspace(0.03, 3, 30)
    return np.c_[rows, rows[:, 20]]


@pytest.mark.parametrize("simulate", [road_sensors, plant])
def test_a_strongly_dependent_stream_takes_few_steps_and_predicts_well(monkeypatch, simulate):
    rows, steps, step = simulate(np.random.default_rng(0)), [], reason1.step
    monkeypatch.delattr(SparseSearch, "take_over")
    models = [kind(halflife=1000).fit(rows[:2000]) for kind in (lg.OnlineSparseGGM, lg.SparseGGM)]
    monkeypatch.setattr(reason1, "step", lambda *given: steps.append(1) or step(*given))
    for new, later in zip(*(np.split(rows[k : k + 400], 4) for k in (2000, 2100)), strict=True):
        online, exact = (model.partial_fit(new).score(later) for model in models)
        assert online > exact - 1
    assert len(steps) <= 4 * 50


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_entries_among_exactly_collinear_columns_settle():
    rows = multiples_and_sums(np.random.default_rng(4), 1000, 20)
    model = lg.OnlineSparseGGM(halflife=1000).fit(rows)
    assert model.dual_gap_ <= 1e-4 * rows.shape[1]
    assert np.linalg.eigvalsh(model.precision_)[0] > 0


def test_chunks_and_checkpoints_change_nothing_among_collinear_columns(tmp_path):
    rows = plant(np.random.default_rng(1))[:1500]
    model = lg.OnlineSparseGGM(halflife=500).fit(rows[:1111])
    assert model._search.collinear
    model.save(tmp_path / "model")
    resumed = lg.load(tmp_path / "model").partial_fit(rows[1111:])
    unbroken = lg.OnlineSparseGGM(halflife=500).fit(rows)
    assert_allclose(resumed.precision_, unbroken.precision_, rtol=1e-5, atol=1e-8)


def test_the_gap_without_factorisations_is_a_true_bound():
    rows = walk_summable("random", 300, random_state=0).sample(900)
    correlation, scale = np.corrcoef(rows.T), np.outer(*[rows.std(axis=0)] * 2)

    def objective(model):
        precision = model.precision_ * scale
        loss = np.vdot(correlation, precision) - np.linalg.slogdet(precision)[1]
        return loss + 0.15 * (np.abs(precision).sum() - precision.trace())

    model = lg.OnlineSparseGGM(0.15).fit(rows)
    excess = objective(model) - objective(lg.SparseGGM(0.15, tol=1e-10).fit(rows))
    assert model.dual_gap_ / 10 <= excess <= model.dual_gap_ <= 300e-4
