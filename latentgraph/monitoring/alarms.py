"""From a stream of scores to alarms that start and end, and to the rows that may be learned."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from latentgraph._utils.schema import Record, Schema
from latentgraph.monitoring.charts import WINDOW

#: An alarm is grave once it passes the threshold of a rate this many times lower.
RARER = 100
#: Variables are blamed while they have this share of the worst one's evidence, up to so many.
_BLAMED_SHARE, _MOST_BLAMED = 0.25, 5


@dataclass
class Alarm:
    """It lasts until a whole window of rows stays under the threshold, so it cannot flicker."""

    #: Each variable's squared scores, summed over the rows in which it was over the threshold.
    evidence: np.ndarray
    #: The rows since it started, those of them over the threshold, and the highest score.
    rows: int = 0
    over: int = 0
    peak: float = 0.0
    #: The rows since the last one over the threshold, and the row and time of the first of them.
    quiet: int = 0
    quiet_from: Record | None = None
    #: Whether its rows are kept from the model. Those of a brief and slight alarm are not: they are
    #: mostly the tail of normal running, and without them each threshold would be below the last.
    is_grave: bool = False
    #: Whether it has been ended as the new normal, and only waits for the model to catch up.
    is_accepted: bool = False

    def add(self, scores: np.ndarray, place: Record, limits: tuple[float, float]) -> None:
        score, self.rows = float(scores.max()), self.rows + 1
        if score <= limits[0]:
            self.quiet_from = self.quiet_from if self.quiet else place
            self.quiet += 1
            return
        self.evidence = self.evidence + (scores > limits[0]) * scores**2
        self.over, self.peak, self.quiet = self.over + 1, max(self.peak, score), 0
        self.is_grave |= score > limits[1] or self.over > WINDOW

    def gives_way_to(self, variable: int) -> bool:
        """A slight alarm that is dying down must not hide the start of another."""
        is_slight = not (self.is_grave or self.is_accepted)
        return is_slight and self.quiet > 0 and not self.evidence[variable]

    def about(self, names: Sequence[Hashable]) -> Record:
        order = np.argsort(-self.evidence, kind="stable")[:_MOST_BLAMED]
        blamed = order[self.evidence[order] >= _BLAMED_SHARE * self.evidence.max()]
        return {"variables": [names[j] for j in blamed], "score": round(self.peak, 3)}

    def end(self, names: Sequence[Hashable]) -> Record:
        """The event, which is dated at the first quiet row."""
        outcome = {"rows": self.rows - self.quiet, "accepted": self.is_accepted}
        return {"alarm": "end", **(self.quiet_from or {}), **self.about(names), **outcome}


ALARM = Schema(
    Alarm, "evidence", "rows", "over", "peak", "quiet", "quiet_from", "is_grave", "is_accepted"
)


@dataclass
class Alarms:
    """The alarm of a stream, if it has one."""

    #: The rows after which an alarm is taken for the new normal.
    accept_after: int | None
    current: Alarm | None

    @property
    def withholds(self) -> bool:
        alarm = self.current
        return alarm is not None and alarm.is_grave and not alarm.is_accepted

    def update(
        self,
        scores: np.ndarray,
        place: Record,
        limits: tuple[float, float],
        names: Sequence[Hashable],
    ) -> list[Record]:
        """Take a row's scores, and give the events to announce.

        ``limits`` are the threshold and that of a grave alarm, and ``place`` says which row it is.
        """
        events, alarm, is_over = [], self.current, scores.max() > limits[0]
        if alarm is not None and is_over and alarm.gives_way_to(int(scores.argmax())):
            events, alarm = [alarm.end(names)], None
        if alarm is None and not is_over:
            return events
        alarm = self.current = alarm or Alarm(np.zeros(len(scores)))
        alarm.add(scores, place, limits)
        if alarm.quiet >= WINDOW:
            self.current = None
        if alarm.rows == 1:
            about = alarm.about(names) | {"threshold": round(limits[0], 3)}
            return [*events, {"alarm": "start", **place, **about}]
        if alarm.is_accepted:
            return []
        if is_over and alarm.rows > (self.accept_after or np.inf):
            alarm.is_accepted, alarm.quiet, alarm.quiet_from = True, 1, place
        return [alarm.end(names)] if alarm.is_accepted or self.current is None else []
