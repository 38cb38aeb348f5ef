"""Figures, the HTML report and exported files.

Each function takes a fitted model or the plain thing that it draws: a graph, a matrix or a table.
"""

from latentgraph.plot._charts import anomalies, convergence, edge_history, path, selection
from latentgraph.plot._differences import differences
from latentgraph.plot._export import export
from latentgraph.plot._heatmaps import loadings, matrices
from latentgraph.plot._intervals import centrality, edge_intervals
from latentgraph.plot._layout import layout
from latentgraph.plot._network import compare, network

__all__ = [
    "anomalies",
    "centrality",
    "compare",
    "convergence",
    "differences",
    "edge_history",
    "edge_intervals",
    "export",
    "layout",
    "loadings",
    "matrices",
    "network",
    "path",
    "selection",
]
