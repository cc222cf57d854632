"""Exact Bayesian inference for state space models in two phases."""
