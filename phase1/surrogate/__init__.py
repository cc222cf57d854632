"""The Gaussian-process surrogate for a poor L_a: fitting it, testing it and evaluating it."""
