"""The REASON engines at work on the log-det loss, for the online graphical models."""
