"""The Markov chains. `metropolis` has the loop, and `sampler` runs all the chains of a run."""
