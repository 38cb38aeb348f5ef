"""Which features of a wide regression are in play, in memory linear in their number.

The features in play keep exact second moments; all the others keep a few tallies for an epoch. The
most promising become candidates, and keep exact moments through the next epoch. A candidate that
those fresh rows confirm comes into play, and the moments then restart from that epoch, since
earlier rows lack the newcomer. Epochs grow, so a restart keeps a third of all rows or more.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import Sums, merge, summarise
from latentgraph.regression.feature_sums import Tallies
from latentgraph.regression.stepwise import forward, jointly_significant

#: Up to this many features, all are in play from the first row.
_ALL_IN_PLAY = 256


@dataclass(frozen=True)
class Review:
    """The features in play with their sums, the target last, and the next epoch's candidates."""

    in_play: np.ndarray
    sums: Sums
    candidates: np.ndarray
    origin: np.ndarray
    #: Whether features that are not in play evidently still matter.
    searching: bool = False


@dataclass(frozen=True)
class Screen:
    """One epoch's view of the features. It is never changed in place."""

    #: The features in play, then the candidates.
    members: np.ndarray
    #: Over the features in play, before this epoch; and over all members, within it.
    earlier: Sums
    recent: Sums
    #: The weights of the features in play and the target in the two probes, a column for each.
    probes: np.ndarray
    tallies: Tallies
    #: Whether they did when this epoch began.
    searching: bool

    @classmethod
    def open(cls, review: Review, *, centered: bool) -> "Screen":
        """Start an epoch that watches the residual of the features in play."""
        members = np.concatenate([review.in_play, review.candidates])
        recent = summarise(np.empty((0, len(members) + 1)), np.empty(0))
        probes, tallies = _probes(review.sums, centered), Tallies.empty(review.origin)
        return cls(members, review.sums, recent, probes, tallies, review.searching)

    def with_rows(self, X: Any, y: np.ndarray, *, centered: bool) -> "Screen":
        table, count = _table(X, y, self.members), len(self.probes) - 1
        recent, tallies = merge(self.recent, summarise(table, np.ones(len(y)))), self.tallies
        if count < X.shape[1]:
            values = table[:, [*range(count), -1]] - centered * self.earlier.mean.T
            tallies = tallies.with_rows(X, *(values @ self.probes).T)
        return replace(self, recent=recent, tallies=tallies)

    def review(self, *, centered: bool, room: int) -> Review:
        """Bring into play the candidates that this epoch's rows confirm."""
        count, n = len(self.probes) - 1, self.recent.totals[0]
        kept, many = np.arange(count), False
        # Just after an epoch has begun, a restart would throw away nearly everything.
        ripe = 2 * n >= self.earlier.totals[0]
        if ripe and count < len(self.members):
            moments = second_moments(self.recent, centered=centered)[0]
            kept = forward(moments, n, kept, 2 * np.log(len(self.members) - count) + 6, room)
            # When many features matter, each is lost among the rest, but together they show.
            if many := jointly_significant(moments, n, kept):
                kept = forward(moments, n, kept, 2, room)
        in_play, sums = self.members[kept], self.recent.reordered([*kept, len(self.members)])
        if len(kept) == count:
            sums = merge(self.earlier, sums)
        candidates, evident = self.tallies.candidates(in_play, centered=centered)
        searching = many or evident or (self.searching and not ripe)
        return Review(in_play, sums, candidates, self.tallies.origin, searching)


def first_review(X: Any, y: np.ndarray, *, centered: bool, room: int) -> Review:
    """The review of the first rows, which are held and so can be searched again and again."""
    (n, d), ones = X.shape, np.ones(len(y))
    origin = np.asarray(X.mean(axis=0)).ravel()
    in_play = np.arange(d if d <= _ALL_IN_PLAY else 0)
    while True:
        table = _table(X, y, in_play)
        sums = summarise(table, ones)
        if len(in_play) == d:
            return Review(in_play, sums, in_play[:0], origin)
        probes = (table - centered * sums.mean.T) @ _probes(sums, centered)
        tallies = Tallies.empty(origin).with_rows(X, *probes.T)
        candidates, evident = tallies.candidates(in_play, centered=centered)
        members = np.concatenate([in_play, candidates])
        moments = second_moments(summarise(_table(X, y, members), ones), centered=centered)[0]
        kept = forward(moments, n, np.arange(len(in_play)), 1.5 * np.log(d), room)
        if len(kept) == len(in_play):
            return Review(in_play, sums, candidates, origin, evident)
        in_play = members[kept]


def second_moments(sums: Sums, *, centered: bool) -> tuple[np.ndarray, np.ndarray]:
    """The moments on the correlation scale, and that scale. A constant column is all zeros."""
    scale = deviations(sums, about_zero=not centered)
    moments = correlation(sums, about_zero=not centered)
    np.fill_diagonal(moments, scale > 0)
    return moments, np.where(scale > 0, scale, 1.0)


def _table(X: Any, y: np.ndarray, members: np.ndarray) -> np.ndarray:
    block = X[:, members].toarray() if issparse(X) else X[:, members]
    return np.column_stack([block, y])


def _probes(sums: Sums, centered: bool) -> np.ndarray:
    """The blend weighs all features in play alike, with the signs of what they most share."""
    moments, scale = second_moments(sums, centered=centered)
    coef = np.linalg.lstsq(moments[:-1, :-1], moments[-1, :-1])[0] * scale[-1] / scale[:-1]
    shared = np.linalg.eigh(moments[:-1, :-1])[1][:, -1:].ravel()
    blend = np.where(shared < 0, -1, 1) / scale[:-1]
    return np.column_stack([np.append(-coef, 1.0), np.append(blend, 0.0)])
