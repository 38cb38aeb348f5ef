"""``anomalies``, and the calibration that a model keeps for it."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.notices import Notice, warn
from latentgraph.estimators.results import Results
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.calibration import FEWEST_ROWS, Calibration, calibrate
from latentgraph.monitoring.detector import Detector
from latentgraph.preprocessing.adjusted import Adjusted

_THEORETICAL_THRESHOLD = Notice(
    "theoretical_threshold",
    "The alarm threshold falls back on theory, since this model has no out-of-sample scores: it "
    f"comes from Moments or an old checkpoint, or remembers fewer than {FEWEST_ROWS} rows. On real "
    "data, expect many more false alarms than asked for. Give it normal rows to mend that.",
)


class Anomalies(Results):
    """Adds ``anomalies`` to a model. It calibrates only when rows are scored or it is saved."""

    #: The calibration from a checkpoint or a pickle, which hold no sample to compute it from.
    _loaded_calibration: Calibration | None
    #: The detector for all rows so far, cached until there are new rows.
    _cached_detector: Detector | None
    #: Whether this model has scored rows, which shows that there is the memory for it.
    _has_calibrated: bool

    def anomalies(self, X: Any, rate: float = 0.01) -> pd.DataFrame:
        """Score rows, raise alarms, and name the variable that is most out of line.

        Each variable is compared with what its neighbours predict, in its own row and over the
        last 4 and 16 rows of ``X``, and is checked for being stuck. The model does not change.

        Parameters
        ----------
        X : array or data frame
            The rows to score, in their order. NaN is a missing value.
        rate : float, default=0.01
            The share of normal rows that may raise an alarm. A lower rate raises the threshold, so
            fewer faults are caught. The threshold comes from scoring the model's own rows out of
            sample. A model that has no such scores falls back on theory, and warns. A model also
            warns if its rows are too few to have shown an event as rare as this.

        Returns
        -------
        DataFrame
            A row for each of ``X``, under a data frame's own index. ``score`` is about in standard
            deviations, ``alarm`` says whether it is over ``attrs["threshold"]``, and ``variable``
            is the one with that score. A row with nothing to judge has 0, False and None.

        Examples
        --------
        >>> import latentgraph as lg
        >>> plant = lg.simulate.walk_summable("chain", 6, random_state=0)
        >>> model, rows = lg.SparseGGM().fit(plant.sample(1000)), plant.sample(20)
        >>> rows[10, 4] += 50
        >>> model.anomalies(rows)["variable"][10]
        4
        """
        check_number("rate", rate, above=0, at_most=1)
        detector = self._detector()
        given, steps = self._checked_rows(X)
        if not detector.calibration.n_scored:
            warn(_THEORETICAL_THRESHOLD)
        elif doubt := detector.too_few_rows(rate):
            warn(doubt)
        scores = detector.scores(given, steps)[0]
        # The first column stands for no variable, and wins only in a row without any score.
        scores = np.column_stack([np.full(len(scores), -1), np.nan_to_num(scores, nan=-1)])
        names = np.fromiter([None, *self.variables_], object)
        score, threshold = scores.max(axis=1).clip(0), detector.calibration.threshold(rate)
        variable = pd.Series(names[scores.argmax(axis=1)], dtype=object)
        table = pd.DataFrame({"score": score, "alarm": score > threshold, "variable": variable})
        table.attrs["threshold"] = threshold
        return table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table

    @abstractmethod
    def _checked_statistics(self) -> Adjusted:
        """The adjusted statistics of all rows so far. Raises a ValueError if there are too few."""

    def _detector(self) -> Detector:
        """The detector for all rows so far. It does not depend on earlier calls."""
        adjusted, last = self._checked_statistics(), self._cached_detector
        if last is None or last.baseline.adjusted.assume_centered != adjusted.assume_centered:
            baseline = Baseline(adjusted)
            calibration = calibrate(self._pipeline, baseline, self._loaded_calibration)
            last = Detector(baseline, calibration or Calibration.in_theory(adjusted.p))
            self._cached_detector, self._has_calibrated = last, True
        return last

    def _calibrated_detector(self) -> Detector | None:
        """The detector, or None if there are too few rows for an out-of-sample threshold."""
        try:
            self._checked_statistics()
        except ValueError:
            return None
        detector = self._detector()
        return detector if detector.calibration.n_scored else None

    def _calibration_to_save(self) -> Calibration | None:
        """The calibration that ``anomalies`` would use now, for a checkpoint or a pickle."""
        if len(self.variables_) >= WIDE_SIZE and not self._has_calibrated:
            return self._loaded_calibration  # the folds would take five times the memory of the fit
        detector = self._calibrated_detector()
        return detector.calibration if detector else self._loaded_calibration
