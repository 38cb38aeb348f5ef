"""A model on a live stream: rows are scored first, and learned unless they belong to a fault."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from latentgraph._utils.schema import Record
from latentgraph.estimators.base import GraphicalModel
from latentgraph.moments.weights import checked_sample_weight
from latentgraph.monitoring.alarms import ALARM, RARER, Alarms
from latentgraph.monitoring.calibration import HALF_LIVES
from latentgraph.monitoring.charts import RECENT, Recent
from latentgraph.monitoring.detector import Detector
from latentgraph.preprocessing.row_steps import RowSteps

#: A model without out-of-sample scores learns this many rows before it scores any.
WARM_UP = 100
#: The fewest rows that a detector serves.
_FEWEST_ROWS = 25
#: The detector is renewed once this share of the remembered rows is new.
_STALE = 0.1


class Monitor:
    """``saved`` is what ``state()`` gave in an earlier run.

    The detector is renewed at set row counts, so nothing depends on how the rows were bunched.
    """

    def __init__(
        self, model: GraphicalModel, rate: float, accept_after: int | None, saved: Record | None
    ) -> None:
        if model.halflife and model.halflife < (least := WARM_UP / HALF_LIVES):
            raise ValueError(
                f"Alarms need a halflife of {least:g} or more, not {model.halflife:g}."
            )
        self._model, self._rate = model, rate
        saved = saved or {"alarm": None, "recent": None, "passed_over": 0}
        self._alarms = Alarms(accept_after, saved["alarm"] and ALARM.load(saved["alarm"]))
        self._recent: Recent | None = saved["recent"] and RECENT.load(saved["recent"])
        #: The rows since the last one that was learned.
        self._passed_over: int = saved["passed_over"]
        #: The rows that this monitor has kept from the model.
        self.n_withheld = 0
        self._renew()

    def state(self) -> Record:
        return {
            "alarm": ALARM.dump(self._alarms.current),
            "recent": RECENT.dump(self._recent),
            "passed_over": self._passed_over,
        }

    @property
    def is_scoring(self) -> bool:
        return self._detector is not None

    @property
    def is_withholding(self) -> bool:
        return self._alarms.withholds

    def take(
        self, rows: pd.DataFrame, weights: pd.Series | None, place: Callable[[int], Record]
    ) -> list[Record]:
        """Take at most ``rows_to_go`` rows, and give the events to announce.

        ``place`` describes a row by its position. Refused rows change nothing.
        """
        checked = checked_sample_weight(weights, len(rows))
        events, withheld = self._judge(rows, place)
        end = 0
        for is_withheld, run in groupby(withheld):
            count = len(list(run))
            stretch = slice(end, end := end + count)
            if is_withheld:
                self._model._pipeline.pass_over(rows.iloc[stretch])
                self.n_withheld += count
            else:
                own = None if checked is None else checked[stretch]
                self._model.partial_fit(rows.iloc[stretch], sample_weight=own)
            self._passed_over = self._passed_over + count if is_withheld else 0
        self.rows_to_go -= len(rows)
        if self.rows_to_go <= 0:
            self._renew()
        return events

    def _judge(
        self, rows: pd.DataFrame, place: Callable[[int], Record]
    ) -> tuple[list[Record], list[bool]]:
        """The events, and which rows to withhold. One that cannot be scored is learned."""
        events: list[Record] = []
        withheld = [False] * len(rows)
        if self._detector is None:
            return events, withheld
        given, names = self._model._to_score(rows)[0], self._model.variables_
        recent = self._recent or Recent.nothing(len(names))
        scores, self._recent = self._detector.scores(given, self._steps(), recent)
        threshold = self._detector.calibration.threshold
        limits = threshold(self._rate), threshold(self._rate / RARER)
        worst, scores = np.fmax.reduce(scores, axis=1), np.nan_to_num(scores)
        for at in np.flatnonzero(~np.isnan(worst)).tolist():
            if self._alarms.current or worst[at] > limits[0]:
                events += self._alarms.update(scores[at], place(at), limits, names)
                withheld[at] = self._alarms.withholds
        return events, withheld

    def _steps(self) -> RowSteps:
        """Those of the stream, but for a trend, whose curve ends with the detector's rows."""
        steps = self._model._pipeline.steps
        if (trend := steps.steps.get("trend")) is None:
            return steps
        known = trend.for_scoring(self._n_read, continuing=True)
        return replace(steps, steps=steps.steps | {"trend": known})

    def _renew(self) -> None:
        model = self._model
        n = model.n_samples_seen_ if model.__sklearn_is_fitted__() else 0
        self._detector: Detector | None = model._calibrated_detector() if n >= WARM_UP else None
        self.rows_to_go = WARM_UP - n if n < WARM_UP else WARM_UP
        if self._detector is None:
            return
        self._n_read: int = model._pipeline.steps.n_read - self._passed_over
        sampled = n if model._inherited else model._pipeline.rows.n_rows
        memory = min(sampled, 2 * (model.halflife or n))
        self.rows_to_go = max(int(_STALE * memory), _FEWEST_ROWS)
