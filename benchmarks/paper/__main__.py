"""The experiments of Sedghi, Anandkumar and Jonckheere. The figure goes into out/.

python -m benchmarks.paper [regression] [decomposition] [rates]
"""

from benchmarks.common import start_benchmark
from benchmarks.paper import decomposition, rates, regression

PARTS = {"regression": regression.main, "decomposition": decomposition.main, "rates": rates.main}

for part in start_benchmark(__doc__, PARTS).parts:
    PARTS[part]()
