"""What every latent has. `linear`, `simulated` and `general` hold the three sorts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import NO_START
from ismcmc.models.parameters.vector import Domain, Parameters


class Latent:
    states: list[str]  # the leading components of the state, which are stored
    domains: dict[str, Domain]  # its parameters
    continuous = False  # whether it follows the rows' own times
    in_time = True  # whether the rows are its steps
    options: tuple[str, ...] = ()  # the keys of [model] that it reads
    optional: tuple[str, ...] = ()  # parameters that it has only where the config lists them
    generated: frozenset[str] = frozenset()  # parameters named after a component, which no family may share
    preset: Mapping[str, float] = {}  # parameters that [model] fixes
    start = NO_START  # the states that model.initial_variance is about
    functions: Sequence[Callable] = ()  # those that it was given
    definition = ""  # all else that decides a user's latent, besides its states
    needs_family = True  # False where it has a density of its own
    simulate: Callable | None = None  # draws y from that density

    def compile(self, data: Data, parameters: Parameters) -> Any:
        """What the kernels need of it. A fault in a user's function is raised here."""
        raise NotImplementedError

    def rows(self, data: Data, parameters: Parameters) -> int:
        """The length of a trajectory."""
        return len(data.y)


def state_names(states: Sequence[str] | str) -> list[str]:
    names = [states] if isinstance(states, str) else list(states)
    if not names or len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"states must be a list of different names, and is {states!r}.")
    return names
