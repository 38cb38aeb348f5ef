"""Running, mergeable means and covariances."""

from latentgraph.moments.running import Moments

__all__ = ["Moments"]
