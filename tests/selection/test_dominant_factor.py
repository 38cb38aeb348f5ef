"""A sparse fit under one dominant factor names the latent model, and no other sparse fit does."""

import numpy as np
import pytest

import latentgraph as lg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_one_factor_behind_ratings_is_named():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], 15)
    rows = np.digitize(signs * rng.standard_normal((300, 1)) + rng.normal(size=(300, 15)), [0, 1])
    (notice,) = lg.SparseGGM(copula=True).fit(rows).notices_
    assert notice.code == "dominant_factor" and "(--latent)" in notice
    assert not any("--latent" in said for said in lg.LatentGGM(copula=True).fit(rows).notices_)


@pytest.mark.parametrize("kind", ["chain", "grid", "hub"])
def test_a_strongly_correlated_sparse_graph_is_no_factor(kind):
    rows = lg.simulate.walk_summable(kind, 16, spectral_radius=0.99, random_state=0).sample(500)
    assert lg.SparseGGM().fit(rows).notices_ == []
