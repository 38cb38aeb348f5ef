"""Three faults in a stream of sensor readings: who raises the alarm, and which edges change.

python examples/alarms.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import latentgraph as lg
from latentgraph.plot import anomalies, edge_history

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

plant = lg.simulate.walk_summable("chain", 12, random_state=0)
names = [f"sensor {k}" for k in range(12)]
normal = pd.DataFrame(plant.sample(3000), columns=names)
live = pd.DataFrame(plant.sample(4000), columns=names)
live.loc[500:700, "sensor 2"] += 2 * normal["sensor 2"].std()
live.loc[1200:1400, "sensor 9"] = live.loc[1200, "sensor 9"]
live.loc[2000:, "sensor 5"] *= -1  # wired the wrong way round from here on

found = lg.SparseGGM().fit(normal).anomalies(live, rate=0.001)
print(found[found["alarm"]]["variable"].value_counts().head(3).to_string())

follower = lg.OnlineSparseGGM(halflife=200).fit(normal)
history = {
    end: follower.partial_fit(live[end - 100 : end]).edges(fdr=0.001)
    for end in np.arange(100, len(live) + 1, 100)
}

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
anomalies(found, ax=top)
edge_history(history, ax=bottom)
figure.savefig(out / "alarms.png", dpi=150)
print(f"Wrote {out / 'alarms.png'}")
