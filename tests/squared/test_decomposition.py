import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import latentgraph as lg
from benchmarks.paper import rates
from latentgraph.metrics import relative_error

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def test_the_simulator_has_the_stated_parts():
    truth = lg.simulate.noisy_matrices((40, 30), rank=3, n_spikes=7, random_state=0)
    assert_allclose(np.linalg.svd(truth.low_rank)[1][:4], [1, 1, 1, 0], atol=1e-12)
    assert np.abs(truth.sparse).sum() == np.count_nonzero(truth.sparse) == 7
    assert np.var(truth.sample(50) - truth.sparse - truth.low_rank) == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize(
    ("shape", "rank", "share", "size"),
    [
        ((150, 150), 8, 0.05, 500),
        ((150, 120), 15, 0.1, 1),
        ((40, 200), 2, 0.1, 5),
        ((30, 30), 2, 0, 0),
    ],
)
def test_one_matrix_is_robust_pca(shape, rank, share, size):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((shape[0], rank)) * np.geomspace(1, 0.05, rank)
    low_rank = left @ rng.standard_normal((rank, shape[1]))
    sparse = (rng.random(shape) < share) * rng.uniform(-size, size, shape)
    model = lg.OnlineDecomposition().fit(sparse + low_rank)
    assert model.rank_ == rank
    assert_array_equal(model.sparse_ != 0, sparse != 0)
    assert relative_error(low_rank, model.low_rank_) < 1e-6


@pytest.mark.parametrize("rank", ["auto", 6])
def test_with_noise_both_parts_reach_their_floors(rank):
    truth = lg.simulate.noisy_matrices((150, 120), random_state=1)
    model, noise = lg.OnlineDecomposition(rank).fit(truth.sample(100)), 0.01
    assert model.rank_ == 6
    assert relative_error(truth.sparse, model.sparse_) < 1.5 * noise
    assert relative_error(truth.low_rank, model.low_rank_) < 1.5 * noise * np.sqrt(270 - 6)


@pytest.mark.parametrize("size", [0, 1])
def test_nothing_is_found_in_noise_or_in_zeros(size):
    model = lg.OnlineDecomposition().fit(size * np.random.default_rng(0).normal(size=(5, 60, 50)))
    assert model.rank_ == 0
    assert not model.sparse_.any()


@pytest.mark.parametrize(("p", "n", "error"), [(30, 3000, 0.1), (100, 200, 0.3)])
def test_a_factor_model_splits_into_diagonal_plus_low_rank(p, n, error):
    truth = lg.simulate.bayesian_network(p, n_latent=3, max_parents=0, random_state=0)
    rows = truth.sample(n)
    from_products = lg.OnlineDecomposition().fit(rows[:, :, None] * rows[:, None])
    from_rows = lg.OnlineDecomposition().fit_rows(rows + 10)
    assert np.count_nonzero(from_rows.sparse_) == p
    for model in (from_products, from_rows):
        assert model.rank_ == 3
        assert relative_error(np.eye(p), model.sparse_) < error
        assert relative_error(truth.loadings @ truth.loadings.T, model.low_rank_) < error
    units = np.geomspace(1e-3, 1e3, p)
    rescaled = lg.OnlineDecomposition().fit_rows(rows * units)
    assert_allclose(rescaled.low_rank_ / np.outer(units, units), from_rows.low_rank_, atol=1e-6)


@pytest.mark.parametrize("method", ["partial_fit", "partial_fit_rows"])
def test_chunks_reads_and_checkpoints_change_nothing(method, tmp_path):
    matrices = lg.simulate.noisy_matrices(30, random_state=0).sample(40)
    rows = lg.simulate.bayesian_network(20, n_latent=2, max_parents=0, random_state=0).sample(1000)
    data, model = matrices if method == "partial_fit" else rows, lg.OnlineDecomposition()
    for chunk in np.array_split(data, 6):
        assert getattr(model, method)(chunk).rank_ <= 2
        model.save(tmp_path / "model")
        model = lg.load(tmp_path / "model")
    whole = getattr(lg.OnlineDecomposition(), method)(data)
    assert_allclose(model.low_rank_, whole.low_rank_, atol=1e-9)
    assert model.n_samples_seen_ == len(data)


def test_the_error_falls_as_one_over_the_matrices():
    counts = [30, 120, 480]
    assert -1.2 < rates.slope(counts, rates.decomposition_errors(40, counts, 3)) < -0.8


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda model: model.partial_fit(np.ones((5, 8))), r"shape \(5, 8\)"),
        (
            lambda model: model.partial_fit([np.ones((6, 8)), np.full((6, 8), np.inf)]),
            "matrix 1.*inf",
        ),
        (lambda model: model.partial_fit(np.full((6, 8), np.nan)), "missing"),
        (lambda model: model.partial_fit(np.ones(8)), "2D"),
        (lambda model: model.partial_fit_rows(np.ones((6, 8))), "cannot take rows"),
        (lambda model: model.fit(np.ones((1, 9))), "largest possible rank is 1"),
    ],
)
def test_refused_input_leaves_the_model_as_it_was(act, cause):
    model = lg.OnlineDecomposition(2).fit(np.random.default_rng(0).normal(size=(3, 6, 8)))
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause):
        act(model)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("rank", ["auto", 3])
@pytest.mark.parametrize("size", [-9999, 1e9])
def test_huge_outliers_stay_out_of_the_low_rank_part(rank, size):
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 100))
    model = lg.OnlineDecomposition(rank).fit(
        np.where(rng.random((100, 100)) < 0.01, size, low_rank)
    )
    assert relative_error(low_rank, model.low_rank_) < 1e-4


@pytest.mark.parametrize(("size", "rank"), [(12, 0), (100, 0), (200, 0), (200, 3)])
def test_one_noisy_matrix_gets_no_invented_factors(size, rank):
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
    assert lg.OnlineDecomposition().fit(low_rank + rng.normal(0, 5, (size, size))).rank_ == rank


@pytest.mark.parametrize("rank", [1, 4])
def test_a_given_rank_without_spikes_is_the_truncated_svd(rank):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(1, 2, (40, 1)) + rng.uniform(-1, 1, (40, 30))
    left, values, right = np.linalg.svd(matrix)
    model = lg.OnlineDecomposition(rank).fit(matrix)
    assert_allclose(model.low_rank_, left[:, :rank] * values[:rank] @ right[:rank], atol=1e-8)
    with pytest.raises(ValueError, match="rank must be"):
        model.set_params(rank=-1).partial_fit(matrix)
