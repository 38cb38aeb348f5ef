"""Selection on tables with far more columns than rows."""

import re

import numpy as np
import pytest

import latentgraph as lg
from latentgraph.problem import Problem
from latentgraph.selection.notices import on_graph
from latentgraph.selection.support import convex_start, estimate_support, solve_on_support

pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")


def test_the_start_for_factors_has_fewer_neighbours_than_rows():
    rows = np.random.default_rng(0).standard_normal((10, 600))
    start = convex_start(Problem(np.corrcoef(rows.T), 10.0), 2)
    assert 2 * start.n_edges / 600 < 10


def test_one_factor_is_found_in_ten_rows():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((10, 600)) + np.outer(rng.standard_normal(10), rng.normal(0, 2, 600))
    model = lg.LatentGGM().fit(rows)
    assert model.rank_ == 1
    assert len(model.edges()) <= 2


def test_chance_edges_are_among_the_edges_that_a_fit_keeps():
    rows = lg.simulate.walk_summable("grid", 100, random_state=0).sample(90)
    assert lg.SparseGGM().fit(rows).candidates_.eval("chance_edges <= n_edges").all()
    problem = Problem(np.corrcoef(rows.T), 90.0)
    estimate = estimate_support(problem, 0)
    pruned = solve_on_support(problem, estimate.with_penalties(1.0, 0.4), None, 1e-4, 100)
    (notice,) = on_graph(problem, estimate, pruned)
    chance, edges = map(int, re.search(r"about (\d+) of the (\d+)", notice).groups())
    assert (
        chance
        < edges
        == pruned.n_edges
        < estimate.thresholds.chance_edges[estimate.thresholds.best]
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_repeated_rows_of_noise_are_no_factors(seed):
    rows = np.random.default_rng(seed).standard_normal((15, 80))
    assert lg.LatentGGM().fit(np.tile(rows, (4, 1))).rank_ == 0
