"""Models with a known graph and known hidden factors, to try an estimator on."""

from latentgraph.simulate._bayesian import BayesianNetwork, bayesian_network
from latentgraph.simulate._counts import Counts, counts
from latentgraph.simulate._inventory import Inventory, inventory
from latentgraph.simulate._model import Model
from latentgraph.simulate._ratings import Ratings, ratings
from latentgraph.simulate._squared import (
    NoisyMatrices,
    SparseRegression,
    noisy_matrices,
    sparse_regression,
)
from latentgraph.simulate._walks import is_walk_summable, walk_radius, walk_summable

__all__ = [
    "BayesianNetwork",
    "Counts",
    "Inventory",
    "Model",
    "NoisyMatrices",
    "Ratings",
    "SparseRegression",
    "bayesian_network",
    "counts",
    "inventory",
    "is_walk_summable",
    "noisy_matrices",
    "ratings",
    "sparse_regression",
    "walk_radius",
    "walk_summable",
]
