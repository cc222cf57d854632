"""What can go wrong without stopping a run: positions in a count, and bits in a state's flags."""

FAULTS = ("unconverged", "not_a_number")
UNCONVERGED, NOT_A_NUMBER = range(len(FAULTS))
