"""Fitting many series at once. Each group is a whole run in memory on one worker, and one file in the store."""
