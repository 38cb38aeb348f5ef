"""Choosing the penalty, the edges and the rank. Internal."""
