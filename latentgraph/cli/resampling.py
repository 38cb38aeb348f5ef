"""``fit --bootstrap``: run it, and keep it with the model so that ``report`` has it too."""

from typing import Any

import numpy as np
import pandas as pd

import latentgraph as lg
from latentgraph._utils.notices import Notice
from latentgraph.fitted import Bootstrap

_TABLES = ("edges", "centrality", "stability", "ranks", "factors")


def run_bootstrap(
    model: Any, rows: list[tuple[pd.DataFrame, Any]], count: int, seed: int, jobs: int
) -> None:
    """Refit ``count`` resamples of the (table, weights) pairs; store the result in the model."""
    tables, weights = zip(*rows, strict=True)
    joined = None if weights[0] is None else np.concatenate(weights)
    result = lg.bootstrap(model, iter(tables), count, seed, sample_weight=joined, n_jobs=jobs)
    model.provenance["bootstrap"] = {
        "n_samples": model.n_samples_seen_,
        "tables": {name: _as_lists(getattr(result, name)) for name in _TABLES},
        "n_resamples": result.n_resamples,
        "block_length": result.block_length,
        "confidence": result.confidence,
        "notices": [[notice.code, notice.text] for notice in result.notices],
    }


def saved_bootstrap(model: Any) -> Bootstrap | None:
    """The bootstrap that is stored in a model, unless the model has had more rows since."""
    record = model.provenance.get("bootstrap")
    if record is None or record["n_samples"] != model.n_samples_seen_:
        return None
    tables = {
        name: pd.DataFrame(columns).set_index("index").rename_axis(None)
        for name, columns in record["tables"].items()
        if columns is not None
    }
    return Bootstrap(
        tables["edges"].reset_index(drop=True),
        tables["centrality"],
        tables["stability"]["stability"],
        tables["ranks"]["frequency"] if "ranks" in tables else None,
        tables.get("factors"),
        record["n_resamples"],
        record["block_length"],
        record["confidence"],
        tuple(Notice(*notice) for notice in record["notices"]),
    )


def bootstrap_record(result: Bootstrap) -> dict[str, Any]:
    """The bootstrap as a JSON object, with None in place of NaN."""

    def records(table: Any, index: str) -> list[dict[str, Any]] | None:
        if table is None:
            return None
        table = table.rename_axis(index).reset_index()
        return table.astype(object).where(table.notna(), None).to_dict("records")

    return {
        "n_resamples": result.n_resamples,
        "block_length": result.block_length,
        "edges": result.edges.to_dict("records"),
        "centrality": records(result.centrality, "variable"),
        "stability": records(result.stability, "measure"),
        "ranks": records(result.ranks, "rank"),
        "factors": records(result.factors, "variable"),
    }


def _as_lists(table: Any) -> dict[str, list] | None:
    """A table and its index as a list for each column, which a checkpoint can hold."""
    return None if table is None else table.rename_axis("index").reset_index().to_dict("list")
