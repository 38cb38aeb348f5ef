"""What a checkpoint holds of ``OnlineLasso``'s state, and how format 1 becomes it."""

import numpy as np
from scipy.sparse import csr_array, issparse

from latentgraph._utils.schema import Record, Schema
from latentgraph.moments.sums import SUMS, sums_from_format_1
from latentgraph.regression.feature_sums import Tallies
from latentgraph.regression.held_rows import HeldRows
from latentgraph.regression.screening import Screen
from latentgraph.regression.solver import Iterate
from latentgraph.solvers.reason import reason1

ITERATE = Schema(Iterate, "features", "units", engine=reason1.STATE)
_SCREEN = Schema(
    Screen,
    *("members", "earlier", "probes", "center", "searching"),
    recent=SUMS,
    tallies=Schema(Tallies, "origin", "features", "probes"),
)


def dump_rows(rows: HeldRows | Screen) -> Record:
    """Either ``held``, as one table whatever the chunks were, or ``screen``."""
    if isinstance(rows, Screen):
        screen = _SCREEN.dump(rows) | {"earlier": [SUMS.dump(sums) for sums in rows.earlier]}
        return {"held": None, "screen": screen}
    X, y = rows.table()
    parts = (X.data, X.indices, X.indptr) if issparse(X) else X
    return {"held": {"X": parts, "y": y}, "screen": None}


def load_rows(state: Record) -> HeldRows | Screen:
    if (screen := state["screen"]) is not None:
        return _SCREEN.load(screen | {"earlier": tuple(map(SUMS.load, screen["earlier"]))})
    X, y = state["held"]["X"], state["held"]["y"]
    shape = len(y), state["n_features"]
    return HeldRows().with_rows(csr_array(X, shape=shape) if isinstance(X, tuple) else X, y)


def from_format_1(state: Record, *, centered: bool) -> Record:
    """Format 1 had a single cohort, from whose mean the probes were measured."""
    features, screen = np.arange(0), state["screen"]
    if screen is not None:
        earlier, recent = (sums_from_format_1(screen[name]) for name in ("earlier", "recent"))
        center = centered * earlier["mean"].ravel()
        screen = screen | {"earlier": [earlier], "recent": recent, "center": center}
        features = screen["members"][: len(center) - 1]
    iterate = {"features": features, "units": state["units"], "engine": state["engine"]}
    return state | {"screen": screen, "iterate": iterate}
