"""How long a live stream waits for its graph: each online class beside its exact twin.

The half-life is 1,000 rows. A refresh takes in 100 rows and reads ``precision_``. Times are in
milliseconds, as online / exact, and the speed-up is the ratio of the two means.

Name parts to run only those, and numbers of columns to run only those. The plant needs a folder
that holds the Tennessee Eastman file tep_normal.csv.
"""

import time
import warnings
from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark, stocks
from latentgraph.metrics import edge_f1

Table = Iterator[dict[str, object]]

HALFLIFE, CHUNK, WARM_UP, SEED = 1000, 100, 3000, 21
SPARSE, LATENT = (lg.OnlineSparseGGM, lg.SparseGGM), (lg.OnlineLatentGGM, lg.LatentGGM)


def refresh_times(models: list[Any], chunk: np.ndarray) -> list[float]:
    """Each model's milliseconds for one refresh. They take turns, so they share any other load."""
    times = []
    for model in models:
        start = time.perf_counter()
        assert len(model.partial_fit(chunk).precision_)
        times.append(1e3 * (time.perf_counter() - start))
    return times


def summary(times: list[list[float]]) -> dict[str, object]:
    """The mean and the worst refresh of each model, and the online one's speed-up."""
    means, worst = np.mean(times, axis=0), np.max(times, axis=0)
    return {
        "mean": pair(means, ",.0f"),
        "worst": pair(worst, ",.0f"),
        "speed-up": means[1] / means[0],
    }


def pair(values: Any, style: str) -> str:
    """The online and the exact figure in one cell."""
    return " / ".join(format(value, style) for value in values)


def simulated(
    kinds: tuple[type, type], p: int, family: str, ranks: tuple[int, int], count: int
) -> Table:
    """``count`` refreshes of a steady stream, and as many after a change to an unrelated model."""
    old, new = (
        lg.simulate.walk_summable(family, p, n_latent=rank, random_state=SEED + k)
        for k, rank in enumerate(ranks)
    )
    first = old.sample(WARM_UP)
    models = [kind(halflife=HALFLIFE).fit(first) for kind in kinds]
    refresh_times(models, old.sample(CHUNK))  # loads the compiled loops
    for truth, stream in ((old, "steady"), (new, "after a change")):
        times = [refresh_times(models, truth.sample(CHUNK)) for _ in range(count)]
        scores = [edge_f1(truth.graph, model.to_networkx()) for model in models]
        record = {
            "p": p,
            "graph": family,
            "stream": stream,
            **summary(times),
            "F1": pair(scores, ".2f"),
        }
        yield record | ({"rank": pair([m.rank_ for m in models], "d")} if any(ranks) else {})


def sparse(widths: list[int], folder: Path | None) -> Table:
    """20 refreshes of each kind. F1 is against the current graph, at their end."""
    for p, family in product(widths, ("random", "scale_free")):
        yield from simulated(SPARSE, p, family, (0, 0), 20)


def latent(widths: list[int], folder: Path | None) -> Table:
    """Three factors, and then two others: 15 refreshes of each kind, or 8 from 1,000 columns."""
    for p in widths:
        yield from simulated(LATENT, p, "random", (3, 2), 15 if p < 1000 else 8)


def real_streams(folder: Path | None) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each stream's name, its rows, and how many of them come before the timed refreshes."""
    if (data := stocks()) is not None:
        for p in (100, data[0].shape[1]):
            yield "stocks", data[0].to_numpy()[:1200, :p], 600
    if folder is not None:
        yield "plant", pd.read_csv(folder / "tep_normal.csv").to_numpy()[:900], 400
    weather = pd.read_csv(Path(__file__).parents[1] / "datasets" / "weather.csv", index_col=0)
    yield "weather", weather.to_numpy()[:4100], 3000


def real(widths: list[int], folder: Path | None) -> Table:
    """Real streams, with the mean log-likelihood of the 100 rows that follow each refresh."""
    for (name, rows, warm_up), kinds in product(real_streams(folder), (SPARSE, LATENT)):
        models = [kind(halflife=HALFLIFE).fit(rows[:warm_up]) for kind in kinds]
        chunks, times, scores = np.split(rows[warm_up:], (len(rows) - warm_up) // CHUNK), [], []
        for chunk, following in pairwise(chunks):
            times.append(refresh_times(models, chunk))
            scores.append([model.score(following) for model in models])
        yield {
            "data": name,
            "p": rows.shape[1],
            "class": kinds[0].__name__,
            **summary(times),
            "log-likelihood": pair(np.mean(scores, axis=0), ".1f"),
        }


def main() -> None:
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (sparse, latent, real)}
    arguments = start_benchmark(__doc__, parts, extra=str)
    widths = [int(word) for word in arguments.extra if word.isdigit()] or [100, 400, 1000]
    folder = next((Path(word) for word in arguments.extra if not word.isdigit()), None)
    for name in arguments.parts:
        print(f"\n{name}: {parts[name].__doc__}")
        print_table(parts[name](widths, folder))


if __name__ == "__main__":
    main()
