"""Time to lay out, draw and save large networks, beside networkx, and to use their report.

python -m benchmarks.drawing
"""

import io
import tempfile
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark, timed
from tests.plot import browser


def communities(n_nodes: int, degree: int) -> nx.Graph:
    """A planted partition graph: groups of 50 nodes, with a tenth of the edges between groups."""
    inside, between = 0.9 * degree / 49, 0.1 * degree / (n_nodes - 50)
    graph = nx.Graph(nx.planted_partition_graph(n_nodes // 50, 50, inside, between, seed=0).edges)
    graph.add_nodes_from(range(n_nodes))
    rng = np.random.default_rng(0)
    for _, _, data in graph.edges(data=True):
        value = (0.02 + rng.exponential(0.06)) * (1 if rng.random() < 0.8 else -1)
        data.update(partial_correlation=value, weight=abs(value))
    return nx.relabel_nodes(graph, "gene_{}".format)


def draw(graph: nx.Graph, peer: bool = False) -> str:
    """Lay out, draw and save as PNG; return our figure's note on what was thinned out."""
    figure = Figure(figsize=(12, 12))
    ax = figure.add_axes((0, 0, 1, 1))
    if peer:
        nx.draw_networkx(graph, nx.spring_layout(graph, seed=0), ax=ax, node_size=20, font_size=5)
    else:
        lg.plot.network(graph, ax=ax)
    figure.savefig(io.BytesIO(), format="png", dpi=160)
    return ax.texts[-1].get_text()


def report_times(driver, path: Path) -> dict[str, float]:
    """Seconds until the page is drawn, after opening it and after a zoom."""

    def until_drawn(action) -> None:
        action()
        browser.next_frame(driver)

    opening, _ = timed(partial(until_drawn, partial(driver.get, path.as_uri())))
    zoom = partial(driver.execute_script, "document.getElementById('zoom-in').click()")
    zooming, _ = timed(partial(until_drawn, zoom), budget=1e-9)
    return {"report opens (s)": opening, "zoom step (s)": zooming}


def main() -> None:
    start_benchmark(__doc__)
    for peer in (False, True):  # compile, and load the fonts
        draw(communities(100, 2), peer)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        driver = browser.start(Path(folder) / "profile")
        if driver is None:
            print(f"Skipping the report: {browser.ABSENT}.")
        try:
            for n_nodes, degree in ((450, 6), (2000, 20)):
                graph = communities(n_nodes, degree)
                ours, note = timed(partial(draw, graph))
                theirs, _ = timed(partial(draw, graph, peer=True))
                row = {"nodes": n_nodes, "edges": len(graph.edges), "figure (s)": ours}
                row |= {"networkx (s)": theirs, "ratio": theirs / ours}
                if driver is not None:
                    lg.plot.export(graph, report := Path(folder) / "report.html")
                    row |= report_times(driver, report)
                rows.append(row | {"the figure's note": note})
        finally:
            if driver is not None:
                driver.quit()
    print_table(rows)


if __name__ == "__main__":
    main()
