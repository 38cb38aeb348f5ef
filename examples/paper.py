"""From a table to the figures and tables of a paper: the graph, how sure it is, what is central,
and whether it differs between groups. The data are Sachs and others' signalling molecules.

python examples/paper.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

# The file lists its experiments one after another, which only looks like a time series.
warnings.filterwarnings("ignore", ".*autocorrelated", lg.DataWarning)
cells = pd.read_csv(datasets / "sachs.csv")
first = cells[:853]

# The values are skewed, so a copula takes the place of choosing a transformation.
model = lg.SparseGGM(copula=True).fit(first)
result = lg.bootstrap(model, first, n_resamples=200, random_state=0)

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[3, 2])
left, right = top.subplots(1, 2)
lg.plot.centrality(result, figure=bottom)
lg.plot.edge_intervals(result, ax=right)
model.plot(left)
figure.savefig(out / "paper.png", dpi=150)

lg.plot.export(model, out / "paper_edges.csv", out / "paper.html", bootstrap=result)
result.centrality.round(2).to_csv(out / "paper_centrality.csv")

# The first two experiments, each with a graph of its own.
experiment = np.repeat(["experiment 1", "experiment 2"], [853, 902])
comparison = lg.JointGGM(copula=True).fit(cells[: len(experiment)], experiment).compare()
lg.plot.export(comparison, out / "paper_groups.png", out / "paper_differences.csv")

print(*result.account(), comparison.verdict(), sep="\n")
print(f"Wrote {out / 'paper.png'}, {out / 'paper_groups.png'}, three tables and a report")
