"""``anomalies``, and the calibration that a model keeps for it."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.notices import warn
from latentgraph.estimators.results import Results
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.calibration import Calibration, calibrated
from latentgraph.monitoring.charts import Recent
from latentgraph.monitoring.detector import IN_THEORY, Detector
from latentgraph.preprocessing.adjusted import Adjusted


class Anomalies(Results):
    """Nothing is computed until rows are scored or the model is saved."""

    #: From before a checkpoint or a copy, which hold no sample to find it in again.
    _inherited: Calibration | None
    #: Kept until there are new rows.
    _last_detector: Detector | None
    #: Whether this model has scored rows, which shows that there is the memory for it.
    _has_calibrated: bool

    def anomalies(self, X: Any, rate: float = 0.01) -> pd.DataFrame:
        """Score rows, raise alarms, and name the variable that is most out of line.

        Each variable is compared with what its neighbours predict, in its own row and over the
        last 4 and 16 rows of ``X``, and is watched for standing still. The model does not change.

        Parameters
        ----------
        X : array or data frame
            Rows in their order. NaN is a missing value.
        rate : float
            The share of normal rows that may raise an alarm. The threshold comes from scoring
            stretches of the model's own rows out of sample. A model that has none falls back on
            theory, and warns.

        Returns
        -------
        DataFrame
            A row for each of ``X``, under a data frame's own index. ``score`` is about in standard
            deviations, ``alarm`` says whether it is over ``attrs["threshold"]``, and ``variable``
            is the one with that score. A row with nothing to judge has 0, False and None.
        """
        check_number("rate", rate, above=0, at_most=1)
        detector = self._detector()
        given, steps = self._to_score(X)
        if not detector.calibration.n_scored:
            warn(IN_THEORY)
        scores = detector.scores(given, steps, Recent.nothing(len(self.variables_)))[0]
        # The first column stands for no variable, and wins only in a row without any score.
        scores = np.column_stack([np.full(len(scores), -1), np.nan_to_num(scores, nan=-1)])
        names = np.fromiter([None, *self.variables_], object)
        score, threshold = scores.max(axis=1).clip(0), detector.calibration.threshold(rate)
        variable = pd.Series(names[scores.argmax(axis=1)], dtype=object)
        table = pd.DataFrame({"score": score, "alarm": score > threshold, "variable": variable})
        table.attrs["threshold"] = threshold
        return table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table

    @abstractmethod
    def _evidence(self) -> Adjusted:
        """The variables by all rows so far. Raises if there are too few."""

    def _detector(self) -> Detector:
        """For all rows so far, whatever was asked before."""
        adjusted, last = self._evidence(), self._last_detector
        if last is None or last.baseline.adjusted.assume_centered != adjusted.assume_centered:
            baseline = Baseline(adjusted)
            calibration = calibrated(self._pipeline, baseline, self._inherited)
            last = Detector(baseline, calibration or Calibration.in_theory(adjusted.p))
            self._last_detector, self._has_calibrated = last, True
        return last

    def _calibrated_detector(self) -> Detector | None:
        """None if there are too few rows for an out-of-sample threshold."""
        try:
            self._evidence()
        except ValueError:
            return None
        detector = self._detector()
        return detector if detector.calibration.n_scored else None

    def _saved_calibration(self) -> Calibration | None:
        """The calibration that ``anomalies`` would use now, for a checkpoint or a pickle."""
        if len(self.variables_) >= WIDE_SIZE and not self._has_calibrated:
            return self._inherited  # the folds would take five times the memory of the fit
        detector = self._calibrated_detector()
        return detector.calibration if detector else self._inherited
