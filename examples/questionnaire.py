"""A simulated questionnaire of five scales: as clusters of a graph, and as correlated factors.

python examples/questionnaire.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import latentgraph as lg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

truth = lg.simulate.inventory(5, 6, n_edges=5, random_state=0)
items = [f"{'ABCDE'[scale]}{k % 6 + 1}" for k, scale in enumerate(truth.scales)]
answers = pd.DataFrame(truth.sample(2000), columns=items)
sparse, latent = lg.SparseGGM().fit(answers), lg.LatentGGM().fit(answers)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 7), layout="constrained")
left.set_title(f"SparseGGM: {sparse.communities().nunique()} communities")
right.set_title(f"LatentGGM: {latent.rank_} factors, and the edges that they leave")
sparse.plot(left)
latent.plot(right)
figure.savefig(out / "questionnaire.png", dpi=150)

print(latent.rotate().correlations.round(2), f"Wrote {out / 'questionnaire.png'}", sep="\n")
