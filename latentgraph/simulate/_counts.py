"""Sequencing counts, made by reading the amounts of a simulated model to unequal depths."""

from typing import Any

import numpy as np
from scipy.special import softmax

from latentgraph._utils.checks import check_number
from latentgraph.simulate._model import Model
from latentgraph.simulate._rows import generator


class Counts(Model):
    """A :class:`Model` whose rows are counts, as of taxa or genes in sequenced samples.

    The matrices and the graph are those of the log amounts behind the counts. :func:`counts` makes
    one.

    Parameters
    ----------
    model : Model
        The model of the log amounts, about their means.
    log_means : ndarray of shape (p,)
        The mean of each log amount.
    depth : float
        The median of a row's expected total.
    depth_spread : float
        The standard deviation of the log of that total.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    log_means : ndarray of shape (p,)
        The means, as they were given.

    Examples
    --------
    >>> from latentgraph.simulate import walk_summable
    >>> counts(walk_summable("chain", 12)).log_means.shape
    (12,)
    """

    def __init__(
        self,
        model: Model,
        log_means: np.ndarray,
        depth: float,
        depth_spread: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(model.sparse, model.loadings, model.variables_, rng)
        self.log_means, self._depth, self._depth_spread = log_means, depth, depth_spread

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shares = softmax(self.log_means + super()._draw(rng, count), axis=1)
        depths = self._depth * rng.lognormal(0, self._depth_spread, (count, 1))
        return rng.poisson(depths * shares).astype(float)


def counts(
    model: Model,
    depth: float = 20_000,
    *,
    depth_spread: float = 0.7,
    unevenness: float = 1.0,
    random_state: Any = None,
) -> Counts:
    """Take a simulated model's variables for log amounts, and count them to unequal depths.

    Each count is Poisson, and its mean is the row's depth times the variable's share of the row's
    amounts.

    Parameters
    ----------
    model : Model
        The model of the log amounts.
    depth : float, default=20_000
        The median total of a row. A smaller one gives noisier counts, and more zeros.
    depth_spread : float, default=0.7
        The standard deviation of the log depths. At 0 all rows have the same expected total.
    unevenness : float, default=1.0
        The standard deviation of the variables' mean log amounts. More makes some of them rare.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the means and the rows.

    Returns
    -------
    Counts
        The true model, whose rows are counts.

    Examples
    --------
    >>> from latentgraph.simulate import walk_summable
    >>> taxa = counts(walk_summable("chain", 12), 5000, depth_spread=0, random_state=0)
    >>> int(taxa.sample(100).sum(axis=1).mean().round(-2))
    5000
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a simulated Model, not {type(model).__name__}.")
    check_number("depth", depth, above=0)
    check_number("depth_spread", depth_spread, at_least=0)
    check_number("unevenness", unevenness, at_least=0)
    rng = generator(random_state)
    return Counts(model, rng.normal(0, unevenness, len(model.sparse)), depth, depth_spread, rng)
