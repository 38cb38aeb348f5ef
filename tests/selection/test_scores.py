from statistics import NormalDist

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import latentgraph as lg


def test_ties_gaps_and_names():
    frame = pd.DataFrame({"a": [5, np.nan, 1, 5, 9], "b": 2.0, "c": np.nan}, index=list("vwxyz"))
    scores = lg.normal_scores(frame)
    high = NormalDist().inv_cdf(4 / 5)
    expected = frame.assign(a=[0, np.nan, -high, 0, high], b=0.0)
    pd.testing.assert_frame_equal(scores, expected)


def test_increasing_transformations_change_nothing():
    X = np.random.default_rng(0).standard_normal((500, 3))
    assert_array_equal(lg.normal_scores(np.exp(3 * X)), lg.normal_scores(X))
    assert np.abs(lg.normal_scores(X) - X).mean() < 2 / np.sqrt(500)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_other_frames_keep_their_kind(make):
    table = make({"a": [1.0, 3.0, 2.0], "b": [1.0, None, 2.0]})
    scores = lg.normal_scores(table)
    assert type(scores) is type(table)
    assert np.sign(np.asarray(scores["a"])).tolist() == [-1, 1, 0]


def test_infinity_is_refused():
    with pytest.raises(ValueError, match=r"'a'.*infinite.*row 1"):
        lg.normal_scores(pd.DataFrame({"a": [1, np.inf]}))
