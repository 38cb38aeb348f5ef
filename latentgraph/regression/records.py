"""What a checkpoint holds of ``OnlineLasso``'s state, and how older formats are upgraded."""

import numpy as np
from scipy.sparse import csr_array, issparse

from latentgraph._utils.schema import Record, Schema
from latentgraph.moments.sums import SUMS, sums_from_format_1
from latentgraph.regression.feature_sums import FeatureSums
from latentgraph.regression.held_rows import HeldRows
from latentgraph.regression.screening import ScreeningEpoch
from latentgraph.regression.solver import Iterate
from latentgraph.solvers.reason import reason1

ITERATE = Schema(Iterate, "features", "units", engine=reason1.STATE)
_EPOCH = Schema(
    ScreeningEpoch,
    *("members", "earlier", "center", "searching"),
    probes="contrasts",
    tallies="sums",
    recent=SUMS,
)
_FEATURE_SUMS = Schema(FeatureSums, "origin", "features", probes="gram")


def dump_rows(rows: HeldRows | ScreeningEpoch) -> Record:
    """Return the record of the held rows, as one table, or else of the epoch's sums."""
    if isinstance(rows, ScreeningEpoch):
        screen = _EPOCH.dump(rows) | {"earlier": [SUMS.dump(sums) for sums in rows.earlier]}
        return {"held": None, "screen": screen | {"tallies": _FEATURE_SUMS.dump(rows.sums)}}
    X, y = rows.table()
    parts = (X.data, X.indices, X.indptr) if issparse(X) else X
    return {"held": {"X": parts, "y": y}, "screen": None}


def load_rows(state: Record) -> HeldRows | ScreeningEpoch:
    """Rebuild what `dump_rows` stored."""
    if (screen := state["screen"]) is not None:
        earlier, sums = map(SUMS.load, screen["earlier"]), _FEATURE_SUMS.load(screen["tallies"])
        return _EPOCH.load(screen | {"earlier": tuple(earlier), "tallies": sums})
    X, y = state["held"]["X"], state["held"]["y"]
    shape = len(y), state["n_features"]
    return HeldRows().with_rows(csr_array(X, shape=shape) if isinstance(X, tuple) else X, y)


def from_format_1(state: Record, *, centered: bool) -> Record:
    """Bring a state up to format 2. Format 1 had one cohort, whose mean served as the centre."""
    features, screen = np.arange(0), state["screen"]
    if screen is not None:
        earlier, recent = (sums_from_format_1(screen[name]) for name in ("earlier", "recent"))
        center = centered * earlier["mean"].ravel()
        screen = screen | {"earlier": [earlier], "recent": recent, "center": center}
        features = screen["members"][: len(center) - 1]
    iterate = {"features": features, "units": state["units"], "engine": state["engine"]}
    return state | {"screen": screen, "iterate": iterate}
