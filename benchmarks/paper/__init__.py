"""The experiments of Sedghi, Anandkumar and Jonckheere: ``python -m benchmarks.paper``."""
