"""The store of a study: one small record for each finished replication."""

import hashlib
from typing import Any

from ismcmc.storage.numbered_records import NumberedRecords
from ismcmc.storage.store import Container


class StudyStore(Container):
    kind = "study"
    parts = ("results",)

    def create(self, header: dict[str, Any]) -> None:
        with self.creating(header):
            self.group("results").set_attributes({})

    @property
    def variants(self) -> dict[str, dict[str, Any]]:
        """For each variant's name, the settings that it began with."""
        return self._attributes["variants"]

    def _pages(self, variant: str) -> NumberedRecords:
        name = hashlib.sha256(variant.encode()).hexdigest()[:12]
        return NumberedRecords(lambda page: self.group(f"results/{name}-{page}"), "replications", variant=variant)

    def results(self, variant: str, count: int) -> dict[int, dict[str, Any]]:
        return self._pages(variant).read(0, count)

    def add(self, variant: str, number: int, record: dict[str, Any]) -> None:
        self._pages(variant).add({number: record})
