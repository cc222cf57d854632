"""JSON records with a checksum, kept in the attributes of zarr groups: singly, or numbered and several to a group."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ismcmc.storage.group import DamagedError, Group

#: The records in one group. More make fewer files, but adding a record writes its whole group again. This round figure
#: is part of the store's format, since it decides which group holds a record.
_PER_GROUP = 50


def digest(content: Any) -> str:
    """Return the SHA-256, in hex, of the content's JSON. It depends on the order of the keys."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def read_checked(group: Group, key: str) -> dict[str, Any]:
    """Return what `write_checked` stored under `key`, or {} if that is missing or damaged, so that it is recomputed."""
    try:
        attributes = group.attributes() or {}
    except DamagedError:
        return {}
    content = attributes.get(key, {})
    return content if attributes.get("sha256") == digest(content) else {}


def write_checked(group: Group, key: str, content: dict[str, Any], **about: Any) -> None:
    """Replace a group's attributes by `content` under `key`, its checksum, and `about`, which is not checked."""
    group.set_attributes({**about, key: content, "sha256": digest(content)})


class NumberedRecords:
    """Records that are known by number, such as a study's replications.

    Record n is in the zarr group `group_at(n // _PER_GROUP)`, under the attribute `key`. `about` is written beside the
    records, for people who look into the store.
    """

    def __init__(self, group_at: Callable[[int], Group], key: str, **about: Any) -> None:
        self._group_at = group_at
        self._key = key
        self._about = about

    def _read(self, group_indexes: Iterable[int]) -> dict[str, Any]:
        """Return all the records in these groups, by their numbers as text, which is how JSON keeps them."""
        records: dict[str, Any] = {}
        for index in group_indexes:
            records.update(read_checked(self._group_at(index), self._key))
        return records

    def read(self, start: int, stop: int) -> dict[int, dict[str, Any]]:
        """Return {number: record} for the intact stored records with start ≤ number < stop."""
        records = self._read(range(start // _PER_GROUP, (stop + _PER_GROUP - 1) // _PER_GROUP))
        return {int(number): record for number, record in records.items() if start <= int(number) < stop}

    def add(self, records: Mapping[int, dict[str, Any]]) -> None:
        """Store these records, in place of any that have the same numbers."""
        for index in sorted({number // _PER_GROUP for number in records}):
            new = {str(number): record for number, record in records.items() if number // _PER_GROUP == index}
            write_checked(self._group_at(index), self._key, self._read([index]) | new, **self._about)
