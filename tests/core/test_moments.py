import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import latentgraph as lg
from latentgraph.moments.correlation import autocorrelation
from latentgraph.moments.cv_folds import FoldedMoments
from tests.core.reference import chain_rows

cuts = st.lists(st.integers(0, 1500), max_size=8).map(lambda at: [0, *sorted(at), 1500])
seeds = st.integers(0, 10_000)


def with_gaps(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def streamed(X, bounds, kind=lg.Moments, **options):
    moments = kind(**options)
    for start, stop in pairwise(bounds):
        moments.update(X[start:stop])
    return moments


@given(cuts, seeds, st.sampled_from([None, 40.0]), st.sampled_from("CF"))
def test_any_chunking_or_merging_gives_the_weighted_moments(bounds, seed, halflife, order):
    X = np.array(chain_rows(1500, 4, seed) + 5, order=order)
    weights = 0.5 ** (np.arange(1500)[::-1] / (halflife or np.inf))
    merged = sum(lg.Moments(halflife=halflife).update(X[a:b]) for a, b in pairwise(bounds))
    for moments in (streamed(X, bounds, halflife=halflife), merged):
        assert moments.n_samples == 1500
        assert_allclose(moments.mean, np.average(X, axis=0, weights=weights), rtol=1e-12)
        assert_allclose(moments.covariance, np.cov(X.T, aweights=weights, ddof=0), atol=1e-12)
        steps = np.average(np.diff(X, axis=0) ** 2, axis=0, weights=weights[1:])
        expected = 1 - steps / (2 * moments.covariance.diagonal())
        assert_allclose(autocorrelation(moments._sums), expected, atol=1e-10)


@given(cuts, seeds)
def test_gaps_give_the_pairwise_moments_of_pandas(bounds, seed):
    X = chain_rows(1500, 4, seed)
    X[400:] = with_gaps(X[400:], 0.3, seed)
    X[:300, 1] = np.nan
    frame, moments = pd.DataFrame(X), streamed(X, bounds)
    scale = frame.std(ddof=0).to_numpy()
    assert_allclose(moments.mean, frame.mean(), atol=1e-12)
    assert_allclose(moments.covariance, frame.corr() * np.outer(scale, scale), atol=1e-12)
    assert_array_equal(moments.pair_counts, frame.notna().T.astype(int) @ frame.notna())


@given(cuts)
def test_forgetting_with_gaps_does_not_depend_on_chunks(bounds):
    X = with_gaps(chain_rows(1500, 4), 0.2)
    whole, parts = lg.Moments(halflife=100).update(X), streamed(X, bounds, halflife=100)
    assert_allclose(parts.mean, pd.DataFrame(X).ewm(halflife=100).mean().iloc[-1], atol=1e-12)
    assert_allclose(parts.covariance, whole.covariance, atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("chunk", [1, 100, 3000])
def test_a_mean_far_larger_than_the_spread_costs_no_accuracy(chunk, share):
    shifted = with_gaps(chain_rows(3000, 3), share) + 1e7
    exact = lg.Moments().update(shifted - 1e7).covariance
    assert_allclose(streamed(shifted, range(0, 3001, chunk)).covariance, exact, atol=1e-8)


def test_contradictory_pairs_are_repaired():
    x = np.random.default_rng(0).standard_normal(50)
    gap = np.full(50, np.nan)
    X = np.block([[x, gap, x], [x, x, gap], [gap, x, -x]]).T
    assert np.linalg.eigvalsh(pd.DataFrame(X).corr())[0] < -0.9
    covariance = lg.Moments().update(X).covariance
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert_allclose(covariance.diagonal(), np.nanvar(X, axis=0))


def test_memory_does_not_grow_with_the_rows():
    X = chain_rows(20_000, 5)
    short, long = (len(pickle.dumps(streamed(X, range(0, n, 10)))) for n in (1000, 20_000))
    assert long == short


def test_columns_are_matched_by_name_and_operands_stay_as_they_were():
    frame = pd.DataFrame(chain_rows(60, 3), columns=list("abc"))
    first, second = lg.Moments().update(frame[:20]), lg.Moments().update(frame[20:][list("cab")])
    total = first + second
    assert_allclose(total.covariance, frame.cov(ddof=0))
    total.update(frame)
    assert_allclose(first.covariance, frame[:20].cov(ddof=0))
    assert_allclose(first.update(frame[20:][list("bca")]).covariance, frame.cov(ddof=0))


@given(cuts, st.sampled_from([None, 200.0]))
def test_folds_share_out_the_rows_whatever_the_chunks(bounds, halflife):
    X = chain_rows(1500, 3)
    whole = FoldedMoments(halflife=halflife).update(X)
    parts = streamed(X, bounds, FoldedMoments, halflife=halflife)
    total = whole._sums.totals[0]
    for (training, held_out), (_, same) in zip(whole.splits(), parts.splits(), strict=True):
        assert training.totals[0] + held_out.totals[0] == pytest.approx(total)
        assert 0.15 < held_out.totals[0] / total < 0.25
        assert_allclose(held_out.scatter, same.scatter, atol=1e-9)


def test_from_covariance_continues_like_the_rows():
    X = chain_rows(100, 3)
    known = lg.Moments.from_covariance(np.cov(X[:60].T, ddof=0), 60, "abc", mean=X[:60].mean(0))
    assert known.names == ("a", "b", "c")
    assert_allclose(known.update(X[60:]).covariance, np.cov(X.T, ddof=0))


@pytest.mark.parametrize(
    ("cov", "cause"),
    [
        ([[1, 2], [2, 1]], "indefinite"),
        ([[1e-9, 2e-9], [2e-9, 1e-9]], "indefinite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, -1]], "negative variance"),
        ([[1, np.nan], [np.nan, 1]], "missing"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_an_impossible_covariance_is_refused(cov, cause):
    with pytest.raises(ValueError, match=cause):
        lg.Moments.from_covariance(cov, 10)


def test_a_pair_never_seen_gives_way_so_that_the_others_need_not():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 1)) + 0.4 * rng.standard_normal((2000, 3))
    X[:1000, 0] = X[1000:, 2] = np.nan
    covariance = lg.Moments().update(X).covariance
    found = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.linalg.eigvalsh(found)[0] > 0.01
    assert_allclose(found[1], pd.DataFrame(X).corr()[1], atol=0.005)
