"""How sure a fitted graph is."""
