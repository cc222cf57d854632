"""Observation families. `base` has `Family`, and `catalogue` lists the built-in ones."""
