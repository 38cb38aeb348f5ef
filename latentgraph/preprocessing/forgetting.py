"""``halflife="auto"``: detect change in a stream, and decide how much of the past to forget.

Each row gives score statistics (change_scores.py), whose means are constant while the distribution
is. Moving averages with different half-lives compete to predict them (ladder.py). When one clearly
beats the half-life in use, the recent rows are searched for a change point (jumps.py). If there is
one, all rows before it are forgotten. Otherwise the change is taken for a drift, and the winning
half-life is adopted. Decisions fall at fixed row counts, so they do not depend on the chunks.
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

#: A change point needs this many rows after it. The score model is first fitted to as many.
_FEWEST_ROWS = 2 * BLOCK_ROWS
#: This many recent rows are kept, to date a change, to refit the score model and to restart from.
_RECENT_ROWS = 32 * BLOCK_ROWS
#: The score model is refitted whenever its rows have quadrupled, until it has ``_RECENT_ROWS``.
#: After that it is tested at the first number's interval, on the second number of latest rows.
_CHECK_INTERVAL, _CHECKED_ROWS = 24 * BLOCK_ROWS, 6 * BLOCK_ROWS
#: During a drift, a refitted score model is not tested for about this many half-lives.
_PAUSE_HALFLIVES = 6
#: A change point that is not yet significant has this many blocks in which to become so.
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
    """The state of the change detector of a stream. It is immutable: methods return a new one."""

    settings: Settings
    #: The number of variables.
    p: int
    #: The number of rows before the last sudden change, and the number since.
    n_forgotten: int = 0
    n_rows: int = 0
    #: The latest rows that have been scored, and the rows that do not yet fill a block.
    recent: tuple[Chunk, ...] = ()
    waiting: tuple[Chunk, ...] = ()
    n_scored: int = 0
    #: How many rows the neighbourhood regressions were fitted within, and the values of ``n_rows``
    #: at that fit and at the next check.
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
    #: For each recent run of skipped rows: how many rows were taken in before it, and how many had
    #: been skipped in all by its end.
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
        """Take in rows, stopping early if ``decision`` changes.

        Returns the new state and the number of rows that were taken in.
        """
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
        """Score the whole blocks among the waiting rows and these, and act on the result.

        If another half-life wins, the rows after that block are not taken in, and `_decided`
        responds. The score model is checked if that is due.
        """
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
        """Split rows into the variables and the regressors, with NaN in rows of zero weight.

        Lags and batch levels are left out, since the forecasts of `Innovations` do their job.
        """
        first = self.p * (1 + self.settings.lags + self.settings.has_steps)
        rows, regressors = chunk.values[:, : self.p], chunk.values[:, first:]
        if chunk.weights is not None and not chunk.weights.all():
            blank = np.where(chunk.weights > 0, 0, np.nan)[:, None]
            return rows + blank, regressors + blank
        return rows, regressors

    def _errors(self, chunk: Chunk) -> tuple[Innovations, np.ndarray]:
        """Run the forecast filters afresh over these rows. Return their state and innovations."""
        assert self.innovations
        return replace(self.innovations, triangle=None, forecast=None).apply(*self._split(chunk))

    def _scores_out_of_sample(self, errors: np.ndarray) -> Scores:
        """The scores of the latest whole blocks, without the rows that trained the regressions.

        ``errors`` are the innovations of the latest rows. The training rows of the neighbourhood
        regressions fit too well, which would look like a change on either side of them.
        """
        assert self.neighbourhoods
        errors = errors[len(errors) % BLOCK_ROWS :].copy()
        errors[self._chose_neighbours(len(errors))] = np.nan
        return self.neighbourhoods.scores(errors, BLOCK_ROWS)

    def _chose_neighbours(self, count: int) -> np.ndarray:
        """A mask of the neighbourhood regressions' training rows among the last ``count`` rows.

        Only half of each block is used for training, so that every block keeps rows to be scored.
        """
        ages = self.fitted_at - self.n_rows + np.arange(count)[::-1]
        return (ages >= 0) & (ages < self.n_fitted) & (ages % BLOCK_ROWS >= BLOCK_ROWS // 2)

    def _checked(self) -> "Forgetting":
        """Refit the score model if it had few rows or no longer fits, and set the next check."""
        if self.n_fitted < _RECENT_ROWS:
            return self._fitted(self.n_fitted + self.n_rows - self.fitted_at)
        assert self.innovations and self.neighbourhoods
        rows = self.last_rows(_CHECKED_ROWS)
        has_new_variable = self.innovations.ignores_values_in(self._split(rows)[0])
        if has_new_variable or self.neighbourhoods.is_outdated_by(self._errors(rows)[1]):
            if self.halflife is None:
                return self._fitted(_CHECKED_ROWS)
            # A drift fails this test again and again, and each refit resets the ladder, so pause.
            pause = max(int(_PAUSE_HALFLIVES * self.halflife / _CHECK_INTERVAL), 1)
            return replace(self._fitted(_RECENT_ROWS), due=self.due + pause * _CHECK_INTERVAL)
        return replace(self, due=self.due + _CHECK_INTERVAL)

    def _fitted(self, count: int) -> "Forgetting":
        """Refit the score model, and rebuild the ladder from the scores of the recent rows.

        The score model is the forecast filters, which are fitted to the recent rows, and the
        neighbourhood regressions, which are fitted within the last ``count`` of them.
        """
        rows = self.last_rows()
        n = len(rows.values)
        # Leave out the newest rows: the filters would fit an unconfirmed shift in them as
        # autocorrelation, and so hide it.
        settled = self._split(rows.rows(slice(max(n - _FEWEST_ROWS, _FEWEST_ROWS))))
        unused = Innovations.of(*settled, differences=self.settings.has_steps)
        innovations, errors = unused.apply(*self._split(rows))
        count = min(count, n)
        due = self.n_rows + min(3 * (count // BLOCK_ROWS) * BLOCK_ROWS, _CHECK_INTERVAL)
        now = replace(self, fitted_at=self.n_rows, n_fitted=count, due=due, innovations=innovations)
        now = replace(now, neighbourhoods=Neighbourhoods.of(errors[now._chose_neighbours(n)]))
        ladder = Ladder.over(now._scores_out_of_sample(errors), self.ladder)
        if self.ladder and count == _CHECKED_ROWS:  # the change would inflate the new estimate
            ladder = replace(ladder, dispersion=self.ladder.dispersion)
        return replace(now, ladder=ladder)

    def _decided(self) -> "Forgetting":
        """Respond to a win by another half-life: restart, switch to that half-life, or wait.

        A clear change point in the recent rows is dated to the row, and the stream restarts there.
        Without one, the half-life is switched. While a candidate is too recent to judge, the state
        is returned unchanged.
        """
        assert self.ladder and self.neighbourhoods
        rows = self.last_rows()
        errors = self._errors(rows)[1]
        jump = best_jump(self._scores_out_of_sample(errors), self.ladder)
        if jump is None or not jump.is_clear:
            if jump is not None and jump.n_blocks_since < _PATIENCE:
                return self
            ladder = self.ladder.switched()
            # Cut the old rows' total weight at once to its steady state under the new half-life.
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
    """The total weight after ``count`` more rows of weight 1, under exponential forgetting."""
    if halflife is None:
        return weight + count
    limit = halflife / np.log(2)
    return float(limit + (weight - limit) * 0.5 ** (count / halflife))


def _last_pieces(pieces: tuple[Chunk, ...], count: int) -> tuple[Chunk, ...]:
    """The shortest tail of ``pieces`` that holds ``count`` rows, or all if they hold fewer."""
    for index in range(len(pieces) - 1, 0, -1):
        if (count := count - len(pieces[index].values)) <= 0:
            return pieces[index:]
    return pieces
