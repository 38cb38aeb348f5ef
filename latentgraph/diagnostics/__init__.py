"""Checks for what is likely to make a graph wrong, each with the setting that mends it."""
