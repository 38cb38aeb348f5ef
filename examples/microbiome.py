"""Sequencing counts: the graph of the amounts behind them, whatever each sample's depth.

python examples/microbiome.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
amounts = lg.simulate.walk_summable("hub", 30, random_state=0)
community = lg.simulate.counts(amounts, depth=5000, random_state=0)
reads = pd.DataFrame(community.sample(600)).add_prefix("taxon_")
depths = reads.sum(axis=1)
print(f"Depths run from {depths.min():,.0f} to {depths.max():,.0f} reads.")
print(lg.diagnose(reads))

truth = np.triu(amounts.sparse, 1) != 0
for name, table, settings in (
    ("Ranks of the counts", reads, {"copula": True}),
    ("Log-ratios of the shares", reads.div(depths, axis=0), {"prepare": "clr"}),
    ("Log-ratios of the counts", reads, {"prepare": "clr"}),
):
    with warnings.catch_warnings(action="ignore"):  # the diagnosis is printed above
        model = lg.SparseGGM(**settings).fit(table)
    found = np.triu(model.partial_correlation_, 1) != 0
    hits, false = (found & truth).sum(), (found & ~truth).sum()
    print(f"{name}: {hits} of the {truth.sum()} true edges, and {false} false ones.")

# A bloom of one taxon raises an alarm, and a sample that was merely read more deeply does not.
later = pd.DataFrame(community.sample(2), ["deep", "bloom"], reads.columns)
later.loc["deep"] *= 50
later.loc["bloom", "taxon_7"] *= 500
print(model.anomalies(later).round(1))
lg.plot.export(model, out / "microbiome.png", out / "microbiome.html")
print(f"Wrote {out / 'microbiome.png'}")
