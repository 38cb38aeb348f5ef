"""All that has been learned from the rows, and how a block of rows adds to it.

The copula, robust weights and EM need an estimate before they can treat a row. They work on blocks
that end at fixed row counts, so that chunks leave no trace. The first block is iterated to a fixed
point. A later one is treated once, under the estimate so far, unless it may hold something that the
estimate cannot know: a new column, a new label, the next stretch of a trend.
"""

import sys
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from latentgraph._utils.schema import Record, Schema
from latentgraph._utils.threads import in_runs
from latentgraph.moments import Moments
from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import Sums, merge, ratio, summarise
from latentgraph.preprocessing import robust
from latentgraph.preprocessing.cleaning import Cleaned, clean
from latentgraph.preprocessing.copula import MARGINS, SCORES, Margins, NormalScores, Shapes
from latentgraph.preprocessing.missing import REFERENCE, Reference
from latentgraph.preprocessing.regression import regress
from latentgraph.preprocessing.rescaling import rescaled_moments
from latentgraph.preprocessing.robust import OUTLIERS, Outliers
from latentgraph.preprocessing.settings import Settings

#: Iterations end when one moves the estimate by this share of its sampling error, or at this count.
_SETTLED, _MOST_ITERATIONS = 0.03, 100
#: The reference is renewed when this share of the remembered rows is new to it.
_STALE = 0.25
#: Rare events say so little of their latent variable that its lags would drown the other columns
#: in noise. Under this reliability, a model with lags takes their scores as they are.
_LAGGED_RELIABILITY = 0.55
#: With forgetting, the copula's maps are refitted once in this many half-lives. They are fitted to
#: a reservoir of as many rows as come in that time, within these bounds.
_REFIT_HALFLIVES, _RESERVOIR_ROWS = 2, (250, 2000)
#: Given regressors, each slope of a refitted map rests on at least this many rows. The reservoir's
#: oldest rows lie far apart on a wandering series, and say nothing of the slope between them.
_ROWS_PER_SLOPE = 10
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
    #: The rows before the first of these, if this is a later part of the stream.
    skipped: int = 0
    #: For a copula that forgets, a random sample in which rows are replaced as they lose weight.
    reservoir: np.ndarray | None = None

    @property
    def copies(self) -> int:
        """How often the variables stand in a row: once, and once for each lag."""
        return self.settings.lags + 1

    @cached_property
    def shapes(self) -> Shapes | None:
        """The copula's, if any column's scores are not Gaussian."""
        if self.margins is None or self.scores is None:
            return None
        least, n = _LAGGED_RELIABILITY * (self.copies > 1), self.moments._sums.n_effective
        shapes = self.margins.shapes(self.scores.conditional, least, n)
        return shapes if shapes.reliability.min() < 1 else None

    def with_rows(self, rows: np.ndarray, weights: np.ndarray | None) -> "Summary":
        """With rows that need no treatment."""
        return replace(self, moments=self.moments._extended(rows, weights, skipped=self.skipped))

    def with_blocks(self, rows: np.ndarray, weights: np.ndarray | None, size: int) -> "Summary":
        weights = np.ones(len(rows)) if weights is None else weights
        blocks = [
            (rows[at : at + size], weights[at : at + size]) for at in range(0, len(rows), size)
        ]
        now = self
        while blocks:
            count = min(now._independent_blocks(size), len(blocks))
            work = partial(now._with_run, blocks)
            now, blocks = (
                reduce(Summary._followed_by, in_runs(work, count, self.p, count)),
                blocks[count:],
            )
        return now

    def _independent_blocks(self, size: int) -> int:
        """How many of the next blocks learn nothing from each other, and so can go side by side."""
        reference, outliers = self.reference, self.outliers
        if not self.moments.n_samples or self.settings.has_regressors:
            return 1
        if self.settings.halflife and (self.settings.copula or self.settings.robust):
            return 1
        if not self.settings.completes:
            return sys.maxsize
        if reference is None or self._doubtful(size).any() or (outliers and outliers.floor.any()):
            return 1
        return max(int(self._fresh_rows // size) + 1, 1)

    def _with_run(self, blocks: list[tuple[np.ndarray, np.ndarray]], run: slice) -> "Summary":
        now = self
        if run.start:
            before = self.moments.n_samples + run.start * len(blocks[0][0])
            now = replace(
                self,
                moments=self.moments._emptied(),
                filled=None,
                margins=None if self.scores is None else Margins.empty(self.scores),
                referred=self.referred - before,
                skipped=self.skipped + before,
            )
        for block in blocks[run]:
            now = now._with_block(*block)
        return now

    def _followed_by(self, later: "Summary") -> "Summary":
        fade, margins = self.moments._fade(later.moments.n_samples), self.margins
        return replace(
            self,
            moments=self.moments._followed_by(later.moments),
            filled=_faded_sum(self.filled, later.filled, fade),
            margins=margins and later.margins and margins.followed_by(later.margins, fade),
        )

    @property
    def _fresh_rows(self) -> float:
        """How many more rows the reference will serve."""
        if self.reference is None:
            return -1
        return _STALE * self.reference.counts.max() - (self.moments.n_samples - self.referred)

    def _doubtful(self, size: int) -> np.ndarray:
        """The columns of which a block could say more than the reference knows."""
        assert self.reference is not None
        return (self.reference.counts < size) | ~(self.reference.scale > 0)

    def _with_block(self, raw: np.ndarray, weights: np.ndarray) -> "Summary":
        now, rows, count = self, raw, len(raw)
        decayed, fade = weights * self.moments._decay(count), self.moments._fade(count)
        if self.settings.copula:
            scores = self.scores or NormalScores.of(
                raw[weights > 0], self.p, self.copies, robust=self.settings.robust
            )
            now = replace(now, scores=scores, margins=self.margins or Margins.empty(scores))
            if self.settings.halflife and decayed.any():
                now = now._with_current_maps(raw[weights > 0], self._share(decayed, fade), count)
            assert now.scores is not None
            rows = now.scores.apply(raw, self.copies)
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
        moments = now.moments._extended(
            cleaned.rows,
            weights * cleaned.factors,
            skipped=self.skipped,
            series=series,
            amend=cleaned.amend,
        )
        return replace(now, moments=moments, filled=self._filled_with(cleaned, decayed, fade))

    def _share(self, weights: np.ndarray, fade: float) -> float:
        """Return a new block's share of all the weight that is remembered once it is in."""
        earlier = fade * self.moments._sums.totals[0] if self.moments.n_samples else 0.0
        return float(ratio(weights.sum(), earlier + weights.sum()))

    def _with_current_maps(self, rows: np.ndarray, share: float, count: int) -> "Summary":
        """Put a block's rows in the reservoir and, when that is due, fit the maps anew.

        The block has ``count`` rows, of which ``rows`` have weight, and this ``share`` of all the
        weight. The sums of earlier scores are carried over to a new map by a line for each column.
        That changes no correlation, and its error fades with those rows.
        """
        assert self.settings.halflife and self.scores and self.margins
        n, interval = self.moments.n_samples, _REFIT_HALFLIVES * self.settings.halflife
        size = int(np.clip(interval, *_RESERVOIR_ROWS))
        earlier = rows if self.reservoir is None else self.reservoir
        reservoir = _resampled(self.reservoir, rows, share, size, seed=n)
        now = replace(self, reservoir=reservoir)
        if not n or (n + count) // interval == n // interval:
            return now
        scores = NormalScores.of(
            reservoir, self.p, self.copies, robust=self.settings.robust, spacing=_ROWS_PER_SLOPE
        )
        intercept, slope = self.scores.line_to(scores, earlier)
        return replace(
            now,
            scores=scores,
            margins=self.margins.rescaled(scores, intercept, slope),
            moments=rescaled_moments(self.moments, *np.tile([intercept, slope], self.copies)),
            outliers=self.outliers and replace(self.outliers, floor=slope * self.outliers.floor),
            reference=None,
        )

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
            cleaned = clean(rows, weights, reference, outliers, self.p)
        else:
            if outliers is not None:
                start = Cleaned(rows, outliers.first_weights(rows, center, spread))
            cleaned, reference = now._iterated(start, weights, fade, calibrate=is_first)
            now = replace(now, reference=reference, referred=self.moments.n_samples + len(rows))
        if outliers is not None and (is_first or self.settings.halflife):
            # A geometric mean, so that one block far from the rest is soon outweighed.
            share = self._share(weights, fade)
            level = outliers.level ** (1 - share) * cleaned.level**share
            now = replace(now, outliers=replace(outliers, level=level))
        return now, cleaned

    def _renewed(self, rows: np.ndarray, weights: np.ndarray) -> "Summary":
        """With a reference that is not stale, and with what is known of tied columns."""
        n, now = self.moments.n_samples, self
        if n and self._fresh_rows < 0:
            reference = Reference.of(self.moments._sums, self.filled, self.p, self.copies)
            now = replace(now, reference=reference, referred=n)
        if self.settings.robust:
            outliers = self.outliers or Outliers(np.full(self.p, np.inf))
            forgets = self.settings.halflife is not None
            now = replace(now, outliers=outliers.reviewed(rows, weights > 0, forgets=forgets))
        return now

    def _may_be_new(self, rows: np.ndarray, reference: Reference) -> bool:
        if self.settings.has_regressors:
            return True
        doubtful = np.flatnonzero(self._doubtful(len(rows)))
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
                sums, self._filled_with(cleaned, weights, fade), self.p, self.copies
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
        return _faded_sum(self.filled, cleaned.filled(weights), fade)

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
        return parts | {
            "filled": self.filled,
            "referred": self.referred,
            "reservoir": self.reservoir,
        }

    def restored(self, state: Record) -> "Summary":
        parts = {name: state[name] and schema.load(state[name]) for name, schema in _PARTS.items()}
        parts["reservoir"] = state.get("reservoir")  # formats 1 and 2 have none
        return replace(self, **parts, filled=state["filled"], referred=state["referred"])


def _resampled(
    reservoir: np.ndarray | None, rows: np.ndarray, share: float, size: int, seed: int
) -> np.ndarray:
    """Return a random sample of up to ``size`` rows, about this ``share`` of them from ``rows``."""
    rng = np.random.RandomState(seed % 2**32)  # whose draws are the same in every NumPy version
    kept = rows[:0] if reservoir is None else reservoir[rng.random_sample(len(reservoir)) >= share]
    kept = np.pad(kept, ((0, 0), (0, rows.shape[1] - kept.shape[1])))  # for new labels
    return np.vstack([kept, rows[rng.permutation(len(rows))[: size - len(kept)]]])


def _faded_sum(old: np.ndarray | None, new: np.ndarray | None, fade: float) -> np.ndarray | None:
    return new if old is None else fade * old + (0 if new is None else new)
