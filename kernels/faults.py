"""Faults: numerical failures that are counted and reported, but do not stop a run.

A fault's number is its index in `Estimator.faults`, and also its bit in the flags of an accepted draw.
"""

FAULTS = ("unconverged", "not_a_number")
UNCONVERGED, NOT_A_NUMBER = range(len(FAULTS))
