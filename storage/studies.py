"""The store of a study: one small record for each finished replication."""

import hashlib
import json
from typing import Any

from ismcmc.storage.group import DamagedError, Group
from ismcmc.storage.store import Container

_PER_GROUP = 50


class StudyStore(Container):
    kind = "study"
    parts = ("results",)

    def create(self, header: dict[str, Any]) -> None:
        with self.creating(header):
            self.group("results").set_attributes({})

    def _page(self, variant: str, page: int) -> Group:
        return self.group(f"results/{hashlib.sha256(variant.encode()).hexdigest()[:12]}-{page}")

    def _read(self, variant: str, page: int) -> dict[str, Any]:
        """A page that cannot be trusted counts as empty, so its replications are run again."""
        try:
            attributes = self._page(variant, page).attributes() or {}
        except DamagedError:
            return {}
        records = attributes.get("replications", {})
        return records if attributes.get("sha256") == _digest(records) else {}

    def results(self, variant: str, count: int) -> dict[int, dict[str, Any]]:
        pages = (self._read(variant, page) for page in range(-(-count // _PER_GROUP)))
        return {int(number): record for page in pages for number, record in page.items() if int(number) < count}

    def add(self, variant: str, number: int, record: dict[str, Any]) -> None:
        page = number // _PER_GROUP
        records = self._read(variant, page) | {str(number): record}
        self._page(variant, page).set_attributes(
            {"variant": variant, "replications": records, "sha256": _digest(records)}
        )


def _digest(records: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(records).encode()).hexdigest()
