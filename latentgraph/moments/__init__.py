"""Running, mergeable means and covariances."""

from latentgraph.moments.accumulator import Moments

__all__ = ["Moments"]
