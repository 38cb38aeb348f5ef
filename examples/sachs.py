"""The signalling network of eleven molecules, beside the one that biologists accept.

python examples/sachs.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

# Nine experimental conditions follow one another, with no column that names them.
model = lg.SparseGGM(trend="steps", copula=True).fit(pd.read_csv(datasets / "sachs.csv"))
consensus = nx.from_pandas_edgelist(pd.read_csv(datasets / "sachs_consensus.csv"))

graph = model.to_networkx()
layout = lg.plot.layout(model, consensus)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.8), layout="constrained")
left.set_title("The estimate")
right.set_title("Its edges against the consensus")
model.plot(left, layout=layout)
lg.plot.compare(graph, consensus, names=("estimate", "consensus"), ax=right, layout=layout)
figure.savefig(out / "sachs.png", dpi=150)

found = sum(graph.has_edge(*edge) for edge in consensus.edges)
print(f"{len(graph.edges)} edges hold {found} of the consensus's {len(consensus.edges)}.")
print(f"Wrote {out / 'sachs.png'}")
