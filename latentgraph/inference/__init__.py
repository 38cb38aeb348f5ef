"""Statistical inference on fitted graphs: tests of edges, the bootstrap, and comparing groups."""
