"""Latent dynamics. `base` has what they all share, and `catalogue` lists the built-in ones."""
