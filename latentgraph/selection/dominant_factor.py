"""The notice that one hidden factor would account for many edges of a sparse graph."""

import numpy as np

from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph.problem import Problem, Solution

#: A factor is dominant if it has this share of all the variance.
_DOMINANT_SHARE = 0.2
#: A correlation is beyond chance from this many standard errors on.
_BEYOND_CHANCE = 2
#: The loadings of a dominant factor settle well within this many iterations.
_ITERATIONS = 20


def dominant_factor(problem: Problem, solution: Solution) -> list[Notice]:
    """A notice if a dominant factor explains more of the edges than it has loadings.

    It explains an edge if that pair has no correlation beyond chance once the factor is taken out.
    An observed hub does not pass, since it has fewer edges than there are columns.
    """
    p, (first, second, _) = problem.n_features, solution.edges
    # No eigenvalue exceeds 1 plus the Frobenius norm of the correlations off the diagonal.
    bound = 1 + np.sqrt(max(np.vdot(problem.correlation, problem.correlation) - p, 0))
    if len(first) <= p or bound < _DOMINANT_SHARE * p:
        return []
    loadings = _principal_axis(problem.correlation)
    if (share := np.mean(loadings**2)) < _DOMINANT_SHARE:
        return []
    unique = 1 - loadings**2
    residuals = problem.correlation[first, second] - loadings[first] * loadings[second]
    errors = np.sqrt(unique[first] * unique[second] / problem.n_samples)
    if (n_explained := np.count_nonzero(np.abs(residuals) < _BEYOND_CHANCE * errors)) <= p:
        return []
    text = (
        f"One hidden factor would explain {share:.0%} of the variance and {n_explained:,} of the "
        f"{len(first):,} edges, which a sparse graph puts in its place. For the edges beside it, "
        "use LatentGGM (--latent)."
    )
    return [Notice("dominant_factor", text, category=SelectionWarning)]


def _principal_axis(correlation: np.ndarray) -> np.ndarray:
    """The loadings of one factor, by the power method with communalities on the diagonal."""
    # The most correlated column is a start that no choice of signs makes orthogonal to the factor.
    loadings = correlation[np.einsum("ij,ij->i", correlation, correlation).argmax()]
    for _ in range(_ITERATIONS):
        image = correlation @ loadings - (1 - loadings**2) * loadings
        if not (size := loadings @ image) > 0:
            return np.zeros(len(loadings))
        loadings = np.clip(image / np.sqrt(size), -1, 1)
    return loadings
