"""Phase 2: an importance weight and a trajectory for each accepted draw."""
