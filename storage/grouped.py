"""The store of many series: one file for each, which holds its whole run and how that ended."""

import contextlib
import functools
import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError, suggestion
from ismcmc.storage.files import write_durably
from ismcmc.storage.formats import as_attributes, read_groups_header
from ismcmc.storage.group import UNUSED
from ismcmc.storage.memory import UNREADABLE, Memory
from ismcmc.storage.records import GroupsHeader
from ismcmc.storage.store import Container, Store

_OUTCOME = "outcome.json"


def unpacked(content: bytes | None, label: str) -> Store:
    name = f"the store of group {label!r}"
    return Store(None, Memory.unpacked(content, name) if content else Memory(name))


def packed(store: Store, outcome: dict[str, Any]) -> bytes:
    return store.memory.packed({_OUTCOME: outcome})


def holds_groups(path: Path | str) -> bool:
    with contextlib.suppress(InputError):
        return GroupedStore(path).exists
    return False


class GroupedStore(Container):
    kind = "run of groups"
    parts = ("groups",)
    path: Path

    @functools.cached_property
    def header(self) -> GroupsHeader:
        return read_groups_header(self._attributes)

    def create(self, header: GroupsHeader) -> None:
        with self.creating(as_attributes(header)):
            self.group("").create({"groups": UNUSED})

    @property
    def labels(self) -> list[str]:
        return self.header.labels

    def _file(self, label: str) -> Path:
        """A label is never a path. No folder gets more than a few hundred files."""
        name = hashlib.sha256(label.encode(errors="surrogatepass")).hexdigest()[:32]
        return self.path / "groups" / name[:2] / f"{name}.npz"

    def outcome(self, label: str) -> dict[str, Any]:
        """Empty if the series has not been tried, or its file is damaged."""
        with contextlib.suppress(FileNotFoundError, *UNREADABLE), zipfile.ZipFile(self._file(label)) as archive:
            return dict(json.loads(archive.read(_OUTCOME)))
        return {}

    def is_intact(self, label: str) -> bool:
        """By the checksum of every array. A file that is not written yet counts as intact."""
        with contextlib.suppress(*UNREADABLE, OSError), zipfile.ZipFile(self._file(label)) as archive:
            return archive.testzip() is None
        return not self._file(label).exists()

    def read(self, label: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self._file(label).read_bytes()
        return None

    def write(self, label: str, content: bytes) -> None:
        write_durably(self._file(label), content)

    def require(self, label: str) -> None:
        if label not in self.labels:
            raise InputError(f"{self.path} has no group {label!r}. {suggestion(label, self.labels[:2000])[:400]}")

    @contextlib.contextmanager
    def writing(self, shard: tuple[int, int] | None = None) -> Iterator[None]:
        """Shards of one division share the store; any other two writers are refused."""
        with self.in_use(), self.locks.hold("groups", "the groups", shared=shard is not None):
            if shard is None:
                self.group("groups").remove_partial_files()
            with self.locks.share_out("groups", shard, "the groups"):
                yield


class SeriesStore(Store):
    """One series' store, in memory. What a check adds to it goes back into its file."""

    def __init__(self, panel: GroupedStore, label: str) -> None:
        super().__init__(None, unpacked(panel.read(label), label).memory)
        self.panel = panel
        self.group_label = label

    @property
    def folder(self) -> Path | None:
        return self.panel.path

    @contextlib.contextmanager
    def writing_findings(self) -> Iterator[None]:
        with self.panel.writing():
            # Another process may have extended the run since it was read.
            stored = unpacked(self.panel.read(self.group_label), self.group_label)
            try:
                yield
            finally:
                findings = self.memory.attributes.items()
                stored.memory.attributes |= {path: text for path, text in findings if path.startswith("findings")}
                self.panel.write(self.group_label, packed(stored, self.panel.outcome(self.group_label)))
