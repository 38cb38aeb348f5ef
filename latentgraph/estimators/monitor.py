"""A model on a live stream: rows are scored first, and learned unless they belong to a fault."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from latentgraph._utils.notices import Notice
from latentgraph._utils.schema import Record
from latentgraph.estimators.base import GraphicalModel
from latentgraph.moments.weights import checked_sample_weight
from latentgraph.monitoring.alarms import ALARM, SEVERE_RATE_RATIO, Alarms
from latentgraph.monitoring.calibration import HALF_LIVES
from latentgraph.monitoring.charts import CHART_MEMORY, ChartMemory
from latentgraph.monitoring.detector import Detector
from latentgraph.preprocessing.row_steps import RowSteps

#: A model without out-of-sample scores learns this many rows before it scores any.
WARM_UP = 100
#: A detector scores at least this many rows before it is renewed.
_FEWEST_ROWS = 25
#: Beyond those, it is renewed once this share of all rows, or of two half-lives of rows, is new.
_STALE_SHARE, _STALE_HALF_LIVES = 0.1, 2
#: A stream that chooses its half-life may start again at any row, so it counts as no longer.
_LONGEST_AUTO_MEMORY = 2500


class Monitor:
    """Scores a stream's rows, raises alarms, and passes the normal rows on to the model.

    ``rate`` is the false alarm rate, ``accept_after`` the number of rows after which an alarm is
    taken for the new normal, and ``saved`` what ``state()`` gave in an earlier run. The detector is
    renewed at fixed row counts, so no alarm depends on how the rows were chunked.
    """

    def __init__(
        self, model: GraphicalModel, rate: float, accept_after: int | None, saved: Record | None
    ) -> None:
        least = WARM_UP / HALF_LIVES
        if model.halflife and not isinstance(model.halflife, str) and model.halflife < least:
            raise ValueError(
                f"Alarms need a halflife of {least:g} or more, not {model.halflife:g}."
            )
        self._model, self._rate = model, rate
        saved = saved or {"alarm": None, "recent": None, "passed_over": 0}
        self._alarms = Alarms(accept_after, saved["alarm"] and ALARM.load(saved["alarm"]))
        self._memory: ChartMemory | None = saved["recent"] and CHART_MEMORY.load(saved["recent"])
        #: The number of rows since the last one that was learned.
        self._n_skipped: int = saved["passed_over"]
        #: The number of rows that this monitor has kept from the model.
        self.n_withheld = 0
        self._renew_detector()

    def state(self) -> Record:
        """The record to save, from which a later run carries on."""
        return {
            "alarm": ALARM.dump(self._alarms.current),
            "recent": CHART_MEMORY.dump(self._memory),
            "passed_over": self._n_skipped,
        }

    @property
    def is_scoring(self) -> bool:
        """Whether the model has learned enough rows to have a threshold."""
        return self._detector is not None

    @property
    def doubt(self) -> Notice | None:
        """A notice if the threshold rests on too few rows for the rate."""
        return None if self._detector is None else self._detector.too_few_rows(self._rate)

    @property
    def is_withholding(self) -> bool:
        """Whether a severe alarm is on, so that rows are kept from the model."""
        return self._alarms.withholds

    @property
    def blamed(self) -> list[Hashable]:
        """The variables that the alarm which is on blames so far; none if no alarm is on."""
        if (alarm := self._alarms.current) is None or alarm.is_accepted:
            return []
        return alarm.blame(self._model.variables_)["variables"]

    def take(
        self, rows: pd.DataFrame, weights: pd.Series | None, place: Callable[[int], Record]
    ) -> list[Record]:
        """Score and learn at most ``rows_to_go`` rows, and return the events to announce.

        ``place`` gives the number and time of the row at a position. Refused rows change nothing.
        """
        checked = checked_sample_weight(weights, len(rows))
        events, withheld = self._raise_alarms(rows, place)
        end = 0
        for is_withheld, run in groupby(withheld):
            count = len(list(run))
            stretch = slice(end, end := end + count)
            if is_withheld:
                self._model._pipeline.skip(rows.iloc[stretch])
                self.n_withheld += count
            else:
                own = None if checked is None else checked[stretch]
                self._model.partial_fit(rows.iloc[stretch], sample_weight=own)
            self._n_skipped = self._n_skipped + count if is_withheld else 0
        self.rows_to_go -= len(rows)
        if self.rows_to_go <= 0:
            self._renew_detector()
        return events

    def _raise_alarms(
        self, rows: pd.DataFrame, place: Callable[[int], Record]
    ) -> tuple[list[Record], list[bool]]:
        """Return the events, and which rows to withhold. A row that has no score is learned."""
        events: list[Record] = []
        withheld = [False] * len(rows)
        if self._detector is None:
            return events, withheld
        given, names = self._model._checked_rows(rows)[0], self._model.variables_
        scores, self._memory = self._detector.scores(given, self._scoring_steps(), self._memory)
        threshold = self._detector.calibration.threshold
        thresholds = threshold(self._rate), threshold(self._rate / SEVERE_RATE_RATIO)
        worst, scores = np.fmax.reduce(scores, axis=1), np.nan_to_num(scores)
        for at in np.flatnonzero(~np.isnan(worst)).tolist():
            if self._alarms.current or worst[at] > thresholds[0]:
                events += self._alarms.update(scores[at], place(at), thresholds, names)
                withheld[at] = self._alarms.withholds
        return events, withheld

    def _scoring_steps(self) -> RowSteps:
        """The stream's steps, with any trend extrapolated from the rows that the detector knows."""
        steps = self._model._pipeline.scoring_steps
        if (trend := steps.steps.get("trend")) is None:
            return steps
        known = trend.for_scoring(self._n_read, continuing=True)
        return replace(steps, steps=steps.steps | {"trend": known})

    def _renew_detector(self) -> None:
        """Take the model's current detector, and set how many rows it is to score."""
        model = self._model
        n = model.n_samples_seen_ if model.__sklearn_is_fitted__() else 0
        self._detector: Detector | None = model._calibrated_detector() if n >= WARM_UP else None
        self.rows_to_go = WARM_UP - n if n < WARM_UP else WARM_UP
        if self._detector is None:
            return
        self._n_read: int = model._pipeline.steps.n_read - self._n_skipped
        sampled = n if model._loaded_calibration else model._pipeline.rows.n_rows
        memory = min(sampled, model._pipeline.remembered_rows(_STALE_HALF_LIVES))
        memory = min(memory, _LONGEST_AUTO_MEMORY) if model.halflife == "auto" else memory
        self.rows_to_go = max(int(_STALE_SHARE * memory), _FEWEST_ROWS)
