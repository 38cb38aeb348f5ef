"""REASON 1 on the squared loss: its penalty, its epochs, and the least-squares refit.

Everything is on the correlation scale: the features and the target have unit second moments.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from latentgraph.regression import stepwise
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Ball, Settings
from latentgraph.solvers.reason.squared_losses import LeastSquares

_STEPS_PER_EPOCH = 16
#: The usual over-relaxation of ADMM (Boyd and others, 2011).
_RELAXATION = 1.6
#: With a numeric alpha, epochs stop when no coefficient moves by more than the tolerance. rho is
#: the root of the Gram matrix's least eigenvalue, or of the floor given here.
_MOST_EPOCHS, _TOLERANCE, _EIGENVALUE_FLOOR = 500, 1e-9, 1e-3
#: The same for the automatic penalty, which only has to find a support for the refit. Its tolerance
#: is a share of the penalty, and its floor is higher, since a small rho is slow to find a support.
_MOST_AUTO_EPOCHS, _AUTO_TOLERANCE, _AUTO_EIGENVALUE_FLOOR = 12, 0.1, 0.05
#: The false discovery rate of the automatic penalty. Below 1, pure noise keeps a small support.
_FALSE_DISCOVERY_RATE = 0.6
#: The threshold counts this many discoveries beyond the support, so that an empty one can grow.
_EXTRA_DISCOVERIES = 8
#: The penalty falls to a quarter on a coefficient that is this many times the penalty. If it fell
#: sooner, features that entered by chance would stay.
_LARGE_COEFFICIENT = 8
#: The refit starts from at most this many features for each row, to leave degrees of freedom.
_MOST_FEATURES_PER_ROW = 0.9


@dataclass(frozen=True)
class LassoProblem:
    """The loss on the working set, and what determines its penalty."""

    loss: LeastSquares
    n_samples: int
    #: For each feature, its effective sample size as a share of ``n_samples``.
    row_shares: np.ndarray
    #: The number of all features, in the working set or not.
    n_features: int
    #: The most features that can have a coefficient.
    max_support: int
    #: Each feature's l1 weight, or None for the automatic penalty.
    penalty: np.ndarray | None

    def noise_variance(self, coef: np.ndarray) -> float:
        """Return the residual variance, corrected for the degrees of freedom of ``coef``."""
        freedom = max(self.n_samples - int(np.count_nonzero(coef)) - 1, 1)
        return max(self.loss.mean_squared_error(coef) * self.n_samples / freedom, stepwise.ROUNDING)

    def gradient_threshold(self, coef: np.ndarray) -> float:
        """Return the Benjamini-Hochberg threshold for a gradient. It falls as the support grows."""
        # Features that enter by chance must not take more than a third of the places, or rows.
        most = min(self.max_support, self.n_samples, self.n_features) / 3
        n_false = min(_FALSE_DISCOVERY_RATE * (np.count_nonzero(coef) + _EXTRA_DISCOVERIES), most)
        standard_error = np.sqrt(self.noise_variance(coef) / self.n_samples)
        return float(-ndtri(n_false / (2 * self.n_features)) * standard_error)

    def automatic_penalty(self, coef: np.ndarray) -> np.ndarray:
        """Return l1 weights in proportion to each gradient's standard error.

        They are lighter on large coefficients, as in the reweighted lasso, to lessen its bias.
        """
        support = np.flatnonzero(coef)
        # Both floors keep some penalty on a feature that the support all but determines.
        free_share = max(1 - len(support) / self.n_samples, 0.1)
        variances = stepwise.partial_variances(self.loss.moments[:-1, :-1], support) / free_share
        weights = self.gradient_threshold(coef) * np.sqrt(variances.clip(0.01, 1) / self.row_shares)
        return weights / (1 + np.abs(coef) / (_LARGE_COEFFICIENT * weights)) ** 2


@dataclass(frozen=True)
class Iterate:
    """REASON 1's state on a working set."""

    features: np.ndarray = field(default_factory=lambda: np.arange(0))
    #: What turns each coefficient from the correlation scale into the data's units.
    units: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: The ADMM variables. A coefficient is seldom above 1, and the radius grows if it must.
    engine: reason1.State = field(default_factory=lambda: reason1.init(np.empty(0), radius=1.0))

    def moved_to(self, features: np.ndarray, units: np.ndarray) -> "Iterate":
        """Return the same iterate on another working set and scale, with zeros for new features."""
        _, old, new = np.intersect1d(self.features, features, return_indices=True)
        state, ratio = self.engine, self.units[old] / units[new]
        theta, sparse, dual = np.zeros((3, len(features)))
        theta[new], sparse[new] = state.theta[old] * ratio, state.sparse[old] * ratio
        dual[new] = state.dual[old] / ratio
        ball = Ball(theta, state.ball.radius)
        return Iterate(features, units, reason1.State(theta, sparse, dual, ball))


def solve(problem: LassoProblem, state: reason1.State) -> tuple[reason1.State, bool]:
    """Run epochs until the coefficients stop moving. Return the state and whether it converged.

    The automatic penalty always counts as converged, since only its support is used.
    """
    is_auto = problem.penalty is None
    floor = _AUTO_EIGENVALUE_FLOOR if is_auto else _EIGENVALUE_FLOOR
    rho = float(np.sqrt(np.clip(problem.loss.spectrum[0].min(initial=1), floor, 1)))
    settings = Settings(rho=rho, linear=False, relaxation=_RELAXATION, adaptive=True, restart=False)
    for _ in range(_MOST_AUTO_EPOCHS if is_auto else _MOST_EPOCHS):
        before = state.sparse
        penalty = problem.automatic_penalty(before) if problem.penalty is None else problem.penalty
        for _ in range(_STEPS_PER_EPOCH):
            state = reason1.step(settings, state, problem.loss, penalty)
        state = reason1.next_epoch(settings, state)
        state = replace(state, ball=Ball(state.ball.center, max(state.ball.radius, _TOLERANCE)))
        change = (np.abs(state.sparse - before) + np.abs(state.primal_residual)).max(initial=0)
        tol = _AUTO_TOLERANCE * problem.gradient_threshold(state.sparse) if is_auto else _TOLERANCE
        if change <= tol:
            return state, True
    return state, is_auto


def refit(problem: LassoProblem, coef: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficients of the features that chance does not explain.

    The l1 penalty lets some features in by chance, and keeps out one that is much like those
    already in. So two rounds of forward and backward steps first correct the support of ``coef``.
    """
    moments, n, shares = problem.loss.moments, problem.n_samples, problem.row_shares
    # Half the extended BIC's cost of a feature: lenient, since F-tests have the last word.
    threshold = np.log(problem.n_features) + np.log(n) / 2
    most = min(np.count_nonzero(coef), max(int(_MOST_FEATURES_PER_ROW * n) - 2, 1))
    kept = np.argsort(-np.abs(coef), kind="stable")[:most]
    for _ in range(2):
        kept = stepwise.with_forward_steps(moments, n * shares, kept, threshold)
        kept, gains = stepwise.backward_ranking(moments, shares, kept)
        kept = kept[: stepwise.n_significant(gains, n, problem.n_features)][: problem.max_support]
    result = np.zeros_like(coef)
    result[kept] = np.linalg.lstsq(moments[np.ix_(kept, kept)], moments[-1, kept])[0]
    return result
