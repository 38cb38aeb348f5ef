"""All that has been learned from the rows, and how a block of rows adds to it.

The copula, robust weights and EM need an estimate before they can treat a row. They work on blocks
that end at fixed row counts, so that the result does not depend on the chunks. The first block is
iterated to a fixed point. A later one is treated once, under the estimate so far, unless it may
hold something that the estimate cannot know: a new column, a new label, more of a trend.
"""

import sys
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from latentgraph._utils.linalg import threads_for
from latentgraph._utils.schema import Record, Schema
from latentgraph._utils.threads import map_even_slices
from latentgraph.moments import Moments
from latentgraph.moments.correlation import correlation, deviations, pair_rows
from latentgraph.moments.sums import Sums, merge, ratio, summarise
from latentgraph.preprocessing import robust
from latentgraph.preprocessing.cleaning import CleanedBlock, clean
from latentgraph.preprocessing.copula import (
    MARGINS,
    HermiteSeries,
    Margins,
    line_between,
    without_latent_normal,
)
from latentgraph.preprocessing.missing import REFERENCE, Reference
from latentgraph.preprocessing.regression import regress
from latentgraph.preprocessing.rescaling import faded_moments, rescaled_moments
from latentgraph.preprocessing.robust import OUTLIER_RULE, OutlierRule
from latentgraph.preprocessing.score_maps import SCORE_MAPS, ScoreMaps
from latentgraph.preprocessing.settings import Settings

#: Iterations end when one moves the estimate by this share of its sampling error, or at this count.
_TOLERANCE, _MOST_ITERATIONS = 0.03, 100
#: The reference is renewed once the rows since it was made are this share of those behind it.
_STALE_SHARE = 0.25
#: Rare events say so little of their latent variable that its lags would drown the other columns
#: in noise. Under this reliability, a model with lags takes their scores as they are.
_LEAST_LAGGED_RELIABILITY = 0.55
#: With forgetting, the copula's maps are refitted once in this many half-lives. They are fitted to
#: a reservoir of as many rows as come in that time, within these bounds.
_REFIT_HALFLIVES, _RESERVOIR_ROWS = 2, (250, 2000)
#: Given regressors, each slope of a refitted map rests on at least this many rows. The reservoir's
#: oldest rows lie far apart on a wandering series, and say nothing of the slope between them.
_ROWS_PER_SLOPE = 10
_SCHEMAS: dict[str, Schema[Any]] = {
    "scores": SCORE_MAPS,
    "margins": MARGINS,
    "reference": REFERENCE,
    "outliers": OUTLIER_RULE,
}


@dataclass(frozen=True)
class Summary:
    """The moments of the treated rows, and the estimates by which the next rows will be treated."""

    settings: Settings
    #: The number of variables. The moments' further columns are regressors.
    p: int
    moments: Moments
    #: For each pair of variables, the weight of the rows in which one of them was filled in.
    filled: np.ndarray | None = None
    scores: ScoreMaps | None = None
    margins: Margins | None = None
    reference: Reference | None = None
    outliers: OutlierRule | None = None
    #: The row count at which the reference was made.
    referred_at: int = 0
    #: The number of rows before the first of these, if this is a later part of the stream.
    skipped: int = 0
    #: For a copula that forgets, a random sample in which rows are replaced as they lose weight.
    reservoir: np.ndarray | None = None

    @property
    def copies(self) -> int:
        """How many times a row holds the variables: once, and once for each lag."""
        return self.settings.lags + 1

    @cached_property
    def hermite_series(self) -> HermiteSeries | None:
        """The Hermite series of the copula's scores, or None if all are taken as normal."""
        if self._marginal_series is None:
            return None
        series = self._marginal_series.taken_as_normal(self.without_latent)
        return series if series.reliability.min() < 1 else None

    @cached_property
    def without_latent(self) -> np.ndarray:
        """A mask of the variables whose correlations rule out a latent normal variable."""
        if self._marginal_series is None:
            return np.zeros(self.p, bool)
        sums, own = self.moments._sums, np.s_[: self.p, : self.p]
        counts = np.broadcast_to(pair_rows(sums)[own], (self.p, self.p))
        with threads_for(self.p):
            return without_latent_normal(correlation(sums)[own], self._marginal_series, counts)

    @cached_property
    def _marginal_series(self) -> HermiteSeries | None:
        """The series that each column's own histogram implies, or None if all are normal."""
        if self.margins is None or self.scores is None:
            return None
        least, n = _LEAST_LAGGED_RELIABILITY * (self.copies > 1), self.moments._sums.n_effective
        series = self.margins.hermite_series(self.scores.conditional, least, n)
        return series if series.reliability.min() < 1 else None

    def with_rows(self, rows: np.ndarray, weights: np.ndarray | None) -> "Summary":
        """Add rows that need no treatment."""
        return replace(self, moments=self.moments._extended(rows, weights, skipped=self.skipped))

    def with_blocks(self, rows: np.ndarray, weights: np.ndarray | None, size: int) -> "Summary":
        """Treat and add rows in blocks of ``size``, on several threads where blocks allow it."""
        weights = np.ones(len(rows)) if weights is None else weights
        cuts = range(size, len(rows), size)
        now, blocks = self, list(zip(np.split(rows, cuts), np.split(weights, cuts), strict=True))
        while blocks:
            count = min(now._n_independent_blocks(size), len(blocks))
            parts = map_even_slices(partial(now._with_run, blocks), count, self.p, count)
            now, blocks = reduce(Summary._followed_by, parts), blocks[count:]
        return now

    def faded(self, fade: float, settings: Settings) -> "Summary":
        """Multiply every row's weight by ``fade``, and go on with the half-life in ``settings``."""
        margins, scores = self.margins, self.scores
        return replace(
            self,
            settings=settings,
            moments=faded_moments(self.moments, fade, settings.halflife),
            filled=_faded_sum(self.filled, None, fade),
            margins=margins.followed_by(Margins.empty(scores), fade)
            if margins and scores
            else None,
            referred_at=self.referred_at - int(self._rows_until_stale) - 1,  # forces a renewal
        )

    def _n_independent_blocks(self, size: int) -> int:
        """Count the next blocks whose treatment does not depend on each other."""
        settings, reference, outliers = self.settings, self.reference, self.outliers
        adapts = settings.halflife and (settings.copula or settings.robust)
        if not self.moments.n_samples or settings.has_regressors or adapts:
            return 1
        if not settings.uses_em:
            return sys.maxsize
        if not reference or reference.is_uncertain(size).any() or (outliers and outliers.has_ties):
            return 1
        return max(int(self._rows_until_stale // size) + 1, 1)

    def _with_run(self, blocks: list[tuple[np.ndarray, np.ndarray]], run: slice) -> "Summary":
        """Add one thread's run of blocks. Only the first run starts from the sums so far."""
        now = self
        if run.start:
            before = self.moments.n_samples + run.start * len(blocks[0][0])
            now = replace(
                self,
                moments=self.moments._emptied(),
                filled=None,
                margins=None if self.scores is None else Margins.empty(self.scores),
                referred_at=self.referred_at - before,
                skipped=self.skipped + before,
            )
        for block in blocks[run]:
            now = now._with_block(*block)
        return now

    def _followed_by(self, later: "Summary") -> "Summary":
        """Merge with the sums of a later run of blocks."""
        fade, margins = self.moments._fade(later.moments.n_samples), self.margins
        return replace(
            self,
            moments=self.moments._followed_by(later.moments),
            filled=_faded_sum(self.filled, later.filled, fade),
            margins=margins and later.margins and margins.followed_by(later.margins, fade),
        )

    @property
    def _rows_until_stale(self) -> float:
        """How many more rows the reference will serve; negative if it must be renewed."""
        if self.reference is None:
            return -1
        age = self.moments.n_samples - self.referred_at
        return _STALE_SHARE * self.reference.counts.max() - age

    def _with_block(self, raw: np.ndarray, weights: np.ndarray) -> "Summary":
        """Map one block to normal scores, clean it and add it, each as the settings ask."""
        now, rows, settings = self, raw, self.settings
        # ``decayed`` are the block's weights at its end, and ``fade`` shrinks the earlier ones.
        decayed, fade = weights * self.moments._decay(len(raw)), self.moments._fade(len(raw))
        if settings.copula:
            now = now._with_maps(raw[weights > 0], self._share(decayed, fade), len(raw))
        if now.scores is not None:
            rows = now.scores.apply(raw, self.copies)
        block = CleanedBlock(rows, np.ones(len(rows)))
        if settings.robust or (settings.uses_em and np.isnan(rows[weights > 0]).any()):
            now, block = now._renewed(rows, decayed)._cleaned(rows, decayed, fade)
        margins, residuals = now.margins, None
        if margins is not None:
            seen = rows if block.gaps is None else np.where(block.gaps, np.nan, rows[:, : self.p])
            margins = margins.with_rows(raw, seen, decayed * block.factors, fade)
        if self.moments._time_series and settings.has_regressors:
            residuals = now._residuals(block.rows, now._sums_with(block, decayed, fade))
        moments = now.moments._extended(
            block.rows,
            weights * block.factors,
            skipped=self.skipped,
            series=residuals,
            amend=block.corrected,
        )
        filled = _faded_sum(self.filled, block.filled(decayed), fade)
        return replace(now, moments=moments, margins=margins, filled=filled)

    def _share(self, weights: np.ndarray, fade: float) -> float:
        """Return a new block's share of all the weight that is remembered once it is in."""
        earlier = fade * self.moments._sums.totals[0] if self.moments.n_samples else 0.0
        return float(ratio(weights.sum(), earlier + weights.sum()))

    def _with_maps(self, rows: np.ndarray, share: float, count: int) -> "Summary":
        """Fit the copula's maps to the first block and, with forgetting, refit them when due.

        The block has ``count`` rows, of which ``rows`` have weight, and this ``share`` of all the
        weight. The sums of earlier scores are carried over to a new map by a line for each column.
        That changes no correlation, and its error fades with those rows.
        """
        fit = partial(ScoreMaps.of, p=self.p, copies=self.copies, robust=self.settings.robust)
        old = self.scores or fit(rows)
        margins, n = self.margins or Margins.empty(old), self.moments.n_samples
        if self.settings.halflife is None or not share:
            return replace(self, scores=old, margins=margins)
        interval = _REFIT_HALFLIVES * self.settings.halflife
        size = int(np.clip(interval, *_RESERVOIR_ROWS))
        reservoir = _resampled(self.reservoir, rows, share, size, seed=n)
        if not n or (n + count) // interval == n // interval:
            return replace(self, scores=old, margins=margins, reservoir=reservoir)
        new = fit(reservoir, spacing=_ROWS_PER_SLOPE)
        line = line_between(old, new, rows if self.reservoir is None else self.reservoir)
        return replace(
            self,
            scores=new,
            margins=margins.rescaled(new, *line),
            reservoir=reservoir,
            moments=rescaled_moments(self.moments, *np.tile(line, self.copies)),
            outliers=self.outliers and self.outliers.rescaled(line[1]),
            reference=None,
        )

    def _renewed(self, rows: np.ndarray, weights: np.ndarray) -> "Summary":
        """Renew a stale reference, and let the outlier rule find a block's tied columns."""
        n, now = self.moments.n_samples, self
        if n and self._rows_until_stale < 0:
            reference = Reference.of(self.moments._sums, self.filled, self.p, self.copies)
            now = replace(now, reference=reference, referred_at=n)
        if self.settings.robust:
            rule = self.outliers or OutlierRule(np.full(self.p, np.inf))
            forgets = self.settings.halflife is not None
            now = replace(now, outliers=rule.with_ties_of(rows, weights > 0, forgets=forgets))
        return now

    def _cleaned(
        self, rows: np.ndarray, weights: np.ndarray, fade: float
    ) -> tuple["Summary", CleanedBlock]:
        """Impute and reweight a block. Return the summary with updated estimates, and the block.

        Those estimates are the reference and the outlier rule. The block is not yet added.
        """
        now, reference, rule = self, self.reference, self.outliers
        is_first, width, factors = reference is None, self.p * self.copies, np.ones(len(rows))
        if rule is not None:
            if reference is None:
                center, spread, _ = robust.center_and_spread(rows[weights > 0, :width])
            else:
                center, spread = reference.mean[:width], reference.scale[:width]
            rows = robust.blanked(rows, rule.wild_cells(rows[:, :width], center, spread))
        if reference and not self.settings.has_regressors and not reference.learns_much_from(rows):
            block = clean(rows, weights, reference, rule, self.p)
        else:
            factors = factors if rule is None else rule.initial_weights(rows, center, spread)
            block, reference = self._iterated(CleanedBlock(rows, factors), weights, fade)
            now = replace(now, reference=reference, referred_at=self.moments.n_samples + len(rows))
        if rule is not None and (is_first or self.settings.halflife):
            # A geometric mean, so that one block far from the rest is soon outweighed.
            share = self._share(weights, fade)
            ratio_now = rule.distance_ratio ** (1 - share) * block.distance_ratio**share
            now = replace(now, outliers=replace(rule, distance_ratio=ratio_now))
        return now, block

    def _iterated(
        self, start: CleanedBlock, weights: np.ndarray, fade: float
    ) -> tuple[CleanedBlock, Reference]:
        """Run EM on one block, until it is cleaned under a reference that includes it."""

        def reference_with(block: CleanedBlock) -> Reference:
            filled = _faded_sum(self.filled, block.filled(weights), fade)
            return Reference.of(self._sums_with(block, weights, fade), filled, self.p, self.copies)

        reference, is_first = reference_with(start), self.reference is None
        for _ in range(_MOST_ITERATIONS):
            block = clean(start.rows, weights, reference, self.outliers, self.p, calibrate=is_first)
            before, reference = reference, reference_with(block)
            if reference.largest_change(before) ** 2 * reference.counts.max() < _TOLERANCE**2:
                break
        return block, reference

    def _sums_with(self, block: CleanedBlock, weights: np.ndarray, fade: float) -> Sums:
        """Return the sums of the rows so far and a cleaned block."""
        sums = block.corrected(summarise(block.rows, weights * block.factors))
        if not self.moments.n_samples:
            return sums
        return merge(self.moments._sums.widened(len(sums.scatter)), sums, fade)

    def _residuals(self, rows: np.ndarray, sums: Sums) -> np.ndarray:
        """Return the variables' residuals given the regressors, by the regression in ``sums``."""
        scale, p = deviations(sums), self.p
        fit = regress(correlation(sums), scale > 0, p, self.settings.lags, sums.n_effective)
        standard = np.nan_to_num(ratio(rows - sums.own(sums.mean), scale))
        return np.where(np.isnan(rows[:, :p]), np.nan, standard @ fit.contrasts * scale[:p])

    def state(self) -> Record:
        """Return what a checkpoint holds, apart from the moments."""
        parts = {key: schema.dump(getattr(self, key)) for key, schema in _SCHEMAS.items()}
        arrays = {"filled": self.filled, "reservoir": self.reservoir}
        return parts | arrays | {"referred": self.referred_at}

    def restored(self, state: Record) -> "Summary":
        """Return this summary with the estimates of a saved ``state``."""
        parts = {key: state[key] and schema.load(state[key]) for key, schema in _SCHEMAS.items()}
        parts["reservoir"] = state.get("reservoir")  # formats 1 and 2 have none
        return replace(self, **parts, filled=state["filled"], referred_at=state["referred"])


def _resampled(
    reservoir: np.ndarray | None, rows: np.ndarray, share: float, size: int, seed: int
) -> np.ndarray:
    """Return a random sample of up to ``size`` rows, about this ``share`` of them from ``rows``."""
    rng = np.random.RandomState(seed % 2**32)  # whose draws are the same in every NumPy version
    kept = rows[:0] if reservoir is None else reservoir[rng.random_sample(len(reservoir)) >= share]
    kept = np.pad(kept, ((0, 0), (0, rows.shape[1] - kept.shape[1])))  # for new labels
    return np.vstack([kept, rows[rng.permutation(len(rows))[: size - len(kept)]]])


def _faded_sum(old: np.ndarray | None, new: np.ndarray | None, fade: float) -> np.ndarray | None:
    """Return ``fade * old + new``, where None stands for zeros."""
    return new if old is None else fade * old + (0 if new is None else new)
