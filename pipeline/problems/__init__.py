"""Describing a run: from a config, a table and users' code to a checked `Problem`."""
