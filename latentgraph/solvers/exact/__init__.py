"""The solvers that reach a certified optimum."""
