"""``OnlineLasso``."""
