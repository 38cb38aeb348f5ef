"""Upgrades the graphical models' states from earlier checkpoint formats."""

from latentgraph._utils.schema import Record
from latentgraph.moments.accumulator import moments_from_format_1
from latentgraph.preprocessing.settings import SETTINGS, Settings

#: Format 1 stored a notice as its sentence alone, and these are how those sentences began.
_CODES = {
    "The graph is empty": "empty_graph",
    "Many edges are faint": "faint_edges",
    "The graph is not sparse": "dense_graph",
    "The chosen rank": "largest_rank",
    "The chosen alpha": "smallest_alpha",
}


def from_format_1(state: Record) -> Record:
    """Convert a state of format 1, which had plain moments and no pipeline, into format 2."""
    notices = [
        {"code": code, "text": text, "columns": ()}
        for text in (state["choice"]["notices"] if state["choice"] else ())
        for start, code in _CODES.items()
        if text.startswith(start)
    ]
    moments = moments_from_format_1(state["moments"])
    names = moments["names"] and tuple(moments["names"])
    width = len(moments["parts"][0]["scatter"])
    pipeline: Record = {
        "settings": SETTINGS.dump(Settings(halflife=moments["halflife"])),
        "columns": {"names": names, "width": width, "side": ()},
        "folds": len(moments["parts"]) > 1,
        "moments": moments,
        "steps": {"steps": {}, "n_read": 0, "ends": None},
        "summary": dict.fromkeys(["scores", "margins", "reference", "outliers", "filled"])
        | {"referred": 0},
        "block_end": None,
        "held": None,
    }
    upgraded: Record = {
        "notices": notices,
        "pipeline": pipeline,
        "findings": {"found": [], "n_samples": 0},
        "calibration": None,
    }
    if "batch" in state:
        upgraded["batch"] = moments_from_format_1(state["batch"])
    return state | upgraded
