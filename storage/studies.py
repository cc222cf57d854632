"""The store of a study: one small record for each finished replication."""

import hashlib
from typing import Any

from ismcmc.storage.numbered_records import NumberedRecords
from ismcmc.storage.store import Container


class StudyStore(Container):
    """The folder of a study, which fits each of several variants of a config in many numbered replications."""

    kind = "study"
    parts = ("results",)

    def create(self, header: dict[str, Any]) -> None:
        """Replace whatever the store holds by this header and no replications."""
        with self.creating(header):
            self.group("results").set_attributes({})

    @property
    def variants(self) -> dict[str, dict[str, Any]]:
        """For each variant's name, the settings that it began with."""
        return self._attributes["variants"]

    def _replications(self, variant: str) -> NumberedRecords:
        name = hashlib.sha256(variant.encode()).hexdigest()[:12]
        return NumberedRecords(lambda index: self.group(f"results/{name}-{index}"), "replications", variant=variant)

    def results(self, variant: str, count: int) -> dict[int, dict[str, Any]]:
        """Return {number: record} for those of a variant's first `count` replications that are finished."""
        return self._replications(variant).read(0, count)

    def add(self, variant: str, number: int, record: dict[str, Any]) -> None:
        """Store the record of one finished replication of a variant."""
        self._replications(variant).add({number: record})
