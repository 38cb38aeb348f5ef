"""Graphs and tables as files for other programs. Names are written as text, never as code."""

import json
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

# A spreadsheet runs a cell that starts like this, even after blanks.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 CSV, with an apostrophe before any text that a spreadsheet would run."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.apply(lambda column: column if column.dtype.kind == "f" else column.map(as_text))
    # With this line end the writer quotes a name that holds either character of it.
    safe.to_csv(path, index=False, lineterminator="\r\n", errors="backslashreplace")


def write_graphml(graph: nx.Graph, path: Path) -> None:
    """Write GraphML. Cytoscape shows a node's ``name`` and Gephi its ``label``."""
    portable = _portable(graph, _xml_text)
    for node, data in portable.nodes(data=True):
        data.update({"name": node, "label": node} | data)
    nx.write_graphml_xml(portable, path, named_key_ids=False)


def write_gexf(graph: nx.Graph, path: Path) -> None:
    """Write GEXF, with any ``x`` and ``y`` as the positions that Gephi opens with."""
    portable = _portable(graph, _xml_text)
    for _, data in portable.nodes(data=True):
        if "x" in data and "y" in data:
            data["viz"] = {"position": {"x": data.pop("x"), "y": data.pop("y"), "z": 0.0}}
    nx.write_gexf(portable, path)


def write_node_link(graph: nx.Graph, path: Path) -> None:
    """Write the JSON that ``networkx.node_link_graph(data, edges="edges")`` reads."""
    data = nx.node_link_data(_portable(graph, _python_scalar), edges="edges")
    path.write_text(json.dumps(data, allow_nan=False) + "\n", encoding="ascii")


def _python_scalar(value: Any) -> Any:
    """A number or a string as a plain Python one, and any other value as its text."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _xml_text(value: Any) -> str:
    """A value as text, with escapes for the control characters that XML cannot hold."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], str(value))


def _portable(graph: nx.Graph, text: Callable[[Any], Hashable]) -> nx.Graph:
    """A copy of the graph that a file can hold, with names and words passed through ``text``."""

    def attributes(data: dict) -> dict:
        plain = {key: _python_scalar(value) for key, value in data.items() if value is not None}
        return {text(key): text(v) if isinstance(v, str) else v for key, v in plain.items()}

    node_by_name: dict[Hashable, Hashable] = {}
    for node in graph:
        if (other := node_by_name.setdefault(text(node), node)) is not node:
            raise ValueError(f"The nodes {other!r} and {node!r} would get one name in the file.")
    copy = type(graph)()
    copy.graph.update(attributes(graph.graph))
    copy.add_nodes_from((text(node), attributes(data)) for node, data in graph.nodes(data=True))
    copy.add_edges_from((text(u), text(v), attributes(d)) for u, v, d in graph.edges(data=True))
    return copy


GRAPH_WRITERS = {".graphml": write_graphml, ".gexf": write_gexf, ".json": write_node_link}
