"""How a wide regression renews its working set once the rows are no longer held.

The working set keeps exact second moments, and every other feature only a few sums for one epoch.
Those with the highest scores become candidates. They keep exact moments through the next epoch, at
whose end they compete with the working set on those fresh rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentgraph.moments.sums import Sums, merge, summarise
from latentgraph.regression.cohorts import Cohorts, n_features, restricted, with_recent_rows
from latentgraph.regression.feature_sums import FeatureScores, FeatureSums
from latentgraph.regression.held_rows import dense_columns
from latentgraph.regression.solver import Iterate
from latentgraph.regression.stepwise import ridge_solve
from latentgraph.regression.working_set import Options, WorkingSetFit, fit_held_rows

_FEWEST_CANDIDATES = 128
#: The working set is this many times the support, since a weak feature needs time to show.
_KEPT_PER_ACTIVE, _FEWEST_KEPT = 2.5, 96
#: If the candidates cut the squared error to this share or less, more are likely to be missing.
_LARGE_FALL = 0.8


@dataclass(frozen=True)
class ScreenedFit:
    """The fit to the rows so far, with the scores of the features that it leaves out."""

    fit: WorkingSetFit
    scores: FeatureScores
    #: A point near each feature's mean, for the next epoch's sums.
    origin: np.ndarray
    #: Whether features that matter are evidently still left out.
    searching: bool

    @property
    def seems_complete(self) -> bool:
        """Whether nothing stands out, and the mean score is within two standard errors of 1."""
        return not self.searching and abs(self.scores.mean_z) < 2 and not self.has_weak_features

    @property
    def has_weak_features(self) -> bool:
        """Whether the rows are fewer than the features, and too many scores are high (z > 3)."""
        return self.fit.problem.n_samples < self.fit.options.n_features and self.scores.tail_z > 3


@dataclass(frozen=True)
class ScreeningEpoch:
    """The sums that one epoch keeps in place of its rows. It is never changed in place."""

    #: The features of the working set, followed by the candidates.
    members: np.ndarray
    #: The sums of the working set before this epoch.
    earlier: Cohorts
    #: The sums of all members within this epoch.
    recent: Sums
    #: Two columns of weights, which turn the working set and the target, less ``center``, into the
    #: residual and the composite of `FeatureSums`.
    contrasts: np.ndarray
    center: np.ndarray
    #: The sums of every feature within this epoch.
    sums: FeatureSums
    #: Whether features that matter seemed to be left out when this epoch began.
    searching: bool

    @classmethod
    def after(cls, screened: ScreenedFit) -> "ScreeningEpoch":
        """Begin an epoch with the strongest features of a fit, and the best of the others."""
        fit = screened.fit
        wanted = max(int(_KEPT_PER_ACTIVE * fit.n_active), _FEWEST_KEPT)
        kept = fit.strongest(len(fit.features) if fit.options.is_narrow else wanted)
        working_set = fit.features[kept]
        candidates = screened.scores.candidates(max(_FEWEST_CANDIDATES, len(kept) // 2))
        members = np.concatenate([working_set, candidates[~np.isin(candidates, working_set)]])
        return cls(
            members=members,
            earlier=restricted(fit.cohorts, kept),
            recent=summarise(np.empty((0, len(members) + 1)), np.empty(0)),
            contrasts=_contrasts(fit, kept),
            center=fit.pooled.mean[[*kept, -1]],
            sums=FeatureSums.empty(screened.origin),
            searching=screened.searching or screened.has_weak_features,
        )

    def with_rows(self, X: Any, y: np.ndarray) -> "ScreeningEpoch":
        """Return the epoch with these rows added to its sums."""
        table, ws_size = dense_columns(X, y, self.members), len(self.contrasts) - 1
        recent, sums = merge(self.recent, summarise(table, np.ones(len(y)))), self.sums
        if ws_size < X.shape[1]:
            values = table[:, [*range(ws_size), -1]] - self.center
            sums = sums.with_rows(X, *(values @ self.contrasts).T)
        return replace(self, recent=recent, sums=sums)

    def screened_fit(self, options: Options, start: Iterate) -> ScreenedFit:
        """Fit the working set, with the candidates too once this epoch has enough rows."""
        cohorts = with_recent_rows(self.earlier, self.recent)
        members = self.members[: n_features(cohorts[-1])]
        fit = WorkingSetFit.of(options, members, cohorts, start).within_max_support()
        scores = self.sums.scores(fit.features, centered=options.centered)
        older = np.where(np.isin(fit.features, members[len(self.contrasts) - 1 :]), 0, fit.coef)
        error, error_before = map(fit.problem.loss.mean_squared_error, (fit.coef, older))
        # Until it has a third as many rows as came before, an epoch cannot overturn their verdict.
        is_undecided = self.searching and 3 * self.recent.totals[0] < self.earlier[0].totals[0]
        searching = scores.show_signal or error < _LARGE_FALL * error_before or is_undecided
        if options.alpha is not None:  # a feature can matter and still not be worth its penalty
            searching = searching and (older != fit.coef).any()
        return ScreenedFit(fit, scores, self.sums.origin, bool(searching))


def screened_fit_of_rows(options: Options, X: Any, y: np.ndarray, start: Iterate) -> ScreenedFit:
    """Fit rows that are in memory, and score the features that the fit leaves out."""
    fit = fit_held_rows(options, X, y, start).within_max_support()
    support = np.flatnonzero(fit.coef)
    values = dense_columns(X, y, fit.features[support]) - fit.pooled.mean[[*support, -1]]
    sums = FeatureSums.of(X, *(values @ _contrasts(fit, support)).T)
    scores = sums.scores(fit.features[support], centered=options.centered)
    return ScreenedFit(fit, scores, sums.origin, scores.show_signal)


def _contrasts(fit: WorkingSetFit, kept: np.ndarray) -> np.ndarray:
    """Return the weights of the kept features and the target in the residual and the composite.

    The residual is that of least squares. The composite adds up the standardised features, each
    with the sign that it has in their first principal component.
    """
    moments, scale = fit.pooled.moments, fit.pooled.scale
    gram = moments[np.ix_(kept, kept)]
    coef = ridge_solve(gram, moments[-1, kept]) * fit.iterate.units[kept]
    component = np.linalg.eigh(gram)[1][:, -1:].ravel()
    composite = np.where(component < 0, -1, 1) / scale[kept]
    return np.column_stack([np.append(-coef, 1.0), np.append(composite, 0.0)])
