import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import latentgraph as lg

QGRAPH = """
if (!requireNamespace("qgraph", quietly = TRUE)) quit(status = 77)
found <- qgraph::centrality(as.matrix(read.table(file("stdin"))), R2 = TRUE)
write.table(cbind(found$OutDegree, found$OutExpectedInfluence, found$R2), row.names = FALSE)
"""


def test_a_star_has_the_closed_forms():
    precision = np.eye(4)
    precision[0, 1:] = precision[1:, 0] = -0.5, 0.4, -0.3
    moments = lg.Moments.from_covariance(np.linalg.inv(precision), 1000)
    found = lg.SparseGGM(0, tol=1e-10).fit(moments).centrality(communities=list("xxyy"))
    assert_allclose(found["strength"], [1.2, 0.5, 0.4, 0.3], atol=1e-6)
    assert_allclose(found["expected_influence"], [0.4, 0.5, -0.4, 0.3], atol=1e-6)
    assert_allclose(found["bridge_strength"], [0.7, 0, 0.4, 0.3], atol=1e-6)
    assert found["predictability"][0] == pytest.approx(0.5**2 + 0.4**2 + 0.3**2)


def test_predictability_is_the_share_that_the_others_explain_through_factors_too():
    rows = lg.simulate.walk_summable("chain", 12, n_latent=1, random_state=0).sample(20_000)
    others = [np.delete(rows, j, axis=1) for j in range(12)]
    shares = [LinearRegression().fit(X, y).score(X, y) for X, y in zip(others, rows.T, strict=True)]
    assert_allclose(
        lg.LatentGGM(rank=1).fit(rows).centrality()["predictability"], shares, atol=0.005
    )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="no R (Debian: r-cran-qgraph)")
def test_it_agrees_with_qgraph():
    model = lg.SparseGGM().fit(lg.simulate.walk_summable("random", 12, random_state=0).sample(500))
    weights = pd.DataFrame(model.partial_correlation_ - np.eye(12))
    text = weights.to_csv(sep=" ", header=False, index=False)
    done = subprocess.run(["Rscript", "-e", QGRAPH], input=text, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("no qgraph (Debian: r-cran-qgraph)")
    expected = np.loadtxt(io.StringIO(done.stdout), skiprows=1)
    assert_allclose(model.centrality().drop(columns="bridge_strength"), expected, atol=1e-9)


def test_bridges_join_the_models_own_communities_unless_others_are_given():
    precision = np.eye(6) - 0.3 * np.kron(np.eye(2), 1 - np.eye(3))
    precision[2, 3] = precision[3, 2] = -0.1
    covariance = pd.DataFrame(
        np.linalg.inv(precision), columns=list("abcdef"), index=list("abcdef")
    )
    model = lg.SparseGGM().fit(lg.Moments.from_covariance(covariance, 10**6))
    assert_allclose(model.centrality()["bridge_strength"], [0, 0, 0.1, 0.1, 0, 0], atol=1e-3)
    with pytest.raises(ValueError, match="gives none for 'f'"):
        model.centrality(communities=dict.fromkeys("abcde", 1))
