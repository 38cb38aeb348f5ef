"""A strong chain, and tables made from it that have the faults of real data."""

from itertools import pairwise

import numpy as np
import pandas as pd

NAMES = list("abcdefgh")
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
CHAIN = set(map(frozenset, pairwise(NAMES)))


def chain(n, seed=0):
    rows = np.random.default_rng(seed).multivariate_normal(np.zeros(8), COVARIANCE, n)
    return pd.DataFrame(rows, columns=NAMES)


def graph_of(model):
    return set(map(frozenset, model.to_networkx().edges))


def messy(n, seed=0):
    """Skew, ratings, outliers, missing values, sites, a cycle and subjects, all at once."""
    rng, frame = np.random.default_rng(seed), chain(n, seed)
    site = np.sort(rng.integers(4, size=n))
    frame += 0.3 * rng.standard_normal((4, 8))[site]
    frame += 0.3 * np.sin(np.arange(n) * np.pi / 3)[:, None]
    frame["a"], frame["d"] = np.exp(frame["a"]), frame["d"].round().clip(-2, 2)
    frame.loc[rng.random(n) < 0.005, "g"] = 500.0
    frame = frame.mask(rng.random(frame.shape) < 0.03)
    return frame.assign(site=[f"site {k}" for k in site], subject=np.arange(n) // 70)
