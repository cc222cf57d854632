"""Latent dynamics p(x | θ). `base` has what they all share, and `catalogue` lists the built-in ones.

There are three sorts: linear-Gaussian ones in `linear`, those that are simulated in `simulated`, and in `general` any
latent variable model. In this package "state" always means the latent state x_t, or one of its components.
"""
