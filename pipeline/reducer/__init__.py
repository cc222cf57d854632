"""Weighted estimates, their errors and diagnostics."""
