"""Following a model over a stream."""
