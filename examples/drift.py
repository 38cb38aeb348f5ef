"""The graph behind a stream changes abruptly, and a model that forgets follows it.

python examples/drift.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import latentgraph as lg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

HALFLIFE, CHANGE, CHUNK = 1000, 10_000, 500
old, new = (lg.simulate.walk_summable("random", 40, random_state=seed) for seed in (1, 2))
rows = np.vstack([old.sample(CHANGE), new.sample(CHANGE)])
seen = np.arange(CHUNK, len(rows) + 1, CHUNK)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for ax, halflife in zip(axes, (HALFLIFE, None), strict=True):
    model = lg.OnlineSparseGGM(halflife=halflife)
    graphs = [model.partial_fit(rows[stop - CHUNK : stop]).to_networkx() for stop in seen]
    for truth, label in ((old, "against the old graph"), (new, "against the new graph")):
        ax.plot(seen, [lg.metrics.edge_f1(truth.graph, graph) for graph in graphs], label=label)
    ax.axvline(CHANGE, color="grey", linestyle=":", label="the graph changes")
    ax.set(title=f"halflife={halflife}", xlabel="rows seen", ylim=(0, 1.03))
    ax.xaxis.set(major_locator=plt.MultipleLocator(5000), major_formatter="{x:,.0f}")
    ax.spines[["top", "right"]].set_visible(False)
    print(f"halflife={halflife}: F1 {lg.metrics.edge_f1(new.graph, graphs[-1]):.2f} at the end")
axes[0].set_ylabel("edge F1")
axes[0].legend(loc="center left", frameon=False)
figure.savefig(out / "drift.png", dpi=150)
print(f"Wrote {out / 'drift.png'}")
