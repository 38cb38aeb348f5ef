"""``latentgraph simulate``."""

import sys
import time
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import tee
from pathlib import Path
from typing import Any

import click

from latentgraph.cli import flags

_BAYESIAN = "bayesian_network"
_CHUNK_CELLS = 1 << 18
_SUFFIXES = {"--out": (".csv", ".tsv", ".gz", ".parquet"), "--truth": (".csv", ".graphml")}
#: For each stretch of rows that has one graph: its first row, and the order of its columns.
_Stretches = Iterator[tuple[int, Any]]


@click.command()
@click.option(
    "--graph",
    type=click.Choice(["random", "chain", "grid", "hub", "scale_free", _BAYESIAN]),
    default="random",
    show_default=True,
    help="The graph of a walk-summable model, or a Bayesian network.",
)
@click.option("--features", "-p", type=flags.COUNT, default=20, show_default=True, help="Columns.")
@click.option("--rows", "-n", type=flags.COUNT, help="Rows.  [default: 1000]")
@click.option("--endless", is_flag=True, help="Write rows until stopped.")
@click.option("--latent", type=flags.WHOLE, default=0, show_default=True, help="Hidden factors.")
@click.option("--factor-strength", type=flags.POSITIVE, help="How strong the factors are.")
@click.option("--spectral-radius", type=flags.POSITIVE, help="How strong the edges are, below 1.")
@click.option("--attractive", is_flag=True, help="Make every partial correlation positive.")
@click.option(
    "--noise", type=click.Choice(["gaussian", "bounded"]), help="A Bayesian network's noise."
)
@click.option("--seed", type=flags.WHOLE, help="The same seed gives the same model and rows.")
@click.option(
    "--change-every",
    type=flags.COUNT,
    metavar="ROWS",
    help="Change the graph this often, by making variables trade places in it.",
)
@click.option(
    "--change-share",
    type=flags.Number(float, lambda x: 0 < x <= 1, "a number above 0 and at most 1"),
    metavar="SHARE",
    help="The share of the variables that trade places at a change.  [default: 1]",
)
@click.option("--rate", type=flags.POSITIVE, help="Rows a second, to imitate a live stream.")
@click.option(
    "--out", type=flags.FILE, help="A .csv, .tsv, .csv.gz or .parquet file, not standard output."
)
@click.option("--truth", type=flags.FILE, help="Write the true graph to a .csv or .graphml file.")
def simulate(
    graph: str,
    features: int,
    rows: int | None,
    endless: bool,
    latent: int,
    seed: int | None,
    change_every: int | None,
    change_share: float | None,
    rate: float | None,
    out: Path | None,
    truth: Path | None,
    **options: Any,
) -> None:
    """Write rows from a model whose graph is known. Its columns are x0, x1, ..."""
    options = {name: value for name, value in options.items() if value}
    inapplicable = {"spectral_radius", "attractive"} if graph == _BAYESIAN else {"noise"}
    if misplaced := sorted(inapplicable & options.keys()):
        raise click.UsageError(f"--{misplaced[0].replace('_', '-')} is not for --graph {graph}.")
    if endless and rows:
        raise click.UsageError("--rows and --endless contradict each other.")
    out = None if out == Path("-") else out
    for flag, path in (("--out", out), ("--truth", truth)):
        if path is not None and path.suffix.lower() not in _SUFFIXES[flag]:
            raise click.UsageError(f"{flag} must end in one of {', '.join(_SUFFIXES[flag])}.")
    if change_share and not change_every:
        raise click.UsageError("--change-share needs --change-every.")
    if change_every and truth and (endless or truth.suffix.lower() != ".csv"):
        raise click.UsageError("With --change-every, --truth needs a .csv file and no --endless.")
    from latentgraph import simulate as models
    from latentgraph._utils.tables import MAX_FEATURES

    if features > MAX_FEATURES:
        raise click.UsageError(f"--features is limited to {MAX_FEATURES:,}.")
    model: models.Model
    if graph == _BAYESIAN:
        model = models.bayesian_network(features, n_latent=latent, random_state=seed, **options)
    else:
        model = models.walk_summable(graph, features, n_latent=latent, random_state=seed, **options)
    names = [f"x{j}" for j in range(features)]
    count = sys.maxsize if endless else rows or 1000
    starts = range(0, count, change_every or count)
    stretches: _Stretches = zip(
        starts, _column_orders(features, change_share or 1, seed), strict=False
    )
    if truth is not None and change_every:
        stretches, recorded = tee(stretches)
        _write_changing_graph(model, names, recorded, truth)
    elif truth is not None:
        _write_graph(model, names, truth)
    _write_rows(_chunks(model, stretches, starts, rate), names, out)


def _column_orders(p: int, share: float, seed: int | None) -> Iterator[Any]:
    """Yield, for one graph after another, which of the model's variables each column holds."""
    import numpy as np

    rng, order = np.random.default_rng(None if seed is None else [seed, 1]), np.arange(p)
    while True:
        yield order.copy()
        moved = rng.permutation(p)[: max(round(share * p), 2)]
        order[moved] = order[np.roll(moved, 1)]


def _write_changing_graph(model: Any, names: list[str], stretches: _Stretches, path: Path) -> None:
    """Write each graph's edges to a CSV file, with the row from which that graph holds."""
    with path.open("w") as file:
        file.write("from_row,source,target,partial_correlation\n")
        for start, order in stretches:
            column = order.argsort()
            for a, b, value in model.graph.edges(data="partial_correlation"):
                first, second = sorted(column[[a, b]])
                file.write(f"{start},{names[first]},{names[second]},{value}\n")


def _write_graph(model: Any, names: list[str], path: Path) -> None:
    """Write the model's true graph, as GraphML or as a CSV file of edges."""
    import networkx as nx

    graph = nx.relabel_nodes(model.graph, dict(enumerate(names)))
    if path.suffix.lower() == ".graphml":
        nx.write_graphml(graph, path)
    else:
        edges = graph.edges(data="partial_correlation")
        lines = ["source,target,partial_correlation", *(f"{a},{b},{r}" for a, b, r in edges)]
        path.write_text("\n".join(lines) + "\n")


def _chunks(model: Any, stretches: _Stretches, starts: range, rate: float | None) -> Iterator[Any]:
    """Yield the sampled rows in chunks, at ``rate`` rows a second if that is given."""
    size = max(_CHUNK_CELLS // len(model.sparse), 1)
    if rate is not None:
        size = min(size, max(int(rate / 10), 1))  # ten chunks a second
    began = time.monotonic()
    for first, order in stretches:
        end = min(first + starts.step, starts.stop)
        for start in range(first, end, size):
            if rate is not None:
                time.sleep(max(began + start / rate - time.monotonic(), 0))
            yield model.sample(min(size, end - start))[:, order]


def _write_rows(chunks: Iterator[Any], names: list[str], out: Path | None) -> None:
    """Write the chunks to ``out`` in the format of its suffix, or as CSV to standard output."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    tables = (pa.table(list(chunk.T), names=names) for chunk in chunks)
    suffixes = [] if out is None else [suffix.lower() for suffix in out.suffixes]
    if suffixes[-1:] == [".parquet"]:
        with parquet.ParquetWriter(out, pa.schema(dict.fromkeys(names, pa.float64()))) as writer:
            for table in tables:
                writer.write_table(table)
        return
    delimiter = "\t" if ".tsv" in suffixes else ","
    with nullcontext(sys.stdout.buffer) if out is None else pa.output_stream(out) as sink:
        sink.write(f"{delimiter.join(names)}\n".encode())
        for table in tables:
            text = pa.BufferOutputStream()
            csv.write_csv(table, text, csv.WriteOptions(include_header=False, delimiter=delimiter))
            sink.write(text.getvalue())
            sink.flush()
