import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

from latentgraph.simulate import inventory, ratings, walk_summable


def test_an_inventory_is_what_was_asked_for():
    truth = inventory(30, [3, 4] * 15, n_edges=20, random_state=0)
    assert_array_equal(np.bincount(truth.scales), [3, 4] * 15)
    assert_array_equal(np.nonzero(truth.pattern)[1], truth.scales)
    sizes = np.abs(truth.pattern).sum(axis=1)
    assert 0.5 <= sizes.min() < sizes.max() <= 0.8
    assert 0.1 < (truth.pattern.sum(axis=1) < 0).mean() < 0.4
    pairs = truth.correlations[np.triu_indices(30, 1)]
    assert [pairs.mean(), pairs.std()] == pytest.approx([0.3, 0.58 * 0.25 * 0.7], abs=0.02)
    weights = [weight for *_, weight in truth.graph.edges(data="weight")]
    assert len(weights) == 20
    assert 0.2 <= min(weights) < max(weights) <= 0.4


def test_rows_have_the_covariance_that_the_parts_give():
    truth = inventory(3, 4, cross_loading=0.5, n_edges=40, random_state=0)
    expected = truth.pattern @ truth.correlations @ truth.pattern.T + np.linalg.inv(truth.sparse)
    assert_allclose(expected.diagonal(), 1)
    assert_array_equal(np.count_nonzero(truth.pattern, axis=1), 2)
    assert_allclose(np.cov(truth.sample(50_000).T), expected, atol=0.025)


def test_ratings_cut_the_normal_distribution_however_they_are_chunked():
    truth = walk_summable("chain", 4, n_latent=1, random_state=0)
    rows = ratings(truth, 4, skew=0, random_state=0).sample(40_000)
    assert_allclose([(rows == level).mean(axis=0) for level in (1, 2, 3, 4)], 0.25, atol=0.01)
    first = next(ratings(truth, 4, skew=0, random_state=0).stream(7))
    assert_array_equal(first, rows[:7])
    skewed = ratings(truth, 2, skew=1, random_state=0)
    low, cuts = skewed.sample(40_000) == 1, skewed.thresholds[:, 0]
    assert_allclose(
        low.mean(axis=0), norm.cdf(cuts / truth.covariance.diagonal() ** 0.5), atol=0.01
    )
    both = multivariate_normal(cov=truth.covariance[:2, :2]).cdf(cuts[:2])
    assert low[:, :2].all(axis=1).mean() == pytest.approx(both, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inventory(3, [4, 4]), "2 entries for 3 factors"),
        (lambda: inventory(3, 1), "n_items"),
        (lambda: inventory(loading_range=(0.5, 1)), "below 1"),
        (lambda: inventory(1, 3, n_edges=4), "n_edges"),
        (lambda: ratings(inventory(), 1), "levels"),
        (lambda: ratings(np.eye(3)), "simulated Model"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
