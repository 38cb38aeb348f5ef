"""A fit with no tuning, against GraphicalLassoCV (sparse) and GGLasso's selection (latent).

python -m benchmarks.tuning_speed [--limit SECONDS]

A peer that is stopped at the limit gives a lower bound on the ratio.
"""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import latentgraph as lg
from benchmarks import tuned_peers
from benchmarks.common import Records, print_table, start_benchmark, stocks, timed


def simulated(p: int, n: int, rank: int) -> tuple[lg.simulate.Model, np.ndarray]:
    truth = lg.simulate.walk_summable("random", p, n_latent=rank, random_state=10)
    return truth, truth.sample(n)


def against_peers(latent: bool, limit: float) -> Records:
    """The time of a default fit beside the peer's, which is stopped after ``limit`` seconds."""
    peer = partial(tuned_peers.gglasso, latent=True) if latent else tuned_peers.scikit_learn
    tuned_peers.attempt(peer, simulated(5, 100, 0)[1])
    tables = {"p = 100, n = 1,000": simulated(100, 1000, 3 * latent)[1]}
    if found := stocks():
        tables["452 stocks"] = found[0].to_numpy()
    for name, rows in tables.items():
        model = lg.LatentGGM() if latent else lg.SparseGGM()
        model.fit(rows)
        ours = timed(partial(model.fit, rows), 3)[0]
        with threadpool_limits(1):  # both peers are quicker on one thread at these sizes
            theirs = tuned_peers.attempt(peer, rows, limit)
        bound = "over " if theirs.seconds >= limit else "failed at " if theirs.edges is None else ""
        yield {"model": model, "data": name, "seconds": ours, "gap": model.dual_gap_} | {
            "peer": "GGLasso" if latent else "GraphicalLassoCV",
            "its seconds": f"{bound}{theirs.seconds:.3g}",
            "ratio": f"{bound}{theirs.seconds / ours:.0f}",
        }


def wide(p: int = 2000) -> Records:
    """The time, peak memory and edge F1 of default fits to a wide table."""
    for model, rank in ((lg.SparseGGM(), 0), (lg.LatentGGM(), 3)):
        truth, rows = simulated(p, 2 * p, rank)
        tracemalloc.start()
        model.fit(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = timed(partial(model.fit, rows))[0]
        yield {"model": model, "p": p, "seconds": seconds, "p x p arrays": peak / (8 * p * p)} | {
            "F1": lg.metrics.edge_f1(truth.graph, model.to_networkx())
        }


if __name__ == "__main__":
    limit = start_benchmark(__doc__, limit=45.0).limit
    warnings.simplefilter("ignore", UserWarning)
    kinds = (False, True) if tuned_peers.has_gglasso() else (False,)
    print_table(record for latent in kinds for record in against_peers(latent, limit))
    print_table(wide())
