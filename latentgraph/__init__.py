"""Learn which variables depend directly on which, and the hidden factors behind them.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line starts without the numerical libraries.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from latentgraph import metrics, plot, simulate
    from latentgraph._utils.notices import DataWarning, SelectionWarning
    from latentgraph.decomposition.estimator import OnlineDecomposition
    from latentgraph.diagnostics.diagnose import diagnose
    from latentgraph.estimators.exact import LatentGGM, SparseGGM
    from latentgraph.estimators.joint import JointGGM
    from latentgraph.estimators.online import OnlineSparseGGM
    from latentgraph.estimators.online_latent import OnlineLatentGGM
    from latentgraph.estimators.persistence import load
    from latentgraph.estimators.resampling import bootstrap
    from latentgraph.inference.comparison import compare_graphs
    from latentgraph.io.read_chunks import read_chunks
    from latentgraph.moments import Moments
    from latentgraph.preprocessing.normal_scores import normal_scores
    from latentgraph.regression.estimator import OnlineLasso

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "JointGGM",
    "LatentGGM",
    "Moments",
    "OnlineDecomposition",
    "OnlineLasso",
    "OnlineLatentGGM",
    "OnlineSparseGGM",
    "SelectionWarning",
    "SparseGGM",
    "bootstrap",
    "compare_graphs",
    "diagnose",
    "load",
    "metrics",
    "normal_scores",
    "plot",
    "read_chunks",
    "simulate",
]

#: The module that defines each public name. The other public names are modules themselves.
_DEFINED_IN = {
    "DataWarning": "_utils.notices",
    "JointGGM": "estimators.joint",
    "LatentGGM": "estimators.exact",
    "Moments": "moments",
    "OnlineDecomposition": "decomposition.estimator",
    "OnlineLasso": "regression.estimator",
    "OnlineLatentGGM": "estimators.online_latent",
    "OnlineSparseGGM": "estimators.online",
    "SelectionWarning": "_utils.notices",
    "SparseGGM": "estimators.exact",
    "bootstrap": "estimators.resampling",
    "compare_graphs": "inference.comparison",
    "diagnose": "diagnostics.diagnose",
    "load": "estimators.persistence",
    "normal_scores": "preprocessing.normal_scores",
    "read_chunks": "io.read_chunks",
}


def __getattr__(name: str) -> object:
    if name in _DEFINED_IN:
        value = getattr(_import_module(f"{__name__}.{_DEFINED_IN[name]}"), name)
        globals()[name] = value
        return value
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
