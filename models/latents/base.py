"""`Latent`, the base class of all latent dynamics. `linear`, `simulated` and `general` hold the three sorts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import NO_START
from ismcmc.models.parameters.vector import Domain, Parameters


class Latent:
    """The law of the latent states given θ."""

    states: list[str]  # the names of the leading components of the latent state, which are the ones stored
    domains: dict[str, Domain]  # the range of each of its parameters, in the order in which its kernels read them
    continuous = False  # whether it uses the rows' own times, so that the gaps between them may differ
    in_time = True  # whether the rows of the data are its time steps
    options: tuple[str, ...] = ()  # the keys of [model] that it reads
    optional: tuple[str, ...] = ()  # parameters that it has only where the config lists them
    generated: frozenset[str] = frozenset()  # parameters that components and loadings add, which no family may share
    preset: Mapping[str, float] = {}  # parameters that [model] fixes, with their values
    start = NO_START  # the initial law of the states that model.initial_variance applies to
    # A user's latent has a stored fingerprint, which covers these two and `states`. So the order of `functions` and the
    # text of `definition` must stay the same from one release to the next.
    functions: Sequence[Callable] = ()  # the Python functions that define it
    definition = ""  # its other settings, as text
    needs_family = True  # False where it has its own density of y
    simulate: Callable | None = None  # draws y from that density

    def compile(self, data: Data, parameters: Parameters) -> Any:
        """Return what inference needs of this latent on these data. A fault in a user's function is raised here."""
        raise NotImplementedError

    def rows(self, data: Data, parameters: Parameters) -> int:
        """Return the number of rows in a trajectory."""
        return len(data.y)


def state_names(states: Sequence[str] | str) -> list[str]:
    """Return a user's `states` as a list of different names. A single string is one name."""
    names = [states] if isinstance(states, str) else list(states)
    if not names or len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"states must be a list of different names, and is {states!r}.")
    return names
