"""Hidden causes in a simulated Bayesian network: the graph and the factors, against the truth.

python examples/hidden_factors.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import latentgraph as lg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

truth = lg.simulate.bayesian_network(40, n_latent=2, random_state=0)
rows = truth.sample(20_000)
sparse, latent = lg.SparseGGM().fit(rows), lg.OnlineLatentGGM().fit(rows)

figure = plt.figure(figsize=(12.5, 10.5), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=[3, 2])
lg.plot.matrices(latent, axes=bottom.subplots(1, 3))
layout = lg.plot.layout(truth.graph)
for ax, model in zip(top.subplots(1, 2), (sparse, latent), strict=True):
    score = lg.metrics.edge_f1(truth.graph, model.to_networkx())
    ax.set_title(f"{type(model).__name__}: edge F1 {score:.2f}")
    lg.plot.compare(model, truth.graph, names=("estimate", "truth"), ax=ax, layout=layout)
figure.savefig(out / "hidden_factors.png", dpi=150)

print(f"Found {latent.rank_} hidden factors; there are {truth.rank}.")
print(f"Wrote {out / 'hidden_factors.png'}")
