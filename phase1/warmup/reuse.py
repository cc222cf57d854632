"""What a warm-up takes from an earlier run of the same model: its modes and its posterior."""

from typing import NamedTuple

from ismcmc.inference.modes import Mode, stored_modes
from ismcmc.storage.records import ProposalRecord, Start


class StaleError(Exception):
    """The earlier run cannot guide this warm-up. The message says why."""


class Earlier(NamedTuple):
    """The warm-up's result and the posterior of an earlier run, or of an earlier round of this one."""

    start: Start
    fit: ProposalRecord  # a mixture fitted to its draws

    @property
    def modes(self) -> list[Mode]:
        """Its modes under L_a without the surrogate."""
        return stored_modes(self.start.approximate_modes or self.start.modes)
