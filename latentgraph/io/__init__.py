"""Reading tables, checkpoints and exports. Internal."""
