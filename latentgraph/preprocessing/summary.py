"""All that has been learned from the rows, and how a block of rows adds to it.

The copula, robust weights and EM need an estimate before they can treat a row. They work on blocks
that end at fixed row counts, so that chunks leave no trace. The first block is iterated to a fixed
point. A later one is treated once, under the estimate so far, unless it may hold something that the
estimate cannot know: a new column, a new label, the next stretch of a trend.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentgraph._utils.schema import Record, Schema
from latentgraph.moments import Moments
from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import Sums, merge, ratio, summarise
from latentgraph.preprocessing import robust
from latentgraph.preprocessing.cleaning import Cleaned, clean
from latentgraph.preprocessing.copula import MARGINS, SCORES, Margins, NormalScores
from latentgraph.preprocessing.missing import REFERENCE, Reference
from latentgraph.preprocessing.regression import regress
from latentgraph.preprocessing.robust import OUTLIERS, Outliers
from latentgraph.preprocessing.settings import Settings

#: Iterations end when one moves the estimate by this share of its sampling error, or at this count.
_SETTLED, _MOST_ITERATIONS = 0.1, 100
#: The reference is renewed when this share of the remembered rows is new to it.
_STALE = 0.125
_PARTS: dict[str, Schema[Any]] = {
    "scores": SCORES,
    "margins": MARGINS,
    "reference": REFERENCE,
    "outliers": OUTLIERS,
}


@dataclass(frozen=True)
class Summary:
    settings: Settings
    #: The number of variables. The moments' further columns are regressors.
    p: int
    moments: Moments
    #: For each pair of variables, the weight of the rows in which one of them was filled in.
    filled: np.ndarray | None = None
    scores: NormalScores | None = None
    margins: Margins | None = None
    reference: Reference | None = None
    outliers: Outliers | None = None
    #: The rows that there were when the reference was made.
    referred: int = 0

    @property
    def copies(self) -> int:
        """How often the variables stand in a row: once, and once for each lag."""
        return self.settings.lags + 1

    def with_block(self, raw: np.ndarray, weights: np.ndarray) -> "Summary":
        now, rows, count = self, raw, len(raw)
        decayed, fade = weights * self.moments._decay(count), self.moments._fade(count)
        if self.settings.copula:
            first = raw[weights > 0, : self.p] if self.scores is None else raw[:0]
            scores = self.scores or NormalScores.of(first, robust=self.settings.robust)
            now = replace(now, scores=scores, margins=self.margins or Margins.empty(scores))
            rows = scores.apply(raw, self.copies)
        cleaned = Cleaned(rows, np.ones(count))
        if self.settings.robust or (self.settings.completes and np.isnan(rows[weights > 0]).any()):
            now, cleaned = now._cleaned(rows, decayed, fade)
        if now.margins is not None:
            seen = (
                rows if cleaned.gaps is None else np.where(cleaned.gaps, np.nan, rows[:, : self.p])
            )
            now = replace(
                now, margins=now.margins.extended(raw, seen, decayed * cleaned.factors, fade)
            )
        series = None
        if self.moments._time_series and self.settings.has_regressors:
            series = now._residuals(cleaned, now._sums_with(cleaned, decayed, fade))
        moments = self.moments._extended(
            cleaned.rows, weights * cleaned.factors, series=series, amend=cleaned.amend
        )
        return replace(now, moments=moments, filled=self._filled_with(cleaned, decayed, fade))

    def _cleaned(
        self, rows: np.ndarray, weights: np.ndarray, fade: float
    ) -> tuple["Summary", Cleaned]:
        now = self._renewed(rows, weights)
        reference, outliers = now.reference, now.outliers
        is_first, series = reference is None, rows[:, : self.p * self.copies]
        start = Cleaned(rows, np.ones(len(rows)))
        if outliers is not None:
            if reference is None:
                center, spread, _ = robust.center_and_spread(series[weights > 0])
            else:
                center, spread = (v[: series.shape[1]] for v in (reference.mean, reference.scale))
            if (wild := outliers.wild_cells(series, center, spread)) is not None:
                rows = rows.copy()
                rows[:, : series.shape[1]][wild] = np.nan
        if reference is not None and not now._may_be_new(rows, reference):
            return now, clean(rows, weights, reference, outliers, self.p)
        if outliers is not None:
            start = Cleaned(rows, outliers.first_weights(rows, center, spread))
        cleaned, reference = now._iterated(start, weights, fade, calibrate=is_first)
        outliers = outliers and replace(outliers, level=cleaned.level)
        count = self.moments.n_samples + len(rows)
        return replace(now, reference=reference, outliers=outliers, referred=count), cleaned

    def _renewed(self, rows: np.ndarray, weights: np.ndarray) -> "Summary":
        """With a reference that is not stale, and with what is known of tied columns."""
        n, now = self.moments.n_samples, self
        if n and (
            self.reference is None or n - self.referred > _STALE * self.reference.counts.max()
        ):
            reference = Reference.of(self.moments._sums, self.filled, self.p * self.copies)
            now = replace(now, reference=reference, referred=n)
        if self.settings.robust:
            outliers = self.outliers or Outliers(np.full(self.p, np.inf))
            now = replace(now, outliers=outliers.reviewed(rows, weights > 0))
        return now

    def _may_be_new(self, rows: np.ndarray, reference: Reference) -> bool:
        if self.settings.has_regressors:
            return True
        doubtful = np.flatnonzero((reference.counts < len(rows)) | ~(reference.scale > 0))
        values = rows[:, doubtful]
        informative = (np.abs(values - reference.mean[doubtful]) > 0).sum(axis=0)
        return bool(
            (informative > reference.counts[doubtful] * (reference.scale[doubtful] > 0)).any()
        )

    def _iterated(
        self, start: Cleaned, weights: np.ndarray, fade: float, *, calibrate: bool
    ) -> tuple[Cleaned, Reference]:
        """The block under a reference that includes it."""

        def reference_with(cleaned: Cleaned) -> Reference:
            sums = self._sums_with(cleaned, weights, fade)
            return Reference.of(
                sums, self._filled_with(cleaned, weights, fade), self.p * self.copies
            )

        reference = reference_with(start)
        for _ in range(_MOST_ITERATIONS):
            cleaned = clean(
                start.rows, weights, reference, self.outliers, self.p, calibrate=calibrate
            )
            before, reference = reference, reference_with(cleaned)
            if reference.distance_to(before) ** 2 * reference.counts.max() < _SETTLED**2:
                break
        return cleaned, reference

    def _sums_with(self, cleaned: Cleaned, weights: np.ndarray, fade: float) -> Sums:
        sums = cleaned.amend(summarise(cleaned.rows, weights * cleaned.factors))
        if not self.moments.n_samples:
            return sums
        return merge(self.moments._sums.widened(len(sums.scatter)), sums, fade)

    def _filled_with(self, cleaned: Cleaned, weights: np.ndarray, fade: float) -> np.ndarray | None:
        new = cleaned.filled(weights)
        if self.filled is None:
            return new
        return fade * self.filled + (0 if new is None else new)

    def _residuals(self, cleaned: Cleaned, sums: Sums) -> np.ndarray:
        """What the regressors leave of the block, whose autocorrelation is the one that counts."""
        scale, n = deviations(sums), sums.n_effective
        fit = regress(correlation(sums), scale > 0, self.p, self.settings.lags, n)
        standard = np.nan_to_num(ratio(cleaned.rows - sums.own(sums.mean), scale))
        return np.where(
            np.isnan(cleaned.rows[:, : self.p]), np.nan, standard @ fit.contrasts * scale[: self.p]
        )

    def state(self) -> Record:
        parts = {name: schema.dump(getattr(self, name)) for name, schema in _PARTS.items()}
        return parts | {"filled": self.filled, "referred": self.referred}

    def restored(self, state: Record) -> "Summary":
        parts = {name: state[name] and schema.load(state[name]) for name, schema in _PARTS.items()}
        return replace(self, **parts, filled=state["filled"], referred=state["referred"])
