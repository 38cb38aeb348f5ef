"""A year of hourly weather at three airports, learned as a stream with its gaps left in.

python examples/weather.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

model = lg.OnlineSparseGGM(time_series=True)
graphs = []
for month in pd.read_csv(datasets / "weather.csv", index_col="time", chunksize=730):
    graphs.append(model.partial_fit(month).to_networkx())

layout = lg.plot.layout(graphs[-1])
quantities = {name: name[4:].replace("_", " ") for name in layout}
airports = {name: name[:3] for name in layout}
figure, axes = plt.subplot_mosaic(
    "AB;CC", figsize=(13, 9.5), height_ratios=[3, 1], layout="constrained"
)
lg.plot.convergence(model, ax=axes["C"])
for key, graph in zip("AB", (graphs[1], graphs[-1]), strict=True):
    axes[key].set_title(f"After {graph.graph['n_samples']:,} hours: {len(graph.edges)} edges")
    lg.plot.network(
        graph, ax=axes[key], layout=layout, groups=quantities, labels=airports, max_strength=1
    )
figure.savefig(out / "weather.png", dpi=150)
print(f"Wrote {out / 'weather.png'}")
