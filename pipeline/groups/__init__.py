"""Many series at once: each is a whole run in memory on one worker, and one file in the store."""
