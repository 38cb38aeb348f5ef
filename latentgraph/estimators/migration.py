"""The graphical models' states of earlier checkpoint formats, brought up to date."""

from latentgraph._utils.schema import Record

#: Format 1 stored a notice as its sentence alone, and these are how those sentences began.
_CODES = {
    "The graph is empty": "empty_graph",
    "Many edges are faint": "faint_edges",
    "The graph is not sparse": "dense_graph",
    "The chosen rank": "largest_rank",
    "The chosen alpha": "smallest_alpha",
}


def from_format_1(state: Record) -> Record:
    notices = [
        {"code": code, "text": text, "columns": ()}
        for text in (state["choice"]["notices"] if state["choice"] else ())
        for start, code in _CODES.items()
        if text.startswith(start)
    ]
    return state | {"notices": notices}
