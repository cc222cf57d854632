"""Judging a model, and not its sampling: out-of-sample checks, comparisons, and the effect of an event."""
