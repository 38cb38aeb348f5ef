"""A year of hourly weather at New York's three airports: what moves together, and who leads whom.

python examples/weather.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import latentgraph as lg

datasets = Path(__file__).parents[1] / "datasets"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
out.mkdir(parents=True, exist_ok=True)

weather = pd.read_csv(datasets / "weather.csv", index_col="time", parse_dates=True)
# Humidity follows from temperature and dew point, and a direction is no number on a line.
# Lags count rows, so the few hours that no airport reported get empty ones.
weather = weather.filter(regex="temp|dewp|pressure|wind_speed").asfreq("h")

# A trace of the pressure's eight-hour tide stays, since the daily cycle is the same all year.
warnings.filterwarnings("ignore", "A cycle of 8", lg.DataWarning)
# The daily cycle goes, the last hour's effects become arrows, and a wind of 1,048 mph is ignored.
model = lg.SparseGGM(period="day", lags=1, robust=True, time_series=True).fit(weather)

quantities = {name: name[4:].replace("_", " ") for name in weather}
airports = {name: name[:3] for name in weather}
# With 8,700 hours even faint effects pass the tests, so the picture has the strong ones.
lagged = model.lagged_networkx()
lagged.remove_edges_from([(a, b) for a, b, size in lagged.edges(data="weight") if size < 0.1])
model.plot(threshold=0.05, lagged=lagged, groups=quantities, labels=airports)
plt.savefig(out / "weather.png", dpi=150)
lg.plot.export(model, out / "weather.html", groups=quantities)

leads = pd.DataFrame(0.0, ["EWR", "JFK", "LGA"], ["EWR", "JFK", "LGA"])
for source, target, size in model.lagged_networkx().edges(data="weight"):
    if source != target and quantities[source] == quantities[target]:
        leads.loc[airports[source], airports[target]] += size
print("How strongly an airport (row) leads another in the same quantity, an hour ahead:")
print(leads.round(2))
print(f"Wrote {out / 'weather.png'} and {out / 'weather.html'}")
