"""``halflife="auto"``: when a stream is to forget, and how much.

Rows become scores (``change_scores``), which a ``ladder`` of half-lives competes to predict. When
another half-life wins, the recent rows are searched for one of the ``jumps``. If they hold one, all
before it is forgotten, and otherwise the winner takes over. Decisions fall at fixed row counts, so
they do not depend on the chunks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from latentgraph._utils.schema import Record, Schema
from latentgraph.preprocessing.change_scores import (
    INNOVATIONS,
    NEIGHBOURHOODS,
    Innovations,
    Neighbourhoods,
    Scores,
)
from latentgraph.preprocessing.chunk import Chunk, joined
from latentgraph.preprocessing.jumps import best_jump
from latentgraph.preprocessing.ladder import BLOCK_ROWS, LADDER, LONGEST, Ladder
from latentgraph.preprocessing.settings import Settings

#: A change must last this long, and so must the rows before the first.
_FEWEST_ROWS = 2 * BLOCK_ROWS
#: The last rows are kept for dating a change, for fitting the scores, and for starting again.
_RECENT_ROWS = 32 * BLOCK_ROWS
#: The scores are fitted again each time their rows have quadrupled, until those are all the recent
#: rows. From then on, they are checked at this interval against this many rows.
_CHECK_INTERVAL, _CHECKED_ROWS = 24 * BLOCK_ROWS, 6 * BLOCK_ROWS
#: During a drift, a new fit stands for this many half-lives.
_PAUSE_HALFLIVES = 6
#: A jump that fits better by less has this many blocks in which to become clear.
_PATIENCE = 12
#: An endless stream keeps only so many of its changes.
_MOST_CHANGES = 1000


class Change(NamedTuple):
    """A sudden change."""

    #: How many changes came before it.
    serial: int
    #: The number and the time, in days since 1970 or NaN, of the first row after it.
    row: int
    time: float
    #: The positions of the variables that changed most.
    variables: list[int]


@dataclass(frozen=True)
class Forgetting:
    """What a stream knows of its own changes. Like a step, it is never changed in place."""

    settings: Settings
    #: The number of variables.
    p: int
    #: The number of rows that sudden changes have put behind, and the number since.
    n_forgotten: int = 0
    n_rows: int = 0
    #: The latest of those that have been scored, and those that do not yet fill a block.
    recent: tuple[Chunk, ...] = ()
    waiting: tuple[Chunk, ...] = ()
    n_scored: int = 0
    #: The number of rows that chose the neighbours, and ``n_rows`` then and at the next check.
    n_fitted: int = 0
    fitted_at: int = 0
    due: int = _FEWEST_ROWS
    innovations: Innovations | None = None
    neighbourhoods: Neighbourhoods | None = None
    ladder: Ladder | None = None
    changes: tuple[Change, ...] = ()
    #: The total weight of the scored rows, if each came with a weight of 1, and the factor by which
    #: the last change of half-life shrank it.
    weight: float = 0.0
    shrinkage: float = 1.0
    #: For the latest gaps of skipped rows: the rows taken in before each, and all skipped by then.
    gaps: tuple[tuple[int, int], ...] = ((0, 0),)

    @property
    def halflife(self) -> float | None:
        """The half-life in use, or None while no row fades."""
        return None if self.ladder is None else self.ladder.halflife

    @property
    def decision(self) -> tuple[int, float | None]:
        """The number of rows that are forgotten outright, and the half-life of the others."""
        return self.n_forgotten, self.halflife

    def advanced(self, chunk: Chunk) -> tuple["Forgetting", int]:
        """Take in rows until the ``decision`` changes. Return the state then, and their number."""
        n = len(chunk.values)
        if self.n_rows + n < self.n_scored + BLOCK_ROWS:  # rows may come one at a time
            now = object.__new__(Forgetting)
            vars(now).update(vars(self), n_rows=self.n_rows + n)
            vars(now)["waiting"] += (chunk.copy(),)
            return now, n
        # The rows may share memory with the user's table, so those that are kept are copied.
        now, taken, chunk = self, 0, chunk if n > _RECENT_ROWS else chunk.copy()
        while taken < n and now.decision == self.decision:
            now = now._with_rows(chunk.rows(slice(taken, taken + now.due - now.n_rows)))
            taken = now.n_forgotten + now.n_rows - self.n_forgotten - self.n_rows
        if n > _RECENT_ROWS:
            waiting = tuple(piece.copy() for piece in now.waiting)
            now = replace(now, recent=(now.last_rows().copy(),), waiting=waiting)
        return now, taken

    def with_gap(self, count: int) -> "Forgetting":
        """Note that rows were skipped, so that a later change gets its number among all rows."""
        at, (last, skipped) = self.n_forgotten + self.n_rows, self.gaps[-1]
        earlier = self.gaps[-_RECENT_ROWS - BLOCK_ROWS : -1 if at == last else None]
        return replace(self, gaps=(*earlier, (at, skipped + count)))

    def last_rows(self, count: int = _RECENT_ROWS) -> Chunk:
        """The latest ``count`` rows that have been scored, or as many as there are."""
        first, *others = pieces = _last_pieces(self.recent, count)
        surplus = sum(len(piece.values) for piece in pieces) - count
        return joined([first.rows(slice(max(surplus, 0), None)), *others])

    def state(self) -> Record:
        """The record for a checkpoint."""
        rows = {
            "recent": self.last_rows() if self.recent else None,
            "waiting": joined(list(self.waiting)) if self.waiting else None,
        }
        record = _FORGETTING.dump(self) | {"changes": list(map(list, self.changes))}
        return record | {key: _ROWS.dump(chunk) for key, chunk in rows.items()}

    def restored(self, state: Record) -> "Forgetting":
        """This object with a saved ``state``."""
        rows = {
            key: (_ROWS.load(state[key]),) if state[key] else () for key in ("recent", "waiting")
        }
        changes = tuple(Change(*change) for change in state["changes"])
        state = state | {"gaps": tuple(map(tuple, state["gaps"]))}
        return _FORGETTING.load(state, settings=self.settings, p=self.p, changes=changes, **rows)

    def _with_rows(self, chunk: Chunk) -> "Forgetting":
        """Score the whole blocks of these rows, but none after a CUSUM has ended, and act on it."""
        rows = joined([*self.waiting, chunk])
        n, innovations, ladder = len(rows.values), self.innovations, self.ladder
        whole = n - n % BLOCK_ROWS
        if whole and innovations and ladder and self.neighbourhoods:
            after, errors = innovations.apply(*self._split(rows.rows(slice(whole))))
            ladder, count = ladder.advanced(self.neighbourhoods.scores(errors, BLOCK_ROWS))
            if ladder.has_winner:
                n = whole = count * BLOCK_ROWS
                after = innovations.apply(*self._split(rows.rows(slice(whole))))[0]
            innovations = after
        scored = (rows.rows(slice(whole)),) if whole else ()
        now = replace(
            self,
            n_rows=self.n_scored + n,
            n_scored=self.n_scored + whole,
            recent=_last_pieces(self.recent + scored, _RECENT_ROWS),
            waiting=(rows.rows(slice(whole, n)),) if n > whole else (),
            innovations=innovations,
            ladder=ladder,
            weight=_weight_after(self.weight, whole, self.halflife),
        )
        now = now._decided() if whole and ladder and ladder.has_winner else now
        return now._checked() if now.n_rows == now.due else now

    def _split(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The variables, with NaN in rows of no weight, and the regressors but for lags and levels.

        The forecasts stand in for those two.
        """
        first = self.p * (1 + self.settings.lags + self.settings.has_steps)
        rows, regressors = chunk.values[:, : self.p], chunk.values[:, first:]
        if chunk.weights is not None and not chunk.weights.all():
            blank = np.where(chunk.weights > 0, 0, np.nan)[:, None]
            return rows + blank, regressors + blank
        return rows, regressors

    def _errors(self, chunk: Chunk) -> tuple[Innovations, np.ndarray]:
        """The state of the forecasts after these rows alone, and the rows' innovations."""
        assert self.innovations
        return replace(self.innovations, triangle=None, forecast=None).apply(*self._split(chunk))

    def _scores_out_of_sample(self, errors: np.ndarray) -> Scores:
        """The scores of the latest whole blocks, without the rows that chose the neighbours.

        Those rows fit too well, which would look like a change on either side of them.
        """
        assert self.neighbourhoods
        errors = errors[len(errors) % BLOCK_ROWS :].copy()
        errors[self._chose_neighbours(len(errors))] = np.nan
        return self.neighbourhoods.scores(errors, BLOCK_ROWS)

    def _chose_neighbours(self, count: int) -> np.ndarray:
        """Which of the latest rows chose the neighbours: half of each block, so no gap is long."""
        ages = self.fitted_at - self.n_rows + np.arange(count)[::-1]
        return (ages >= 0) & (ages < self.n_fitted) & (ages % BLOCK_ROWS >= BLOCK_ROWS // 2)

    def _checked(self) -> "Forgetting":
        """Fit the scores again if they rest on few rows, or if the latest rows outdate them."""
        if self.n_fitted < _RECENT_ROWS:
            return self._fitted(self.n_fitted + self.n_rows - self.fitted_at)
        assert self.innovations and self.neighbourhoods
        rows = self.last_rows(_CHECKED_ROWS)
        has_new_variable = self.innovations.ignores_values_in(self._split(rows)[0])
        if has_new_variable or self.neighbourhoods.is_outdated_by(self._errors(rows)[1]):
            if self.halflife is None:
                return self._fitted(_CHECKED_ROWS)
            # A drift outdates them again and again, and each fit costs the ladder its history.
            pause = max(int(_PAUSE_HALFLIVES * self.halflife / _CHECK_INTERVAL), 1)
            return replace(self._fitted(_RECENT_ROWS), due=self.due + pause * _CHECK_INTERVAL)
        return replace(self, due=self.due + _CHECK_INTERVAL)

    def _fitted(self, count: int) -> "Forgetting":
        """Fit the scores to the last ``count`` rows, and run a new ladder over the recent ones."""
        rows = self.last_rows()
        n = len(rows.values)
        # A forecast would take a shift that is not yet confirmed for autocorrelation, and hide it.
        settled = self._split(rows.rows(slice(max(n - _FEWEST_ROWS, _FEWEST_ROWS))))
        unused = Innovations.of(*settled, differences=self.settings.has_steps)
        innovations, errors = unused.apply(*self._split(rows))
        count = min(count, n)
        due = self.n_rows + min(3 * (count // BLOCK_ROWS) * BLOCK_ROWS, _CHECK_INTERVAL)
        now = replace(self, fitted_at=self.n_rows, n_fitted=count, due=due, innovations=innovations)
        now = replace(now, neighbourhoods=Neighbourhoods.of(errors[now._chose_neighbours(n)]))
        ladder = Ladder.over(now._scores_out_of_sample(errors), self.ladder)
        if self.ladder and count == _CHECKED_ROWS:  # the change that outdated them inflates it
            ladder = replace(ladder, dispersion=self.ladder.dispersion)
        return replace(now, ladder=ladder)

    def _decided(self) -> "Forgetting":
        """Start again from a jump in the recent rows, or else take the winning half-life."""
        assert self.ladder and self.neighbourhoods
        rows = self.last_rows()
        errors = self._errors(rows)[1]
        jump = best_jump(self._scores_out_of_sample(errors), self.ladder)
        if jump is None or not jump.is_clear:
            if jump is not None and jump.n_blocks_since < _PATIENCE:
                return self
            ladder = self.ladder.switched()
            # Old rows lose at once what they would have lost under that half-life all along.
            weight = min(self.weight, float((ladder.halflife or np.inf) / np.log(2)))
            return replace(self, ladder=ladder, weight=weight, shrinkage=weight / self.weight)
        latest = errors[-(jump.n_blocks_since + 1) * BLOCK_ROWS :]
        leanings = jump.leanings(self.neighbourhoods.scores(latest, 1))
        count = int(leanings[::-1].cumsum().argmax()) + 1
        if count < _FEWEST_ROWS or leanings[-BLOCK_ROWS // 4 :].sum() < 0:
            return self  # the next block will show whether it lasts
        return self._restarted(rows.rows(slice(-count, None)), jump.variables())

    def _restarted(self, rows: Chunk, variables: list[int]) -> "Forgetting":
        """Record a change in these variables, and forget all but the ``rows`` since."""
        n, time = len(rows.values), np.nan if rows.times is None else float(rows.times[0])
        n_forgotten = self.n_forgotten + self.n_rows - n
        row = n_forgotten + max(skipped for at, skipped in self.gaps if at <= n_forgotten)
        row = row if rows.numbers is None else int(rows.numbers[0])
        serial = self.changes[-1].serial + 1 if self.changes else 0
        changes = (*self.changes[1 - _MOST_CHANGES :], Change(serial, row, time, variables))
        fresh = Forgetting(self.settings, self.p, n_forgotten, n, (rows,), n_scored=n)
        # The new ladder will take only the rung and the dispersion from this one.
        ladder = self.ladder and replace(self.ladder, rung=LONGEST)
        fresh = replace(fresh, changes=changes, weight=float(n), gaps=self.gaps, ladder=ladder)
        return fresh._fitted(n)


_ROWS = Schema(Chunk, "values", "weights", "numbers", "times", "readings")
_FORGETTING = Schema(
    Forgetting,
    *("n_forgotten", "n_rows", "n_scored", "n_fitted", "fitted_at", "due", "weight", "gaps"),
    innovations=INNOVATIONS,
    neighbourhoods=NEIGHBOURHOODS,
    ladder=LADDER,
)


def _weight_after(weight: float, count: int, halflife: float | None) -> float:
    """The total weight after ``count`` further rows."""
    if halflife is None:
        return weight + count
    limit = halflife / np.log(2)
    return float(limit + (weight - limit) * 0.5 ** (count / halflife))


def _last_pieces(pieces: tuple[Chunk, ...], count: int) -> tuple[Chunk, ...]:
    """The fewest last pieces that hold ``count`` rows, or all of them."""
    for index in range(len(pieces) - 1, 0, -1):
        if (count := count - len(pieces[index].values)) <= 0:
            return pieces[index:]
    return pieces
