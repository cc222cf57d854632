"""Phase 1: the Markov chain on the approximate posterior."""
