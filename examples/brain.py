"""Direct connections between 28 brain regions, from a short fMRI time series.

python examples/brain.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

signals = pd.read_csv(datasets / "fmri.csv").drop(columns=["WM", "Vent", "Brain"])
signals = signals.rename(columns={"APHG": "LAntPHG"})  # the partner of RAntPHG
model = lg.SparseGGM(time_series=True).fit(signals)
hemispheres = {name: "left" if name.startswith("L") else "right" for name in signals}

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 6.5), layout="constrained")
left.set_title("Regions by hemisphere")
lg.plot.matrices(model, axes=right)
model.plot(left, groups=hemispheres)
figure.savefig(out / "brain.png", dpi=150)
lg.plot.export(model, out / "brain.html", groups=hemispheres)

edges = model.edges()
mirrored = (edges["source"].str[1:] == edges["target"].str[1:]).sum()
print(f"{mirrored} of the 14 regions are joined to their mirror image; {len(edges)} edges in all.")
print(f"Wrote {out / 'brain.png'} and {out / 'brain.html'}")
