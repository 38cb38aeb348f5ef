"""Turns a stream of scores into alarms that start and end, and says which rows not to learn."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from latentgraph._utils.schema import Record, Schema
from latentgraph.monitoring.charts import WINDOW

#: An alarm is severe once it passes the threshold for a false alarm rate this many times lower.
SEVERE_RATE_RATIO = 100
#: An event names the variables that have this share of the worst one's squared scores, up to five.
_BLAMED_SHARE, _MOST_BLAMED = 0.25, 5


@dataclass
class Alarm:
    """One alarm. It lasts until a whole window stays under the threshold, so it cannot flicker."""

    #: Each variable's squared scores, summed over the rows in which it was over the threshold.
    squared_scores: np.ndarray
    #: The number of rows since the start, how many were over the threshold, and the highest score.
    n_rows: int = 0
    n_over: int = 0
    peak: float = 0.0
    #: The number of rows since the last one over the threshold, and the first one's row and time.
    n_quiet: int = 0
    quiet_from: Record | None = None
    #: Whether the alarm's rows are kept from the model. Those of a brief and mild alarm are mostly
    #: the tail of normal running, and without them each threshold would be below the last.
    is_severe: bool = False
    #: Whether the alarm was ended as the new normal, and only waits for the model to catch up.
    is_accepted: bool = False

    def add(self, scores: np.ndarray, place: Record, threshold: float, severe: float) -> None:
        """Count one more row, with its variables' scores."""
        score, self.n_rows = float(scores.max()), self.n_rows + 1
        if score <= threshold:
            self.quiet_from = self.quiet_from if self.n_quiet else place
            self.n_quiet += 1
            return
        self.squared_scores = self.squared_scores + (scores > threshold) * scores**2
        self.n_over, self.peak, self.n_quiet = self.n_over + 1, max(self.peak, score), 0
        self.is_severe |= score > severe or self.n_over > WINDOW

    def gives_way_to(self, variable: int) -> bool:
        """Whether this alarm is mild and dying down, and would hide one on a new variable."""
        is_mild = not (self.is_severe or self.is_accepted)
        return is_mild and self.n_quiet > 0 and not self.squared_scores[variable]

    def blame(self, names: Sequence[Hashable]) -> Record:
        """The part of an event that names the ``variables`` to blame, and the highest ``score``."""
        squares = self.squared_scores
        order = np.argsort(-squares, kind="stable")[:_MOST_BLAMED]
        blamed = order[squares[order] >= _BLAMED_SHARE * squares.max()]
        return {"variables": [names[j] for j in blamed], "score": round(self.peak, 3)}

    def end_event(self, names: Sequence[Hashable]) -> Record:
        """The event that ends this alarm, dated at the first quiet row."""
        outcome = {"rows": self.n_rows - self.n_quiet, "accepted": self.is_accepted}
        return {"alarm": "end", **(self.quiet_from or {}), **self.blame(names), **outcome}


ALARM = Schema(
    Alarm,
    *("peak", "quiet_from", "is_accepted"),
    evidence="squared_scores",
    rows="n_rows",
    over="n_over",
    quiet="n_quiet",
    is_grave="is_severe",
)


@dataclass
class Alarms:
    """Starts and ends the alarms of a stream, of which at most one is on at a time."""

    #: The number of rows after which an alarm is taken for the new normal. None means never.
    accept_after: int | None
    current: Alarm | None

    @property
    def withholds(self) -> bool:
        """Whether the latest row belongs to a fault, and so must not be learned."""
        alarm = self.current
        return alarm is not None and alarm.is_severe and not alarm.is_accepted

    def update(
        self,
        scores: np.ndarray,
        place: Record,
        thresholds: tuple[float, float],
        names: Sequence[Hashable],
    ) -> list[Record]:
        """Take one row's scores, and return the events to announce.

        ``place`` has the row's number and time. ``thresholds`` are those of an alarm and of a
        severe one.
        """
        events, alarm, is_over = [], self.current, scores.max() > thresholds[0]
        if alarm is not None and is_over and alarm.gives_way_to(int(scores.argmax())):
            events, alarm = [alarm.end_event(names)], None
        if alarm is None and not is_over:
            return events
        alarm = self.current = alarm or Alarm(np.zeros(len(scores)))
        alarm.add(scores, place, *thresholds)
        if alarm.n_quiet >= WINDOW:
            self.current = None
        if alarm.n_rows == 1:
            details = alarm.blame(names) | {"threshold": round(thresholds[0], 3)}
            return [*events, {"alarm": "start", **place, **details}]
        if alarm.is_accepted:  # its end has been announced already
            return []
        if is_over and alarm.n_rows > (self.accept_after or np.inf):
            alarm.is_accepted, alarm.n_quiet, alarm.quiet_from = True, 1, place
        return [alarm.end_event(names)] if alarm.is_accepted or self.current is None else []
