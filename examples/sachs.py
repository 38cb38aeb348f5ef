"""The signalling network of eleven molecules, beside the one that biologists accept.

python examples/sachs.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

# The rows are sorted by experiment, which only looks like a time series.
warnings.filterwarnings("ignore", ".*autocorrelated", lg.DataWarning)
model = lg.SparseGGM().fit(np.log(pd.read_csv(datasets / "sachs.csv")))
consensus = nx.from_pandas_edgelist(pd.read_csv(datasets / "sachs_consensus.csv"))

# With 7,466 cells even faint dependence shows, so the comparison is of the strong edges.
strong = model.to_networkx(threshold=0.1)
layout = lg.plot.layout(model, consensus)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.8), layout="constrained")
left.set_title("The estimate")
right.set_title("Its edges stronger than 0.1, against the consensus")
model.plot(left, layout=layout)
lg.plot.compare(strong, consensus, names=("estimate", "consensus"), ax=right, layout=layout)
figure.savefig(out / "sachs.png", dpi=150)

found = sum(strong.has_edge(*edge) for edge in consensus.edges)
print(f"{len(strong.edges)} strong edges hold {found} of the consensus's {len(consensus.edges)}.")
print(f"Wrote {out / 'sachs.png'}")
