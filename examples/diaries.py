"""Diaries of many people: what goes together within them, what leads what, and how they differ.

python examples/diaries.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
rng, n_people, moods = np.random.default_rng(0), 200, ["stress", "worry", "sad", "tired", "active"]

# Between people: the active ones are less often sad, and the older ones less stressed.
age, means = rng.integers(18, 70, n_people), rng.standard_normal((n_people, 5))
means[:, 0] -= (age - 44) / 20
means[:, 2] -= 0.8 * means[:, 4]

# Within a person: stress goes with worry, and worry with sadness. Activity leads tiredness.
together, effects = np.eye(5), 0.3 * np.eye(5)
together[0, 1:3], together[1, 2], effects[4, 3] = (0.6, 0.3), 0.5, 0.3
prompts = []
for day in range(10):
    now = np.zeros((n_people, 5))
    for _ in range(5):
        now = now @ effects + rng.standard_normal((n_people, 5)) @ together
        answers = pd.DataFrame(means + now, columns=moods)
        prompts.append(answers.assign(person=range(n_people), day=day, age=age))
diary = pd.concat(prompts)

# No lag crosses a night, or passes from one person to another.
model = lg.SparseGGM(subjects="person", segments="day", lags=1).fit(diary)
print("Within people:", model.edges().round(2), sep="\n")
print("What leads what:", model.lagged_edges().query("source != target").round(2), sep="\n")
print("Between people:", model.between_.edges().round(2), sep="\n")
lg.plot.export(model, out / "diaries.png", out / "diaries.html")
print(f"Wrote {out / 'diaries.png'}")
