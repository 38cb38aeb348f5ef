"""``rotate()``, against R and against simulated scales."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.solvers.rotation import orthogonal_loadings, rotate

# A row for each factor. The results are R's: stats::varimax (eps = 1e-12), GPArotation::oblimin
# and stats::promax, whose own varimax stops early.
UNROTATED = [
    [0.56, 0.33, 0.45, 0.79, 0.75, 0.83, 0.4, 0.38, 0.55],
    [0.25, 0.07, 0.08, -0.15, -0.25, -0.34, 0.54, 0.69, 0.46],
    [0.56, 0.21, 0.35, -0.16, -0.03, -0.09, -0.43, -0.14, 0.12],
]
FROM_R = {
    "varimax": [
        [0.154, 0.1665, 0.2156, 0.7615, 0.7405, 0.869, 0.1787, -0.0018, 0.173],
        [0.1399, 0.0742, 0.0593, 0.2218, 0.0665, 0.0478, 0.7772, 0.7601, 0.5106],
        [0.804, 0.3531, 0.5305, 0.2077, 0.2704, 0.235, -0.0225, 0.2498, 0.4877],
    ],
    "oblimin": [
        [0.0438, 0.1258, 0.1565, 0.78, 0.7641, 0.9109, 0.1204, -0.1121, 0.0709],
        [-0.002, 0.0049, -0.0445, 0.1381, -0.0331, -0.0564, 0.8013, 0.7511, 0.437],
        [0.8125, 0.3278, 0.5079, -0.0114, 0.079, 0.0069, -0.1583, 0.1887, 0.4246],
    ],
    "promax": [
        [-0.0507, 0.0897, 0.1012, 0.7933, 0.7709, 0.9298, 0.1203, -0.1563, 0.0109],
        [-0.06, -0.0194, -0.0838, 0.136, -0.0481, -0.0688, 0.8424, 0.7682, 0.4233],
        [0.8807, 0.3514, 0.5496, -0.0484, 0.0634, -0.0179, -0.2369, 0.1512, 0.4253],
    ],
}


@pytest.mark.parametrize("method", FROM_R)
def test_rotations_agree_with_r(method):
    given = np.transpose(UNROTATED)
    pattern, correlations = rotate(orthogonal_loadings(given), method)
    assert_allclose(pattern.T, FROM_R[method], atol=3e-3 if method == "promax" else 2e-4)
    assert_allclose(pattern @ correlations @ pattern.T, given @ given.T, atol=1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [lg.LatentGGM, lg.OnlineLatentGGM])
def test_the_pattern_and_the_correlations_are_recovered_in_any_units(kind):
    truth = lg.simulate.inventory(3, 8, correlation=0.4, reversed_share=0, random_state=0)
    table = pd.DataFrame(truth.sample(20_000) * np.geomspace(1e-3, 1e3, 24)).add_prefix("q")
    model = kind(rank=3).fit(table.assign(constant=1.0))
    rotation = model.rotate()
    order = rotation.assignment.iloc[[0, 8, 16]].tolist()
    assert rotation.assignment[:24].tolist() == [order[k] for k in truth.scales]
    assert pd.isna(rotation.assignment["constant"])
    assert_allclose(rotation.loadings[order][:24], truth.pattern, atol=0.04)
    assert_allclose(rotation.correlations.loc[order, order], truth.correlations, atol=0.04)
    assert rotation.explained.sum() == pytest.approx((truth.loadings**2).sum() / 25, abs=0.01)
    assert model.loadings_[:24].abs().idxmax(axis=1).tolist() == rotation.assignment[:24].tolist()


@pytest.mark.parametrize("rank", [0, 1])
def test_there_is_nothing_to_turn_below_two_factors(rank):
    model = lg.LatentGGM(0.05, rank=rank).fit(lg.simulate.inventory(1, random_state=0).sample(500))
    rotation = model.rotate("promax")
    assert_allclose(
        rotation.loadings, model.loadings_ / model.covariance_.diagonal()[:, None] ** 0.5
    )
    assert rotation.assignment.notna().tolist() == [bool(rank)] * 5
    with pytest.raises(ValueError, match="one of 'oblimin', 'promax', 'varimax', not 'quartimax'"):
        model.rotate("quartimax")
