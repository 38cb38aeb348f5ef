"""Choosing the penalty and the rank, and testing edges. Internal."""
