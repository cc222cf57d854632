"""Dynamics that are simulated: their bootstrap filter, the extended smoother, and the filter that it guides."""
