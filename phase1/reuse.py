"""What a warm-up takes from an earlier run of the same model: its modes and its posterior."""

from typing import NamedTuple

from ismcmc.inference.modes import Mode, stored_modes
from ismcmc.phase1.mixtures import Record
from ismcmc.phase1.start import Start


class StaleError(Exception):
    """The earlier run is no guide. Its text says why."""


class Earlier(NamedTuple):
    start: Start
    fit: Record  # a mixture like the law of its chains

    @property
    def modes(self) -> list[Mode]:
        """Of L_a without the surrogate."""
        return stored_modes({"z": self.start.z, "modes": self.start.unlearned or self.start.modes})
