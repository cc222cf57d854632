"""Gaussian algebra: linear systems, the Kalman recursions in three forms, and the Laplace approximation."""
