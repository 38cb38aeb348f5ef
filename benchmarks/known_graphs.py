"""The simulated problems on which automatic choices are judged."""

from dataclasses import dataclass
from itertools import product

import latentgraph as lg

FAMILIES = ("chain", "grid", "random", "hub", "scale_free", "block", "bayesian")
#: The spectral radius, the range of edge weights, and a Bayesian network's coefficients.
STRENGTHS = {
    "strong": (0.95, (0.8, 1.0), (0.5, 0.8)),
    "faint": (0.55, (0.8, 1.0), (0.15, 0.3)),
    "mixed": (0.9, (0.15, 1.0), (0.15, 0.8)),
}


@dataclass(frozen=True)
class Case:
    """A simulated problem: a family of graph, the strength of its edges, and the table's shape."""

    family: str
    strength: str
    p: int
    n: int
    seed: int
    rank: int = 0
    factor_strength: float = 0.25

    def truth(self) -> lg.simulate.Model:
        radius, weights, coefficients = STRENGTHS[self.strength]
        shared = {
            "n_latent": self.rank,
            "factor_strength": self.factor_strength,
            "random_state": self.seed,
        }
        if self.family == "bayesian":
            return lg.simulate.bayesian_network(self.p, coefficient_range=coefficients, **shared)
        return lg.simulate.walk_summable(
            self.family,
            self.p,
            spectral_radius=radius,
            weight_range=weights,
            attractive=self.seed % 3 == 0,
            **shared,
        )


def sparse_cases(seed: int) -> list[Case]:
    """Every family and strength at three widths, with n / p cycling; then three wide cases."""
    ratios = {10: (3, 10, 30, 100), 40: (1, 3, 10, 100), 100: (0.5, 1, 3, 10)}
    shapes = [
        (family, strength, p, int(p * ratios[p][(seed + a + b + c) % 4]))
        for (a, family), (b, strength), (c, p) in product(
            *map(enumerate, (FAMILIES, STRENGTHS, ratios))
        )
    ]
    wide = zip(STRENGTHS, (250, 1000, 500), strict=True)
    shapes += [(FAMILIES[(seed + 2 * k) % 7], s, 500, n) for k, (s, n) in enumerate(wide)]
    return [Case(*shape, seed=1000 * seed + k + k // 9) for k, shape in enumerate(shapes)]


def latent_cases(seed: int, factor_strength: float = 0.25) -> list[Case]:
    """Strong edges beneath 0 to 5 factors, with at least five rows for each column."""
    sizes = [(30, 600), (50, 250), (50, 2500), (100, 500), (100, 2000), (200, 1000)]
    shapes = product(FAMILIES, sizes, (0, 1, 2, 5))
    return [
        Case(family, "strong", p, n, 1000 * seed + k, min(rank, p // 10), factor_strength)
        for k, (family, (p, n), rank) in enumerate(shapes)
    ]
