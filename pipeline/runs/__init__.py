"""Running a `Problem`: opening its store, driving the phases, and queueing them as jobs."""
