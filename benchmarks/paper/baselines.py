"""The methods that the paper compares with, and REASON 1 exactly as it prints it.

The regression methods take a row a step and have ``partial_fit`` and ``coef_``.
"""

import numba
import numpy as np
from scipy.sparse.linalg import svds

from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Settings, theory_rho

#: The paper's epoch length.
EPOCH = 2000


class StochasticADMM:
    """Ouyang, He, Tran and Gray (2013): linearised ADMM with a falling step, averaged."""

    def __init__(self, d: int, *, step: float, penalty: float, rho: float = 1.0) -> None:
        self.settings, self.count = (step, penalty, rho), 0
        self.state = np.zeros((4, d))

    def partial_fit(self, X: np.ndarray, y: np.ndarray) -> None:
        _admm_rows(X, y, self.state, self.count, *self.settings)
        self.count += len(y)

    @property
    def coef_(self) -> np.ndarray:
        return self.state[3]


@numba.njit(fastmath=True)
def _admm_rows(X, y, state, count, step, penalty, rho):
    """Take a step of stochastic ADMM for each row, updating ``state`` in place."""
    theta, sparse, dual, average = state[0], state[1], state[2], state[3]
    for i in range(len(y)):
        k = count + i + 1
        # The step falls as 1 / sqrt(k) once there are more rows than features; before that it is
        # as large as one row allows. Later iterates weigh more in the average.
        pull = np.sqrt(len(theta) * max(k, len(theta))) / step
        error, share = (X[i] * theta).sum() - y[i], 2 / (k + 1)
        for j in range(len(theta)):
            theta[j] = (pull * theta[j] - error * X[i, j] + dual[j] + rho * sparse[j]) / (
                pull + rho
            )
            value = theta[j] - dual[j] / rho
            sparse[j] = value - min(max(value, -penalty / rho), penalty / rho)
            dual[j] -= rho * (theta[j] - sparse[j])
            average[j] += share * (sparse[j] - average[j])


class RADAR:
    """Agarwal, Negahban and Wainwright (2012): epochs of dual averaging in a shrinking lp ball.

    The step and the penalty are given relative to the radius, whose square halves each epoch.
    """

    def __init__(self, d: int, radius: float, *, step: float, penalty: float, epoch: int) -> None:
        self.radius, self.step, self.penalty, self.epoch = radius, step, penalty, epoch
        self.coef_, self.count = np.zeros(d), 0
        self.state = np.zeros((3, d))

    def partial_fit(self, X: np.ndarray, y: np.ndarray) -> None:
        while len(y):
            take = min(self.epoch - self.count, len(y))
            sizes = self.radius, self.step / self.radius**2, self.penalty * self.radius
            _radar_rows(X[:take], y[:take], self.state, self.coef_, self.count, *sizes)
            X, y, self.count = X[take:], y[take:], self.count + take
            if self.count == self.epoch:
                self.coef_, self.count = self.state[2] / self.epoch, 0
                self.state = np.array([self.coef_, 0 * self.coef_, 0 * self.coef_])
                self.radius /= np.sqrt(2)


@numba.njit(fastmath=True)
def _radar_rows(X, y, state, center, count, radius, step, penalty):
    """Take a step of dual averaging for each row, updating ``state`` in place."""
    theta, gradients, total = state[0], state[1], state[2]
    d = len(theta)
    # The dual exponent q is near 2 log d. One more than a power of two makes its powers squarings.
    squarings = max(round(np.log2(2 * np.log(d))), 1)
    q, powers = 2.0**squarings + 1, np.empty(d)
    for i in range(len(y)):
        error, largest = (X[i] * theta).sum() - y[i], 1e-300
        for j in range(d):
            gradients[j] += error * X[i, j] + penalty * np.sign(theta[j])
            largest = max(largest, abs(gradients[j]))
        for j in range(d):
            powers[j] = gradients[j] / largest
        for _ in range(squarings):
            for j in range(d):
                powers[j] *= powers[j]
        norm = 1e-300
        for j in range(d):
            norm += powers[j] * abs(gradients[j]) / largest
        norm **= 1 / q
        reach = min(step / np.sqrt(count + i + 1) / (q - 1) * radius * largest * norm, 1.0)
        length = radius * reach / norm ** (q - 1)
        for j in range(d):
            theta[j] = center[j] - length * np.sign(gradients[j]) * powers[j]
            total[j] += theta[j]


class PrintedReason:
    """REASON 1 with the printed settings, on the package's engine. ``scale`` multiplies rho."""

    def __init__(self, d: int, radius: float, *, scale: float, penalty: float) -> None:
        self.state, self.scale, self.penalty = reason1.init(np.zeros(d), radius), scale, penalty

    def partial_fit(self, X: np.ndarray, y: np.ndarray) -> None:
        for self.row, self.target in zip(X, y, strict=True):
            radius = self.state.ball.radius
            rho = self.scale * theory_rho(EPOCH, len(self.row), radius)
            settings = Settings(rho=rho, rho_x=rho)
            self.state = reason1.step(settings, self.state, self, self.penalty * radius)
            if self.state.n_steps == EPOCH:
                self.state = reason1.next_epoch(settings, self.state)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return (self.row @ point - self.target) * self.row

    def contains(self, point: np.ndarray) -> bool:
        return True

    @property
    def coef_(self) -> np.ndarray:
        return self.state.ball.center


def inexact_alm(observed: np.ndarray, noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Robust PCA by the inexact augmented Lagrangian method of Lin, Chen and Ma (2010).

    It has their constants, and their partial SVDs of a predicted size. It is told the noise and
    stops on reaching it, since from there on it would only fit noise.
    """
    side, weight = min(observed.shape), 1 / np.sqrt(max(observed.shape))
    top = svds(observed, 1, return_singular_vectors=False, rng=0)[0]
    dual = observed / max(top, np.abs(observed).max() / weight)
    enough = max(1e-7 * np.linalg.norm(observed), noise * np.sqrt(observed.size))
    low_rank, mu, guess = np.zeros_like(observed), 1.25 / top, 10
    for _ in range(1000):
        target = observed - low_rank + dual / mu
        sparse = target - np.clip(target, -weight / mu, weight / mu)
        left, values, right = _top_triplets(observed - sparse + dual / mu, guess)
        rank = np.count_nonzero(values > 1 / mu)
        guess = min(rank + 1 if rank < guess else rank + max(round(0.05 * side), 1), side)
        low_rank = left * np.maximum(values - 1 / mu, 0) @ right
        residual = observed - low_rank - sparse
        if np.linalg.norm(residual) <= enough:
            break
        dual, mu = dual + mu * residual, 1.5 * mu
    return sparse, low_rank


def _top_triplets(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading singular triplets: by Lanczos if they are few, and else by a full SVD."""
    if count < 0.15 * min(matrix.shape):
        try:
            return svds(matrix, count, solver="propack", maxiter=min(matrix.shape), rng=0)
        except np.linalg.LinAlgError:  # Lanczos breaks down on equal singular values
            pass
    return np.linalg.svd(matrix, full_matrices=False)
