"""How long a live stream waits for its graph: each online class beside its exact twin.

The half-life is 1,000 rows. A refresh takes in 100 rows and reads ``precision_``. After a warm-up
the graph stays the same for a while, and then changes at once to an unrelated one.

Name sections on the command line to run only those, and widths to run only those.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import latentgraph as lg
from benchmarks.common import hardware, print_table, stocks
from latentgraph.metrics import edge_f1

Table = Iterator[dict[str, object]]

HALFLIFE, CHUNK, WARM_UP, SEED = 1000, 100, 3000, 21
SPARSE, LATENT = (lg.OnlineSparseGGM, lg.SparseGGM), (lg.OnlineLatentGGM, lg.LatentGGM)


def refreshes(models: list[Any], rows: np.ndarray) -> np.ndarray:
    """The milliseconds of each model's refreshes. They take turns, to share the machine's moods."""
    times = np.empty((len(models), len(rows) // CHUNK))
    for k, chunk in enumerate(np.split(rows, times.shape[1])):
        for place, model in enumerate(models):
            start = time.perf_counter()
            assert len(model.partial_fit(chunk).precision_)
            times[place, k] = 1e3 * (time.perf_counter() - start)
    return times


def summary(times: np.ndarray, label: str = "") -> dict[str, object]:
    statistics = {"median": np.median, "mean": np.mean, "worst": np.max}
    return {
        label + name: " / ".join(f"{value:,.{int(value < 20)}f}" for value in of(times, axis=1))
        for name, of in statistics.items()
    }


def simulated(
    kinds: tuple[type, type], p: int, family: str, rank: int, counts: tuple[int, int]
) -> dict[str, object]:
    old, new = (
        lg.simulate.walk_summable(family, p, n_latent=rank, random_state=SEED + k) for k in (0, 1)
    )
    first = old.sample(WARM_UP)
    models = [kind(halflife=HALFLIFE).fit(first) for kind in kinds]
    refreshes(models, old.sample(CHUNK))  # loads the compiled loops
    record: dict[str, object] = {"p": p, "graph": family}
    for truth, label, count in zip((old, new), ("", "change: "), counts, strict=True):
        record |= summary(refreshes(models, truth.sample(count * CHUNK)), label)
        scores = (edge_f1(truth.graph, model.to_networkx()) for model in models)
        record[label + "F1"] = " / ".join(f"{score:.2f}" for score in scores)
    return record


def sparse(widths: list[int]) -> Table:
    """Milliseconds, online / exact, over 20 refreshes (100 if narrow), and 20 more."""
    for p in widths:
        for family in ("random", "scale_free"):
            yield simulated(SPARSE, p, family, 0, (100 if p <= 100 else 20, 20))


def latent(widths: list[int]) -> Table:
    """With three factors, which change too: 12 and 12 refreshes; 5 and 3 at p = 1,000."""
    for p in widths:
        yield simulated(LATENT, p, "random", 3, (12, 12) if p < 1000 else (5, 3))


def returns(widths: list[int]) -> Table:
    """The first so many stocks: three refreshes, and then the last 157 days' log-likelihood."""
    if (data := stocks()) is None:
        return
    for kinds, p in ((SPARSE, 100), (SPARSE, 400), (LATENT, 100)):
        if p in widths:
            rows = data[0].to_numpy()[:, :p]
            models = [kind(halflife=HALFLIFE).fit(rows[:800]) for kind in kinds]
            record = summary(refreshes(models, rows[800:1100]))
            scores = " / ".join(f"{model.score(rows[1100:]):.1f}" for model in models)
            yield {"p": p, "class": kinds[0].__name__, **record, "log-likelihood": scores}


def main() -> None:
    warnings.simplefilter("ignore")
    print(hardware())
    widths = [int(word) for word in sys.argv[1:] if word.isdigit()] or [100, 400, 1000]
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    for section in (sparse, latent, returns):
        if section.__name__ in names or not names:
            print(f"\n{section.__name__}: {section.__doc__}")
            print_table(section(widths))


if __name__ == "__main__":
    main()
