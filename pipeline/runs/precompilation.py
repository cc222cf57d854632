"""Compiling ahead: a run that finds no cached kernels compiles all that it will need at once, on every core."""

from ismcmc.compiler.compile_workers import compile_ahead
from ismcmc.compiler.decorators import defer_entries
from ismcmc.inference.interfaces import Anchoring
from ismcmc.kernels import estimator
from ismcmc.phase1 import scale
from ismcmc.phase1.chains import metropolis
from ismcmc.phase1.proposal import densities
from ismcmc.phase1.surrogate import evaluation
from ismcmc.phase2 import loop


def compile_for(inference: Anchoring, cores: int) -> None:
    """Compile the kernels of both phases in parallel. With one core, each is compiled when it is first used."""
    if cores > 1:
        inference.reduced().precompile()
        defer_entries(estimator, scale, evaluation, densities, loop, metropolis)
        compile_ahead(cores)
