"""What is likely to make a graph wrong, and the setting that mends it."""
