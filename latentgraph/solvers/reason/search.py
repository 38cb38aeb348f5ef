"""What an online graphical model asks of REASON: steps as rows arrive, and more at a refresh."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from latentgraph.problem import Problem, Solution

#: Steps on whole matrices are faster than steps on a working set once the sparse part has this
#: many entries for each column, or this share of all entries.
_CROWDED_ROW, _CROWDED_SHARE = 10, 0.125


@dataclass(frozen=True, kw_only=True)
class Options:
    """The estimators' parameters of the same names; None stands for "auto"."""

    radius: float | str
    step: str
    restart: bool
    rho: float | str
    rho_x: float | None
    tau: float | None
    steps_per_epoch: int

    def with_default_steps(self) -> Self:
        """The same radius and epochs, with the default kind of step."""
        return replace(self, step="prox", restart=False, rho="auto", rho_x=None, tau=None)

    def first_radius(self, covariance: np.ndarray) -> float:
        """The given radius, or the Taylor bound at a start with this covariance."""
        if isinstance(self.radius, str):
            return 0.25 / float(np.linalg.norm(covariance))
        return self.radius


class Penalties(NamedTuple):
    """On the correlation scale: each entry's l1 weight, and each column's trace penalty."""

    l1: float | np.ndarray
    trace: np.ndarray | None = None


class Budget(NamedTuple):
    """When a solve stops."""

    #: The duality gap at which it stops.
    tol: float
    #: The value of ``n_steps`` at which it gives up.
    last: int
    #: Called once an epoch.
    tick: Callable[[], object]


class Search(ABC):
    """The state of REASON 1 or 2 on the log-det loss, with the means to step and to solve.

    Everything that goes in or comes out is on the correlation scale. Attributes are only ever
    replaced, so a shallow copy is independent of its original.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.n_steps = options, 0

    def under(self, options: Options) -> Self:
        """A copy that carries on under these options."""
        search = copy.copy(self)
        search.options = options
        return search

    @property
    def stopped(self) -> bool:
        """Whether the engine's own stopping rule has ended its steps."""
        return False

    @property
    @abstractmethod
    def radius(self) -> float:
        """The radius of the l1 ball."""

    @property
    @abstractmethod
    def n_entries(self) -> int:
        """How many entries of the sparse part are in use."""

    def crowded(self, problem: Problem) -> bool:
        """Whether the sparse part has so many entries that a working set would save no time."""
        p = problem.n_features
        return self.n_entries > p * min(_CROWDED_ROW, _CROWDED_SHARE * p)

    @abstractmethod
    def begin(
        self, problem: Problem, start: np.ndarray | None, radius: float | None = None
    ) -> Self:
        """Start from a precision matrix or the identity, by default with the first radius."""

    def take_over(self, problem: Problem, other: "Search") -> Self:
        """Carry on from a search of another kind."""
        self.n_steps = other.n_steps
        return self.begin(problem, other.sparse(), other.radius)

    @abstractmethod
    def sparse(self) -> np.ndarray:
        """The sparse iterate, positive definite."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The sparse part's diagonal, by which penalties are scaled. It is positive."""

    @abstractmethod
    def step(self, problem: Problem, penalties: Penalties) -> None:
        """Take one step."""

    @abstractmethod
    def end_epoch(self, problem: Problem, penalties: Penalties, *, narrow: bool) -> dict[str, Any]:
        """Move on to the next epoch, and return the record of this one."""

    @abstractmethod
    def solve(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        """Take epochs of steps until the duality gap is small enough, or the steps run out."""
