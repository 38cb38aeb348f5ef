"""``OnlineLasso``: sparse linear regression on a stream."""
