"""Usage: python -m benchmarks.paper [regression] [decomposition] [rates]. Draws into out/."""

import sys
from pathlib import Path

from benchmarks.common import hardware
from benchmarks.paper import decomposition, rates, regression

parts = sys.argv[1:] or ["regression", "decomposition", "rates"]
print(hardware())
if "regression" in parts:
    Path("out").mkdir(exist_ok=True)
    regression.main(Path("out"))
if "decomposition" in parts:
    decomposition.main()
if "rates" in parts:
    rates.main()
