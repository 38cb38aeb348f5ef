"""Linear Bayesian networks with hidden causes: ``y = A h + B y + n``."""

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import safe_threads
from latentgraph.simulate._model import Model, check_factors, checked_range, spread_directions
from latentgraph.simulate._rows import generator


class BayesianNetwork(Model):
    """A :class:`Model` that comes from a directed acyclic graph.

    Its ``graph`` is the moral graph of its ``dag``. :func:`bayesian_network` makes one.

    Parameters
    ----------
    coefficients : ndarray of shape (p, p)
        The matrix B, whose entry (i, j) is the direct effect of variable j on variable i.
    mixing : ndarray of shape (p, rank)
        The matrix A: the direct effects of the hidden causes, in columns of length 1.
    factor_variance : float
        The variance of each hidden cause. The noise has variance 1.
    noise : "gaussian" or "bounded"
        The distribution of the hidden causes and the noise; ``"bounded"`` is uniform.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    dag : networkx.DiGraph
        An edge from each parent to its child, which carries the ``coefficient``.
    coefficients, mixing, factor_variance
        The arguments, as they were given.

    Examples
    --------
    >>> bayesian_network(20, random_state=0).coefficients.shape
    (20, 20)
    """

    def __init__(
        self,
        coefficients: np.ndarray,
        mixing: np.ndarray,
        factor_variance: float,
        noise: str,
        rng: np.random.Generator,
    ) -> None:
        self.coefficients, self.mixing, self.factor_variance = coefficients, mixing, factor_variance
        residual = np.eye(len(coefficients)) - coefficients
        with safe_threads(len(residual)):
            self._total_effects, sparse = np.linalg.inv(residual), residual.T @ residual
        self._noise = noise
        loadings = np.sqrt(factor_variance) * self._total_effects @ mixing
        super().__init__(sparse, loadings, range(len(residual)), rng)

    @cached_property
    def dag(self) -> nx.DiGraph:
        """The directed graph, with an edge from each parent to its child."""
        dag = nx.empty_graph(len(self.coefficients), create_using=nx.DiGraph)
        for child, parent in np.argwhere(self.coefficients).tolist():
            dag.add_edge(parent, child, coefficient=float(self.coefficients[child, parent]))
        return dag

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        p = len(self.sparse)
        shape, bound = (count, p + self.rank), np.sqrt(3)  # a uniform of variance 1
        bounded = self._noise == "bounded"
        causes = rng.uniform(-bound, bound, shape) if bounded else rng.standard_normal(shape)
        return causes[:, :p] @ self._total_effects.T + causes[:, p:] @ self.loadings.T


def bayesian_network(
    n_features: int,
    *,
    n_latent: int = 0,
    max_parents: int = 2,
    coefficient_range: tuple[float, float] = (0.4, 0.7),
    factor_strength: float = 0.25,
    noise: str = "gaussian",
    random_state: Any = None,
) -> BayesianNetwork:
    """Simulate a linear Bayesian network with hidden causes.

    The model is ``y = A h + B y + n``, with a sparse acyclic B, hidden causes h and noise n.

    Parameters
    ----------
    n_features : int
        The number of observed variables. The columns are not in causal order.
    n_latent : int, default=0
        The number of hidden causes. Each affects every variable.
    max_parents : int, default=2
        Each variable has from 0 to this many observed parents, so more gives a denser graph.
        With 0, B is zero and this is a factor model.
    coefficient_range : (float, float), default=(0.4, 0.7)
        The sizes of B's entries are uniform in this range, and their signs are random.
    factor_strength : float, default=0.25
        The variance that one hidden cause adds directly to an average variable, relative to
        its noise: h has variance ``factor_strength * n_features``.
    noise : "gaussian" or "bounded", default="gaussian"
        The distribution of h and n; ``"bounded"`` is uniform, with the same variance.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the model and its rows.

    Returns
    -------
    BayesianNetwork
        The true model, from which rows can be drawn.

    Examples
    --------
    >>> import networkx as nx
    >>> truth = bayesian_network(20, n_latent=2, random_state=0)
    >>> nx.is_directed_acyclic_graph(truth.dag), truth.rank
    (True, 2)
    """
    check_factors(n_features, n_latent, factor_strength)
    check_number("max_parents", max_parents, at_least=0, whole=True)
    smallest, largest = checked_range("coefficient_range", coefficient_range)
    if noise not in ("gaussian", "bounded"):
        raise ValueError(f"noise must be 'gaussian' or 'bounded', not {noise!r}.")
    rng = generator(random_state)
    order, coefficients = rng.permutation(n_features), np.zeros((n_features, n_features))
    for place, child in enumerate(order):
        count = min(int(rng.integers(max_parents + 1)), place)
        parents = rng.choice(order[:place], count, replace=False)
        sizes = rng.uniform(smallest, largest, count)
        coefficients[child, parents] = rng.choice([-1.0, 1.0], count) * sizes
    mixing = spread_directions(n_features, n_latent, rng)
    return BayesianNetwork(coefficients, mixing, factor_strength * n_features, noise, rng)
