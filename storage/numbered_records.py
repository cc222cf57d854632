"""Numbered records of JSON, some to a group, each group with a checksum."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ismcmc.storage.group import DamagedError, Group

_PER_GROUP = 50


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def read_checked(group: Group, key: str) -> dict[str, Any]:
    """What cannot be trusted counts as empty, and so is computed again."""
    try:
        attributes = group.attributes() or {}
    except DamagedError:
        return {}
    content = attributes.get(key, {})
    return content if attributes.get("sha256") == digest(content) else {}


def write_checked(group: Group, key: str, content: dict[str, Any], **about: Any) -> None:
    group.set_attributes({**about, key: content, "sha256": digest(content)})


class NumberedRecords:
    """`key` is the attribute that holds a page's records, and `about` is written beside it for people to read."""

    def __init__(self, page: Callable[[int], Group], key: str, **about: Any) -> None:
        self._page = page
        self._key = key
        self._about = about

    def _read(self, pages: Iterable[int]) -> dict[str, Any]:
        return {
            number: record for page in pages for number, record in read_checked(self._page(page), self._key).items()
        }

    def read(self, start: int, stop: int) -> dict[int, dict[str, Any]]:
        records = self._read(range(start // _PER_GROUP, -(-stop // _PER_GROUP)))
        return {int(number): record for number, record in records.items() if start <= int(number) < stop}

    def add(self, records: Mapping[int, dict[str, Any]]) -> None:
        for page in sorted({number // _PER_GROUP for number in records}):
            new = {str(number): record for number, record in records.items() if number // _PER_GROUP == page}
            write_checked(self._page(page), self._key, self._read([page]) | new, **self._about)
