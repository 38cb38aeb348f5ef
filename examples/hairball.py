"""Shared causes make a hairball of a sparse model; a latent model takes them out as factors.

Three airports share one sky, so each measurement is tied to its two counterparts and, through
them, to much else. Both models get the same rows and the same penalty, and the latent one is
given six factors.

python examples/hairball.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

weather = pd.read_csv(datasets / "weather.csv", index_col="time")
sparse = lg.SparseGGM(alpha=0.03, time_series=True).fit(weather)
latent = lg.LatentGGM(alpha=0.03, rank=6, time_series=True).fit(weather)
titles = (
    f"SparseGGM: {len(sparse.edges())} edges",
    f"LatentGGM: {len(latent.edges())} edges and {latent.rank_} factors",
)

figure, axes = plt.subplots(1, 3, figsize=(17, 6.6), width_ratios=[3, 3, 1.7], layout="constrained")
lg.plot.loadings(latent, ax=axes[2])
quantities = {name: name[4:].replace("_", " ") for name in weather}
airports = {name: name[:3] for name in weather}
for ax, model, title in zip(axes, (sparse, latent), titles, strict=False):
    ax.set_title(title)
    model.plot(ax, groups=quantities, labels=airports, max_strength=0.6)
figure.savefig(out / "hairball.png", dpi=130)

print(*titles, f"Wrote {out / 'hairball.png'}", sep="\n")
