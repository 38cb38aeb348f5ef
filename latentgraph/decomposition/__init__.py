"""``OnlineDecomposition``, which splits a matrix into a sparse and a low-rank part."""
