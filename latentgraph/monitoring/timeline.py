"""A stream's recent history: its number of edges, its sudden changes and its alarms."""

from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any

#: The timeline keeps this many steps of the edge count, and this many changes and alarms.
MOST_COUNTS, MOST_EVENTS = 1000, 200


class Timeline:
    """The latest part of a stream's history. Each entry lies ``at`` a number of rows."""

    def __init__(self) -> None:
        self._counts: deque[tuple[int, int]] = deque(maxlen=MOST_COUNTS)
        self._events: deque[dict[str, Any]] = deque(maxlen=MOST_EVENTS)
        #: The alarm that is on, if there is one.
        self._alarm: dict[str, Any] | None = None
        #: Whether a change or an alarm has been added or altered since ``take_data``.
        self.has_new_event = False

    def add_count(self, at: int, n_edges: int) -> None:
        """Record the number of edges, unless it is the same as before."""
        if not self._counts or self._counts[-1][1] != n_edges:
            self._counts.append((at, n_edges))

    def add_change(self, at: int, event: dict[str, Any]) -> None:
        """Record a sudden change, given as ``watch`` prints it."""
        self._add("change", at, event)["end"] = at

    def add_alarm(self, at: int, event: dict[str, Any]) -> None:
        """Record the start or the end of an alarm, given as ``watch`` prints it."""
        if event["alarm"] == "start":
            self._alarm = self._add("alarm", at, event)
        elif self._alarm:
            self.blame(at, event["variables"])
            self._alarm["end"], self._alarm, self.has_new_event = at, None, True

    def blame(self, at: int, variables: Sequence[Hashable]) -> None:
        """Update the variables of the alarm that is on, which may date from an earlier run."""
        if names := list(map(str, variables)):
            self._alarm = self._alarm or self._add("alarm", at, {"variables": names})
            self.has_new_event |= names != self._alarm["variables"]
            self._alarm["variables"] = names

    def take_data(self) -> dict[str, Any]:
        """The data for the page. ``start`` is the row from which nothing has been dropped."""
        self.has_new_event = False
        starts = [self._counts[0][0]] if len(self._counts) == MOST_COUNTS else []
        starts += [self._events[0]["at"]] if len(self._events) == MOST_EVENTS else []
        start = max(starts, default=self._counts[0][0] if self._counts else 0)
        return {"start": start, "counts": list(self._counts), "events": list(self._events)}

    def _add(self, kind: str, at: int, event: dict[str, Any]) -> dict[str, Any]:
        """Append an entry that has no end yet, and return it."""
        place = {"at": at, "end": None, "row": event.get("row", at), "time": event.get("time")}
        entry = {"kind": kind, **place, "variables": list(map(str, event["variables"]))}
        self._events.append(entry)
        self.has_new_event = True
        return entry
