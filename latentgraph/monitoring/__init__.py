"""Alarms on the rows of a stream, and the changes of its graph."""
