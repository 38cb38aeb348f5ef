"""``trend="steps"``: the levels of each row's batch, as regressors.

Every row gets a regressor for each variable: that variable's mean in the row's batch. Regression on
these leaves the covariance within batches, as an indicator for each batch would, but their number
does not grow with the stream. A jump shows only in the rows after it, so the step appends NaN, and
the pipeline fills the levels in when it treats a block.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from latentgraph._utils.schema import Record
from latentgraph.preprocessing.change_points import FEWEST_BATCH_ROWS, batch_numbers, whitened
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.score_maps import SCORE_MAPS, ScoreMaps
from latentgraph.preprocessing.settings import Settings
from latentgraph.preprocessing.step import Step

#: A block is searched together with this many rows before it, so that a batch can span both.
_OVERLAP_ROWS = 200
#: A whole table is searched this many rows at a time, since the time grows with their square.
_SEARCH_ROWS = 4000
#: A robust mean winsorises at this multiple of the 90% quantile of the absolute deviations, which
#: is about three standard deviations.
_WINSOR_LIMIT = 2


@dataclass(frozen=True)
class Levels(Step):
    """Appends a regressor for each variable: its mean (its "level") in the row's batch.

    `apply` appends the latest batch's means if they are known, and otherwise NaN for `filled` to
    replace. Learned rows that are scored again get the means of their own batches.
    """

    settings: Settings
    #: The number of variables.
    p: int
    #: The variables in the last rows that were searched, and the levels of the latest batch.
    recent: np.ndarray | None = None
    latest: np.ndarray | None = None
    #: With a copula, the maps to the scale on which levels are means. The first block fixes them.
    maps: ScoreMaps | None = None
    #: Whether the rows to be scored are ones that were learned, whose batches are found again.
    repeats: bool = False
    #: How many rows were learned. Later ones are judged against the latest batch in any case.
    n_learned: int = 0

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        assert chunk.numbers is not None
        first, known = chunk.values.shape[1], self.repeats & (chunk.numbers < self.n_learned)
        levels = np.nan if self.latest is None else self.latest
        chunk = chunk.appended(np.full((len(chunk.values), self.p), levels))
        if known.sum() >= FEWEST_BATCH_ROWS:
            chunk.values[known, first:] = np.nan
            chunk.values[known] = replace(self, recent=None).filled(chunk.rows(known))[1].values
        return self, chunk

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return replace(self, repeats=not continuing, n_learned=n_rows)

    def filled(self, chunk: Chunk, block_rows: int = _SEARCH_ROWS) -> tuple[Self, Chunk]:
        """Find the batches, block by block, and put their means in the rows' level columns.

        Returns the updated step and the rows. Rows that have their levels already, as a bootstrap's
        resamples do, keep them.
        """
        first = self.p * (self.settings.lags + 1)
        columns = slice(first, first + self.p)
        if not np.isnan(chunk.values[:, columns]).all():
            return self, chunk
        now, values = self, chunk.values.copy()
        counts = np.ones(len(values), bool) if chunk.weights is None else chunk.weights > 0
        for start in range(0, len(values), block_rows):
            rows = start + np.flatnonzero(counts[start : start + block_rows])
            if len(rows):
                now, values[rows, columns] = now._with_block(values[rows, : self.p])
        return now, chunk._replace(values=values)

    def _with_block(self, block: np.ndarray) -> tuple[Self, np.ndarray]:
        """Search one block for batches. Return the updated step, and each row's batch means."""
        rows = block if self.recent is None else np.vstack([self.recent, block])
        batches, maps = batch_numbers(whitened(rows)), self.maps
        if self.settings.copula and maps is None:
            indicators = batches[:, None] == np.arange(batches[-1] + 1)
            maps = ScoreMaps.of(np.hstack([rows, indicators]), self.p, 1, robust=False)
        is_robust = self.settings.robust or self.settings.copula
        means = batch_means(rows if maps is None else maps.apply(rows), batches, robust=is_robust)
        # A last batch of very few rows may be no more than an outlier.
        latest = means[batches[-min(FEWEST_BATCH_ROWS, len(rows))]]
        after = replace(self, recent=rows[-_OVERLAP_ROWS:].copy(), latest=latest, maps=maps)
        return after, means[batches[-len(block) :]]

    def record(self) -> Record:
        """Return what a checkpoint holds of the blocks that were searched."""
        return {"recent": self.recent, "latest": self.latest, "maps": SCORE_MAPS.dump(self.maps)}

    def restored(self, record: Record) -> Self:
        """Return this step with the saved ``record``."""
        maps = record["maps"] and SCORE_MAPS.load(record["maps"])
        return replace(self, recent=record["recent"], latest=record["latest"], maps=maps)


def batch_means(rows: np.ndarray, batches: np.ndarray, *, robust: bool) -> np.ndarray:
    """Return each batch's means, winsorised if ``robust``: (batches, p).

    Where a batch has no value of a column, it gets the mean of the other batches.
    """
    frame = pd.DataFrame(rows)
    if robust:
        medians = frame.groupby(batches).median().to_numpy()[batches]
        limit = _WINSOR_LIMIT * (frame - medians).abs().quantile(0.9).to_numpy()
        limit = np.where(limit > 0, limit, np.inf)  # a column that is mostly one value stays whole
        frame = pd.DataFrame(np.clip(rows, medians - limit, medians + limit))
    means = frame.groupby(batches).mean()
    return means.fillna(means.mean()).to_numpy()
