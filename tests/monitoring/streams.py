"""Streams of a chain whose neighbours are correlated at 0.8."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

NAMES = list("abcdefgh")
COVARIANCE = 0.8 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))


def stream(n, seed, memory=0.0):
    """Each column has unit variance, and the autocorrelation ``memory``."""
    rows = np.random.default_rng(seed).multivariate_normal(np.zeros(8), COVARIANCE, n + 200)
    rows = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rows, axis=0)[200:]
    return pd.DataFrame(rows, columns=NAMES)


def with_gaps(frame, share, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)
