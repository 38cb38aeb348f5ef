"""Models that are saved within an unfinished block of rows, with their results before the save.

The files in checkpoints/v2 come from running this script under the release that wrote format 2.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import latentgraph as lg

FOLDER = Path(__file__).parent / "checkpoints" / "v2"
#: The estimator, its parameters, and the row from which values are missing.
CASES = {
    "robust": ("SparseGGM", {"time_series": True, "robust": True}, 600),
    "copula": ("LatentGGM", {"time_series": True, "copula": True}, 600),
    "trend": ("OnlineSparseGGM", {"time_series": True, "trend": True}, 600),
    "joint": ("JointGGM", {"time_series": True, "robust": True}, 600),
    "late_gaps_em": ("SparseGGM", {"missing": "em"}, 280),
    "late_gaps_lags": ("SparseGGM", {"lags": 1}, 280),
}


def slow_series(n, rng, gaps_from):
    """Five hourly series with a memory that one lag does not show. Only a and b are related."""
    shocks = rng.standard_normal((n, 5))
    values = lfilter([0.3], [1, -0.95], shocks, axis=0) + 0.6 * rng.standard_normal((n, 5))
    values[:, 1] += 1.5 * values[:, 0]
    values[gaps_from:][rng.random(values[gaps_from:].shape) < 0.1] = np.nan
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=n, freq="h"), list("abcde"))


def feed(model, rows):
    return model.partial_fit(rows, "north" if isinstance(model, lg.JointGGM) else None)


def summary(model, later):
    model = model.models_["north"] if isinstance(model, lg.JointGGM) else model
    return {
        "edges": sorted(map(sorted, model.to_networkx().edges)),
        "findings": [notice.code for notice in model.diagnose().notices],
        "n_effective": model.n_effective_,
        "threshold": model.anomalies(later).attrs["threshold"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    results, later = {}, slow_series(30, np.random.default_rng(1), 30)
    for case, (name, parameters, gaps_from) in CASES.items():
        rows = slow_series(600, np.random.default_rng(0), gaps_from)
        model = feed(getattr(lg, name)(**parameters), rows)
        results[case] = summary(model, later)
        model.save(FOLDER / f"{case}.npz")
    (FOLDER / "results.json").write_text(json.dumps(results, indent=1) + "\n")
