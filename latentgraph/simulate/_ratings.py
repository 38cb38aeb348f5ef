"""Ordinal ratings, made by cutting the variables of a simulated model at thresholds."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.checks import check_number
from latentgraph.simulate._model import Model
from latentgraph.simulate._rows import generator


class Ratings(Model):
    """A :class:`Model` whose rows are ratings, from 1 up.

    The matrices and the graph are those of the continuous variables behind the ratings.
    :func:`ratings` makes one.

    Parameters
    ----------
    model : Model
        The model of the continuous variables.
    thresholds : ndarray of shape (p, levels - 1)
        A rating is 1 plus the number of its thresholds that the variable exceeds.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    thresholds : ndarray of shape (p, levels - 1)
        The thresholds, as they were given.

    Examples
    --------
    >>> from latentgraph.simulate import inventory
    >>> ratings(inventory(2, 3), levels=5).thresholds.shape
    (6, 4)
    """

    def __init__(self, model: Model, thresholds: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(model.sparse, model.loadings, model.variables_, rng)
        self.thresholds = thresholds

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return 1.0 + (super()._draw(rng, count)[:, :, None] > self.thresholds).sum(axis=2)


def ratings(
    model: Model, levels: int = 5, *, skew: float = 0.5, random_state: Any = None
) -> Ratings:
    """Cut each variable of a simulated model into ordinal ratings.

    Parameters
    ----------
    model : Model
        The model of the continuous variables.
    levels : int, default=5
        The number of possible answers: 2 for yes or no. Fewer levels lose more information.
    skew : float, default=0.5
        Each variable's thresholds are shifted by up to this many standard deviations, either
        way. At 0 all answers are equally common.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the thresholds and the rows.

    Returns
    -------
    Ratings
        The true model, whose rows are ratings.

    Examples
    --------
    >>> from latentgraph.simulate import inventory
    >>> answers = ratings(inventory(random_state=0), 3, random_state=0).sample(100)
    >>> np.unique(answers).tolist()
    [1.0, 2.0, 3.0]
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a simulated Model, not {type(model).__name__}.")
    check_number("levels", levels, at_least=2, whole=True)
    check_number("skew", skew, at_least=0)
    rng, deviations = generator(random_state), np.sqrt(model.covariance.diagonal())
    cuts = ndtri(np.arange(1, levels) / levels) + rng.uniform(-skew, skew, (len(deviations), 1))
    return Ratings(model, cuts * deviations[:, None], rng)
