"""Phase 2: a weight for each accepted state."""
