"""Which changes of a graph are worth announcing.

An edge near the penalty's threshold comes and goes with every few rows. So the announcements have
hysteresis: an edge appears at a small q-value, and vanishes only at a large p-value.
"""

from collections.abc import Hashable
from typing import Any

from latentgraph.fitted import FittedGraph, FittedLatentGraph
from latentgraph.graph import edge_records

Pair = tuple[Hashable, Hashable]

#: The q-value at which an edge appears, unless the user gives one.
_APPEARING_Q = 0.01
#: The p-value above which an edge that has left the model vanishes.
_VANISHING_P = 0.1
#: After this many half-lives outside the model, an edge vanishes whatever its p-value.
_MOST_ABSENT_HALF_LIVES = 8


class AnnouncedGraph:
    """The graph as it has been announced. ``saved`` is what ``state()`` gave in an earlier run."""

    def __init__(self, saved: dict[str, Any] | None, fdr: float | None) -> None:
        saved = saved or {"edges": [], "rank": None, "next_rank": None}
        #: For each edge, the row count at which the model last had it.
        self.edges: dict[Pair, int] = {(a, b): seen for a, b, seen in saved["edges"]}
        self.rank, self._next_rank = saved["rank"], saved["next_rank"]
        self._fdr = fdr

    def state(self) -> dict[str, Any]:
        """The record to save, from which a later run carries on."""
        edges = [[*pair, seen] for pair, seen in self.edges.items()]
        return {"edges": edges, "rank": self.rank, "next_rank": self._next_rank}

    def update(self, model: FittedGraph, *, final: bool = False) -> dict[str, Any] | None:
        """Return the event to announce, or None if the model has not changed enough.

        The first call always gives an event. A new rank is announced once two calls in a row have
        seen it, or at once in the ``final`` call.
        """
        n = model.n_samples_seen_
        present = _by_pair(model.edges(fdr=self._fdr))
        self.edges |= dict.fromkeys(self.edges.keys() & present.keys(), n)
        added, removed = [], []
        if present.keys() != self.edges.keys():
            convincing = present if self._fdr else _by_pair(model.edges(fdr=_APPEARING_Q))
            added = [pair for pair in convincing if pair not in self.edges]
            removed = self._vanished(model, [pair for pair in self.edges if pair not in present])
        self.edges |= dict.fromkeys(added, n)
        for pair in removed:
            del self.edges[pair]

        rank, old_rank = model.rank_ if isinstance(model, FittedLatentGraph) else 0, self.rank
        if final or self.rank is None or rank == self._next_rank:
            self.rank = rank
        self._next_rank = rank
        if not added and not removed and self.rank == old_rank:
            return None
        return {
            "n_samples": n,
            "rank": self.rank,
            "n_edges": len(self.edges),
            "added": [present[pair] for pair in added],
            "removed": [{"source": a, "target": b} for a, b in removed],
        }

    def _vanished(self, model: FittedGraph, absent: list[Pair]) -> list[Pair]:
        """Of the announced edges that the model now lacks, those that are to be withdrawn."""
        if not absent:
            return []
        tests = model.edge_tests()
        tests = tests[tests["p_value"] <= _VANISHING_P]
        supported = set(zip(tests["source"], tests["target"], strict=True))
        # A large penalty can keep a significant edge out for good, so a long absence counts too.
        n = model.n_samples_seen_
        halflife = model.n_effective_ if isinstance(model.halflife, str) else model.halflife
        longest = min(n / 2, _MOST_ABSENT_HALF_LIVES * (halflife or n))
        return [pair for pair in absent if pair not in supported or n - self.edges[pair] > longest]


def _by_pair(edges: Any) -> dict[Pair, dict[str, Any]]:
    """The records of a table of edges, keyed by source and target."""
    return {(edge["source"], edge["target"]): edge for edge in edge_records(edges)}
