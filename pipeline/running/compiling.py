"""A first run compiles all that it is going to need at once, on every core."""

from ismcmc.compiler.assistants import compile_ahead
from ismcmc.compiler.compile import promise_entries
from ismcmc.inference.protocol import Inference
from ismcmc.kernels import estimator
from ismcmc.phase1 import metropolis, proposals, scale, surrogate
from ismcmc.phase2 import weigh


def compile_for(inference: Inference, cores: int) -> None:
    if cores > 1:
        inference.reduced().foresee()
        promise_entries(estimator, scale, surrogate, proposals, weigh, metropolis)
        compile_ahead(cores)
