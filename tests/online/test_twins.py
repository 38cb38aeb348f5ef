"""The online classes beside their exact twins, on streams that are read as they go."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import latentgraph as lg
from latentgraph.metrics import edge_f1
from latentgraph.simulate import inventory, walk_summable
from latentgraph.solvers.exact.block_ascent import BlockAscent

pytestmark = pytest.mark.filterwarnings(
    "ignore::latentgraph.SelectionWarning", "ignore::latentgraph.DataWarning"
)


def read_as_it_goes(model, rows, size):
    for start in range(0, len(rows), size):
        assert np.linalg.eigvalsh(model.partial_fit(rows[start : start + size]).precision_)[0] > 0
    return model


@pytest.mark.parametrize("n", [30, 120, 500])
def test_few_rows_give_as_good_a_graph(n):
    scores = []
    for family in ("chain", "grid", "random", "hub", "scale_free"):
        truth = walk_summable(family, 60, random_state=5)
        rows, kinds = truth.sample(n), (lg.OnlineSparseGGM, lg.SparseGGM)
        scores.append([edge_f1(truth.graph, kind().fit(rows).to_networkx()) for kind in kinds])
    online, exact = np.mean(scores, axis=0)
    assert online >= exact - 0.03


def test_a_warm_stream_needs_few_steps_and_no_exact_solver_and_reads_leave_no_trace(monkeypatch):
    monkeypatch.delattr(BlockAscent, "step")
    old, new = (walk_summable("random", 50, random_state=seed) for seed in (1, 2))
    rows = np.vstack([old.sample(1500), new.sample(2500)])
    read = read_as_it_goes(lg.OnlineSparseGGM(halflife=400), rows, 250)
    assert edge_f1(new.graph, read.to_networkx()) >= 0.9
    assert read.n_iter_ - read._search.n_steps <= 6
    assert_allclose(
        read.precision_, lg.OnlineSparseGGM(halflife=400).fit(rows).precision_, atol=1e-8
    )


@pytest.mark.parametrize("alpha", [0.15, 0.01])
def test_the_gap_on_a_working_set_is_a_true_bound(alpha):
    rows = walk_summable("random", 60, random_state=0).sample(700)
    correlation, scale = np.corrcoef(rows.T), np.outer(*[rows.std(axis=0)] * 2)

    def objective(fit):
        precision = fit.precision_ * scale
        misfit = np.vdot(correlation, precision) - np.linalg.slogdet(precision)[1]
        return misfit + alpha * (np.abs(precision).sum() - precision.trace())

    model = lg.OnlineSparseGGM(alpha).fit(rows)
    excess = objective(model) - objective(lg.SparseGGM(alpha, tol=1e-10).fit(rows))
    assert 0 <= excess <= model.dual_gap_ <= 60e-4


def test_a_questionnaire_has_the_same_factors():
    truth = inventory(5, 4, random_state=3)
    rows = lg.simulate.ratings(truth, random_state=3).sample(1500)
    online, exact = read_as_it_goes(lg.OnlineLatentGGM(), rows, 500), lg.LatentGGM().fit(rows)
    assert online.rank_ == exact.rank_ == 5
    assert adjusted_rand_score(online.rotate().assignment, exact.rotate().assignment) == 1


@pytest.mark.parametrize("kind", [lg.OnlineSparseGGM, lg.OnlineLatentGGM])
def test_a_selection_that_runs_out_of_steps_says_so(kind):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        kind(max_iter=3).fit(walk_summable("random", 40, random_state=0).sample(3000))
