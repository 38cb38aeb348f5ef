"""A solution converted to the data's units, and the Gaussian distribution that it describes."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from latentgraph import graph
from latentgraph._utils.linalg import log_det, mirror_upper
from latentgraph._utils.notices import Notice, silenced
from latentgraph.inference.sources import allowed_edges
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.missing import complete
from latentgraph.preprocessing.panel import Panel
from latentgraph.problem import Choice, Edges, Problem, Solution
from latentgraph.solvers.low_rank import loadings_of
from latentgraph.solvers.rotation import orthogonal_loadings, rotate

if TYPE_CHECKING:
    from latentgraph.estimators.exact import SparseGGM


@dataclass(frozen=True)
class Estimate:
    """Everything that a model's results derive from. Each matrix is computed on first use."""

    problem: Problem
    choice: Choice
    adjusted: Adjusted
    notices: tuple[Notice, ...]

    @property
    def location(self) -> np.ndarray:
        """Each variable's mean, in the data's units."""
        return self.adjusted.units[0]

    @property
    def scale(self) -> np.ndarray:
        """The standard deviations that lead from the correlation scale to the data's units."""
        return self.adjusted.scale

    @property
    def relative_scale(self) -> np.ndarray:
        """``scale``, as a share of each variable's standard deviation before regression."""
        deviation = self.adjusted.units[1]
        return self.scale / np.where(deviation > 0, deviation, 1.0)

    @property
    def solution(self) -> Solution:
        """The solver's result, on the correlation scale."""
        return self.choice.solution

    @cached_property
    def edges(self) -> Edges:
        """The graph's edges: the solution's nonzero entries, as far as ``sources`` allows them."""
        return allowed_edges(self.problem, self.solution)

    @cached_property
    def sparse(self) -> np.ndarray:
        """The sparse part of the precision matrix, as a dense array in the data's units."""
        stored, scale = self.solution.stored, self.scale
        if isinstance(stored, np.ndarray):
            return stored / np.outer(scale, scale)
        entries, matrix = stored.tocoo(), np.zeros(stored.shape)
        matrix[entries.row, entries.col] = entries.data / (scale[entries.row] * scale[entries.col])
        return matrix

    @cached_property
    def low_rank(self) -> np.ndarray:
        """The low-rank part of the precision matrix, in the data's units."""
        factors = self.solution.factors / self.scale[:, None]
        low_rank = factors @ factors.T
        mirror_upper(low_rank)
        return low_rank

    @cached_property
    def precision(self) -> np.ndarray:
        return self.sparse - self.low_rank if self.solution.rank else self.sparse

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.solution.covariance * np.outer(self.scale, self.scale)

    @cached_property
    def partial_correlation(self) -> np.ndarray:
        return graph.partial_correlation_matrix(self.edges, self.solution.diagonal)

    @cached_property
    def edge_statistics(self) -> dict[str, np.ndarray]:
        """The tests of ``edges``, with intervals at the default confidence level."""
        from latentgraph.inference.edge_tests import selected_edge_statistics

        return selected_edge_statistics(self.problem, self.solution, self.edges)

    @cached_property
    def lagged_statistics(self) -> dict[str, np.ndarray]:
        """The coefficients and tests of all lagged effects."""
        from latentgraph.inference.lagged_edges import lagged_statistics

        return lagged_statistics(self.adjusted, self.problem.allows)

    @cached_property
    def between(self) -> "SparseGGM":
        """The model of the subjects' means, with the same treatment of outliers and shapes."""
        from latentgraph.estimators.exact import SparseGGM

        assert isinstance(self.adjusted, Panel)
        settings = self.adjusted.summary.settings
        model = SparseGGM(robust=settings.robust, copula=settings.copula, missing=settings.missing)
        means = self.adjusted.subjects.table_of_means()
        if settings.prepare == "clr":  # the means of log-ratios lack a level too
            model, means = model.set_params(prepare="clr"), means.apply(np.exp)
        with silenced():  # its notices are its own
            return model.fit(means)

    @cached_property
    def loadings(self) -> np.ndarray:
        """The varimax loadings on the correlation scale: largest factor first, mainly positive."""
        if not self.solution.rank:
            return self.solution.factors
        return orthogonal_loadings(loadings_of(self.solution.factors, self.solution.covariance))

    def rotated(self, method: str = "oblimin") -> tuple[np.ndarray, np.ndarray]:
        """The standardised loadings after a rotation, and the factors' correlations."""
        if not self.solution.rank:
            return rotate(self.loadings, method)
        return rotate(self.loadings / np.sqrt(self.solution.covariance.diagonal())[:, None], method)

    def without_outlying_cells(self, standard: np.ndarray) -> np.ndarray:
        """Standardised rows, with NaN in the cells that a robust fit takes for outliers."""
        if (outliers := self.adjusted.summary.outliers) is None:
            return standard
        unit = self.relative_scale * self.adjusted.deviations[: self.adjusted.p]
        wild = outliers.wild_cells(standard * unit, 0.0, unit, lasting=1.0)
        return standard if wild is None else np.where(wild, np.nan, standard)

    def completed(self, rows: np.ndarray, *, keep_outliers: bool = False) -> np.ndarray:
        """Standardise rows, and replace each missing value by its mean given the rest of its row.

        A robust model treats outlying cells as missing, unless ``keep_outliers`` is set. Log-ratios
        get their likeliest level.
        """
        standard = (rows - self.location) / self.scale
        standard = standard if keep_outliers else self.without_outlying_cells(standard)
        filled = self._filled(standard)
        if self.adjusted.log_ratios is None:
            return filled
        directions, weights = self._level_directions(np.isnan(standard))
        levels = ratio((weights * filled).sum(axis=1), (weights * directions).sum(axis=1))
        return filled - levels[:, None] * directions

    def _filled(self, standard: np.ndarray) -> np.ndarray:
        """Standardised rows, with each missing value replaced by its conditional mean."""
        if not np.isnan(standard).any():
            return standard
        return complete(standard, self.solution.precision, np.zeros(len(standard))).rows

    def _level_directions(self, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of log-ratios, the direction b in which its level moves it, and ``K b``."""
        assert self.adjusted.log_ratios is not None
        direction = self.adjusted.log_ratios.nonzero_shares * self.adjusted.varies / self.scale
        directions = self._filled(np.where(missing, np.nan, direction))
        return directions, directions @ self.solution.precision

    def mahalanobis(self, rows: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of the observed part of each row.

        That equals the distance of the whole row with conditional means for its missing values.
        """
        standard = self.completed(rows, keep_outliers=True)
        return np.einsum("ij,ij->i", standard @ self.solution.precision, standard)

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """The log density of the observed part of each row.

        For the precision K, the observed columns have a covariance whose log-determinant is
        ``log det K[missing, missing] - log det K``.
        """
        precision, missing = self.solution.precision, np.isnan(rows)
        constant = ~missing @ (np.log(2 * np.pi) + 2 * np.log(self.scale)) - log_det(precision)
        by_pattern: dict[bytes, float] = {}
        for row in np.flatnonzero(missing.any(axis=1)):
            if (pattern := missing[row].tobytes()) not in by_pattern:
                by_pattern[pattern] = log_det(precision[np.ix_(missing[row], missing[row])])
            constant[row] += by_pattern[pattern]
        if self.adjusted.log_ratios is not None:  # the level is integrated out
            level_precision = np.einsum("ij,ij->i", *self._level_directions(missing))
            constant += np.log(np.where(level_precision > 0, level_precision / (2 * np.pi), 1))
        return -0.5 * (constant + self.mahalanobis(rows))
