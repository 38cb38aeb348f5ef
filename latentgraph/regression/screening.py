"""Which features of a wide regression are in play once rows are no longer held.

The features in play keep exact second moments; all the others keep a few tallies for an epoch. The
most promising become candidates, and keep exact moments through the next epoch, at whose end they
compete with the features in play on those fresh rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentgraph.moments.sums import Sums, merge, summarise
from latentgraph.regression.cohorts import Cohorts, advanced, restricted, width
from latentgraph.regression.feature_sums import Leads, Tallies
from latentgraph.regression.held_rows import columns
from latentgraph.regression.solver import Iterate
from latentgraph.regression.stepwise import solve
from latentgraph.regression.working_set import Fit, Options, search

_FEWEST_CANDIDATES = 128
#: For each feature with a coefficient, this many stay in play: a weak one needs time to show.
_KEPT_PER_ACTIVE, _FEWEST_KEPT = 2.5, 96


@dataclass(frozen=True)
class Review:
    """The fit to the rows so far, and what is known of the features that it leaves out."""

    fit: Fit
    leads: Leads
    origin: np.ndarray
    #: Whether some of those evidently matter.
    searching: bool

    @property
    def seems_complete(self) -> bool:
        """Whether their scores look like chance, both on average and in the upper tail."""
        return not self.searching and abs(self.leads.excess) < 2 and not self.has_weak_features

    @property
    def has_weak_features(self) -> bool:
        """Whether too many of them score high, on fewer rows than there are features."""
        is_wide = self.fit.pooled.n_samples < self.fit.options.n_features
        return is_wide and self.leads.tail_excess > 3


@dataclass(frozen=True)
class Screen:
    """One epoch's view of the features. It is never changed in place."""

    #: The features in play, then the candidates.
    members: np.ndarray
    #: Over the features in play, before this epoch; and over all members, within it.
    earlier: Cohorts
    recent: Sums
    #: The weights of the features in play and the target in the two probes, a column for each,
    #: and the point from which they are measured.
    probes: np.ndarray
    center: np.ndarray
    tallies: Tallies
    #: Whether features that are not in play evidently mattered when this epoch began.
    searching: bool

    @classmethod
    def open(cls, review: Review) -> "Screen":
        """Start an epoch that watches the residual of the features in play."""
        fit = review.fit
        wanted = max(int(_KEPT_PER_ACTIVE * fit.n_active), _FEWEST_KEPT)
        kept = fit.strongest(len(fit.features) if fit.options.narrow else wanted)
        in_play = fit.features[kept]
        candidates = review.leads.candidates(max(_FEWEST_CANDIDATES, len(kept) // 2))
        members = np.concatenate([in_play, candidates[~np.isin(candidates, in_play)]])
        return cls(
            members=members,
            earlier=restricted(fit.cohorts, kept),
            recent=summarise(np.empty((0, len(members) + 1)), np.empty(0)),
            probes=_probes(fit, kept),
            center=fit.pooled.mean[[*kept, -1]],
            tallies=Tallies.empty(review.origin),
            searching=review.searching or review.has_weak_features,
        )

    def with_rows(self, X: Any, y: np.ndarray) -> "Screen":
        table, count = columns(X, y, self.members), len(self.probes) - 1
        recent, tallies = merge(self.recent, summarise(table, np.ones(len(y)))), self.tallies
        if count < X.shape[1]:
            values = table[:, [*range(count), -1]] - self.center
            tallies = tallies.with_rows(X, *(values @ self.probes).T)
        return replace(self, recent=recent, tallies=tallies)

    def review(self, options: Options, start: Iterate) -> Review:
        """Fit the features in play, and the candidates too once this epoch has the rows."""
        cohorts = advanced(self.earlier, self.recent)
        members = self.members[: width(cohorts[-1])]
        fit = Fit.of(options, members, cohorts, start).within_room()
        leads = self.tallies.leads(fit.features, centered=options.centered)
        is_young = 3 * self.recent.totals[0] < self.earlier[0].totals[0]
        older = np.where(np.isin(fit.features, members[len(self.probes) - 1 :]), 0, fit.coef)
        error, error_before = map(fit.task.loss.mean_squared_error, (fit.coef, older))
        # Where the candidates have explained much, there are likely to be more.
        searching = leads.evident or error < 0.8 * error_before or (self.searching and is_young)
        if options.alpha is not None:  # a feature can matter and still not be worth its penalty
            searching = searching and (older != fit.coef).any()
        return Review(fit, leads, self.tallies.origin, bool(searching))


def review_rows(options: Options, X: Any, y: np.ndarray, start: Iterate) -> Review:
    """The review of rows that are held."""
    fit = search(options, X, y, start).within_room()
    used = np.flatnonzero(fit.coef)
    values = columns(X, y, fit.features[used]) - fit.pooled.mean[[*used, -1]]
    tallies = Tallies.about_mean(X).with_rows(X, *(values @ _probes(fit, used)).T)
    leads = tallies.leads(fit.features[used], centered=options.centered)
    return Review(fit, leads, tallies.origin, leads.evident)


def _probes(fit: Fit, kept: np.ndarray) -> np.ndarray:
    """The blend weighs the kept features alike, with the signs of what they most share."""
    moments, scale = fit.pooled.moments, fit.pooled.scale
    gram = moments[np.ix_(kept, kept)]
    coef = solve(gram, moments[-1, kept]) * fit.iterate.units[kept]
    shared = np.linalg.eigh(gram)[1][:, -1:].ravel()
    blend = np.where(shared < 0, -1, 1) / scale[kept]
    return np.column_stack([np.append(-coef, 1.0), np.append(blend, 0.0)])
