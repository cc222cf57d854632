"""Replication and calibration studies."""
