"""What a warm-up takes from an earlier run of the same model: its modes and its posterior."""

from typing import NamedTuple

from ismcmc.inference.modes import Mode, stored_modes
from ismcmc.storage.records import ProposalRecord, Start


class StaleError(Exception):
    """The earlier run is no guide. Its text says why."""


class Earlier(NamedTuple):
    start: Start
    fit: ProposalRecord  # a mixture like the law of its chains

    @property
    def modes(self) -> list[Mode]:
        """Of L_a without the surrogate."""
        return stored_modes(self.start.approximate_modes or self.start.modes)
