"""How many hidden factors: draft a graph for several ranks, and compare them by an extended BIC."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import betaln

from latentgraph._utils.linalg import log_det
from latentgraph._utils.sampling import marchenko_pastur_edge
from latentgraph.problem import Problem, Solution
from latentgraph.selection.path import solve
from latentgraph.selection.support import Draft, draft_graph, refit, separate
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import spectrum

_MOST_FACTORS = 100


def largest_rank(problem: Problem) -> int:
    """The end of the search: a factor needs three columns, and five rows, to be told apart."""
    p = problem.n_features
    return int(min(p // 3 if p > 3 else 0, problem.n_samples // 5, _MOST_FACTORS))


def compare_ranks(problem: Problem, tick: Callable[[], object]) -> list[tuple[Draft, float]]:
    """A draft and its criterion for each plausible rank, best first."""
    limit = largest_rank(problem)
    if not limit:
        return [(draft_graph(problem, 0), 0.0)]
    start, first = _first_guess(problem, limit, tick)
    scored = [_judge(problem, draft_graph(problem, first, start=start))]
    # A rise of several factors' charges is not one that the ranks beyond it will make up.
    steep = TUNING.steep_rise * problem.n_features * _full_price(problem)
    lowest = first if _indispensable(problem, scored[0][0]) else 0
    for ranks, patience in [
        (range(first - 1, lowest - 1, -1), TUNING.patience_down),
        (range(first + 1, limit + 1), 1),
    ]:
        setbacks = 0
        for rank in ranks:
            least = min(criterion for _, criterion in scored)
            scored.append(_judge(problem, draft_graph(problem, rank, start=start)))
            tick()
            rise = scored[-1][1] - least
            setbacks = setbacks + 1 + (rise > steep) if rise >= 0 else 0
            if setbacks >= patience:
                break
    if plain := _factor_analysis(problem, limit, min(criterion for _, criterion in scored)):
        scored.append(_judge(problem, draft_graph(problem, plain.rank, start=plain)))
    # A spare factor can help the edges out of a local optimum. Try those edges without it.
    best, least = min(scored, key=lambda entry: entry[1])
    close = {draft.rank: draft for draft, value in scored if value < least + steep / 2}
    for rank in (best.rank - 1, best.rank):
        if rank > 0 and rank in close and (richer := close.get(rank + 1)):
            fewer = replace(richer, factors=richer.factors[:, :rank])
            scored.append(_judge(problem, refit(problem, fewer)))
            if rank < best.rank:
                scored.append(_judge(problem, draft_graph(problem, rank, start=richer.as_start())))
    scored.sort(key=lambda entry: entry[1])
    best_of_rank = {draft.rank: draft for draft, _ in reversed(scored)}
    return [entry for entry in scored if best_of_rank[entry[0].rank] is entry[0]]


def _first_guess(problem: Problem, limit: int, tick: Callable[[], object]) -> tuple[Solution, int]:
    """A start with room for every factor that might pay, and the best rank for its sparse part."""
    most = min(TUNING.first_rank, limit)
    while True:
        start = separate(problem, most)
        tick()
        excess = _excess(problem, start.sparse, most)
        gains = problem.n_samples * (excess - np.log1p(excess))
        least_charge = _clear_prices(problem, excess[-1]) * (problem.n_features - most)
        if (
            most == limit
            or gains[-1] < least_charge
            or excess[-1] < TUNING.clear_ratio * _noise(problem)
        ):
            break
        most = min(2 * most, limit)
    savings = [gains[:rank].sum() - _charge(problem, excess, rank) for rank in range(most + 1)]
    return start, int(np.argmax(savings))


def _judge(problem: Problem, draft: Draft) -> tuple[Draft, float]:
    """Charge a draft's deviance for each edge and each loading."""
    p, n = problem.n_features, problem.n_samples
    draft = draft if draft.rank else refit(problem, draft)
    fit = draft.as_start()
    # The log of the number of graphs of this size. It stops at its peak, or full graphs look cheap.
    n_pairs = p * (p - 1) // 2
    size = min(draft.n_edges, n_pairs // 2)
    graphs = -betaln(n_pairs - size + 1, size + 1) - np.log(n_pairs + 1)
    price = np.log(n) + 2 * graphs / max(draft.n_edges, 1)
    # A faint edge pays only what it gains, so a lenient threshold does not count against a rank.
    return draft, _deviance_and_factors(problem, fit) + float(
        np.minimum(draft.scores**2, price).sum()
    )


def _deviance_and_factors(problem: Problem, fit: Solution) -> float:
    precision = fit.precision
    misfit = float(np.vdot(problem.correlation, precision)) - log_det(precision)
    charge = fit.rank and _charge(problem, _excess(problem, fit.sparse, fit.rank), fit.rank)
    # A factor that is mostly one column is a hub, and not hidden. It pays twice.
    copies = np.count_nonzero(
        (fit.factors**2).sum(axis=1) > TUNING.copy_share * fit.sparse.diagonal()
    )
    charge += min(int(copies), fit.rank) * problem.n_features * _full_price(problem)
    return problem.n_samples * misfit + charge


def _factor_analysis(problem: Problem, limit: int, best: float) -> Solution | None:
    """Factors without edges, as a second start, if they come near the best criterion so far.

    The convex start takes a factor that touches only a few columns, as in a questionnaire, for a
    clique. The rank is the number of the correlations' eigenvalues that are clearly above 1.
    """
    p, n = problem.n_features, problem.n_samples
    if p >= TUNING.wide:
        return None
    rank = int(np.count_nonzero(np.linalg.eigvalsh(problem.correlation) > 1 + _noise(problem) / 2))
    if not 2 <= rank <= limit:
        return None
    fit = solve(problem, np.inf, rank=rank, mu=None, tol=p / n, max_iter=10)
    near = _deviance_and_factors(problem, fit) < best + rank * p * _full_price(problem)
    return fit if near else None


def _indispensable(problem: Problem, draft: Draft) -> bool:
    """Whether a wide problem can be spared its lower ranks, whose dense graphs are slow to fit.

    So it is if the weakest factor stands clear, repays its charge many times, and is spread over
    so many columns that edges in its place would cost more than it does.
    """
    p, sparse = problem.n_features, draft.sparse.toarray()
    if p < TUNING.wide or not draft.rank:
        return False
    weakest, following = _excess(problem, sparse, draft.rank)[-2:]
    shares = draft.factors[:, -1] ** 2 / sparse.diagonal()
    return bool(
        weakest > 2 * TUNING.clear_ratio * max(following, _noise(problem))
        and problem.n_samples * (weakest - np.log1p(weakest)) > 3 * p * _full_price(problem)
        and shares.sum() ** 2 > (shares**2).sum() * p / 4
    )


def _excess(problem: Problem, sparse: np.ndarray, rank: int) -> np.ndarray:
    """How far the first ``rank + 1`` eigenvalues of ``sparse @ correlation`` exceed 1."""
    found = spectrum(problem.correlation, sparse, rank + 1)
    assert found is not None
    return np.pad(found.values - 1, (0, rank + 1 - len(found.values)))


def _charge(problem: Problem, excess: np.ndarray, rank: int) -> float:
    """What the first ``rank`` factors cost.

    Real data have no end of weak factors, so a loading costs the BIC's full log n, unless the
    factors stand clear of what follows them.
    """
    prices = np.full(rank, _full_price(problem))
    if rank and excess[rank - 1] > TUNING.clear_ratio * max(excess[rank], _noise(problem)):
        prices = _clear_prices(problem, excess[:rank])
    return float(prices @ (problem.n_features - np.arange(rank)))


def _full_price(problem: Problem) -> float:
    """log n, but more than noise gains for each loading even when there are very few rows."""
    return max(float(np.log(problem.n_samples)), TUNING.least_full_price)


def _clear_prices(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """A loading's charge under a normal prior as wide as that factor's loadings are."""
    prices = 1 + np.log1p(problem.n_samples / problem.n_features * excess)
    return np.clip(prices, TUNING.least_clear_price, _full_price(problem))


def _noise(problem: Problem) -> float:
    """How far above 1 sampling error alone takes the largest eigenvalue."""
    return marchenko_pastur_edge(problem.n_features, problem.n_samples) - 1
