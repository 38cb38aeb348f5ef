"""REASON 1 and REASON 2: multi-step stochastic ADMM."""
