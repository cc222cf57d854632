"""Builds a checked `Problem` from a config, a table and the user's own code."""
