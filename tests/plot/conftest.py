import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import latentgraph as lg
from tests.plot.samples import AWKWARD

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def model():
    """A latent model whose columns have awkward names and very different units."""
    truth = lg.simulate.walk_summable("chain", len(AWKWARD), n_latent=2, random_state=0)
    rows = truth.sample(3000) * [10.0**k for k in range(-3, len(AWKWARD) - 3)]
    return lg.LatentGGM(alpha=0.03, rank=2).fit(pd.DataFrame(rows, columns=AWKWARD))
