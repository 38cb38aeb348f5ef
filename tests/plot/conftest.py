import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import latentgraph as lg
from tests.plot.samples import AWKWARD

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")  # the docstrings' examples leave theirs open
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def rows():
    """Two factors, in columns that have awkward names and very different units."""
    truth = lg.simulate.walk_summable("chain", len(AWKWARD), n_latent=2, random_state=0)
    rows = truth.sample(3000) * [10.0**k for k in range(-3, len(AWKWARD) - 3)]
    return pd.DataFrame(rows, columns=AWKWARD)


@pytest.fixture(scope="package")
def model(rows):
    return lg.LatentGGM(alpha=0.03, rank=2).fit(rows)


@pytest.fixture(scope="package")
def resampled(model, rows):
    return lg.bootstrap(model, rows, 10, random_state=0)


@pytest.fixture(scope="package")
def comparison():
    """Three groups with awkward names. In the last, the first edge has the other sign."""
    rows = lg.simulate.walk_summable("chain", 5, random_state=1).sample(1800)
    rows[1200:, 0] *= -1
    labels = np.repeat([AWKWARD[k] for k in (2, 3, 10)], 600)
    return lg.JointGGM().fit(pd.DataFrame(rows, columns=AWKWARD[:5]), labels).compare()


@pytest.fixture(scope="package")
def lagged():
    """Each column follows its own past. Also, 0 raises 1, and 3 lowers 2."""
    rows, effects = np.random.default_rng(0).standard_normal((2000, 4)), 0.5 * np.eye(4)
    effects[0, 1], effects[3, 2] = 0.5, -0.25
    for now in range(1, len(rows)):
        rows[now] += rows[now - 1] @ effects
    with warnings.catch_warnings(action="ignore", category=lg.SelectionWarning):
        return lg.SparseGGM(lags=1).fit(pd.DataFrame(rows, columns=AWKWARD[:4]))
