"""A comparison is only fair if the other methods work."""

import numpy as np
import pytest

import latentgraph as lg
from benchmarks.paper.baselines import RADAR, PrintedReason, StochasticADMM, inexact_alm
from latentgraph.metrics import relative_error


@pytest.mark.parametrize(
    "make",
    [
        lambda: StochasticADMM(20, step=1, penalty=1e-3),
        lambda: RADAR(20, 3, step=3, penalty=0.003, epoch=1000),
        lambda: PrintedReason(20, 3, scale=0.1, penalty=0.01),
    ],
)
def test_the_regression_baselines_converge(make):
    truth = lg.simulate.sparse_regression(20, noise_variance=0, random_state=0)
    model = make()
    model.partial_fit(*truth.sample(12_000))
    assert relative_error(truth.coef, model.coef_) < 0.02


def test_inexact_alm_recovers_both_parts():
    truth = lg.simulate.noisy_matrices(100, random_state=0)
    sparse, low_rank = inexact_alm(truth.sparse + truth.low_rank)
    assert relative_error(truth.sparse, sparse) < 1e-5
    assert np.linalg.norm(low_rank - truth.low_rank) < 1e-5
