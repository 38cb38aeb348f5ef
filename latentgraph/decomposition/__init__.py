"""``OnlineDecomposition``."""
