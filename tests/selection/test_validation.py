"""Cross-validation and the penalty path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import graphical_lasso

import latentgraph as lg
from latentgraph.simulate import walk_summable
from tests.hard_inputs import HARD_INPUTS, hard_input


@pytest.mark.parametrize("standardize", [True, False])
def test_cv_is_near_the_best_penalty_in_hindsight(standardize):
    truth = walk_summable("random", 30, random_state=0)
    rows = truth.sample(200)

    def loss(alpha):
        model = lg.SparseGGM(alpha, standardize=standardize).fit(10 * rows)
        return lg.metrics.kl_divergence(truth.precision, 100 * model.precision_)

    alphas = np.geomspace(0.02, 0.5, 15) * (1 if standardize else 100)
    assert loss("cv") < 1.07 * min(map(loss, alphas))


def test_cv_reports_a_plain_penalty_and_chooses_the_rank():
    rows = walk_summable("chain", 40, n_latent=2, random_state=0).sample(1000)
    model = lg.LatentGGM("cv").fit(rows)
    table = model.candidates_
    assert model.rank_ == 2
    assert table.alpha[table.score.idxmin()] == model.alpha_ == table.alpha[table.chosen].item()
    assert_allclose(lg.LatentGGM(model.alpha_, rank=2).fit(rows).sparse_, model.sparse_, atol=0.02)


@pytest.mark.filterwarnings("ignore", "error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_cv_on_hard_inputs(name):
    assert 0 <= lg.SparseGGM("cv").fit(hard_input(name)).dual_gap_ <= 1e-4


def test_cv_notices():
    rng = np.random.default_rng(0)
    with pytest.warns(lg.SelectionWarning, match="empty"):
        lg.SparseGGM("cv").fit(rng.standard_normal((300, 30)))
    with pytest.warns(lg.SelectionWarning, match="smallest that is searched"):
        lg.SparseGGM("cv").fit(rng.dirichlet(np.ones(4), 300))


def test_path_agrees_with_scikit_learn_in_the_order_given():
    rows = walk_summable("grid", 16, random_state=0).sample(300)
    alphas, partials = lg.SparseGGM(0.1).fit(rows).penalty_path([0.05, 0.3, 0.1])
    assert_array_equal(alphas, [0.05, 0.3, 0.1])
    for alpha, partial in zip(alphas, partials, strict=True):
        precision = graphical_lasso(np.corrcoef(rows.T), alpha, tol=1e-6, enet_tol=1e-9)[1]
        scale = np.sqrt(precision.diagonal())
        assert_allclose(
            np.triu(partial, 1), np.triu(-precision / np.outer(scale, scale), 1), atol=2e-3
        )


@pytest.mark.parametrize("standardize", [True, False])
def test_default_path_starts_where_the_first_edge_enters(standardize):
    rows = walk_summable("grid", 16, random_state=0).sample(300) * np.arange(1, 17)
    alphas, partials = lg.SparseGGM(1, standardize=standardize).fit(rows).penalty_path()
    moments = np.corrcoef(rows.T) if standardize else np.cov(rows.T, bias=True)
    assert alphas[0] == pytest.approx(np.abs(np.triu(moments, 1)).max())
    sizes = np.count_nonzero(np.triu(partials, 1), axis=(1, 2))
    assert sizes[0] == 0 < sizes[1] < sizes[-1]
