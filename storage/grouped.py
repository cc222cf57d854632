"""The store of many series. Each series has one .npz file, with its whole run and a summary of its outcome."""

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
    """Return the store in memory that the file of the series `label` holds, or an empty one if `content` is None."""
    name = f"the store of group {label!r}"
    return Store(None, Memory.unpacked(content, name) if content else Memory(name))


def packed(store: Store, outcome: dict[str, Any]) -> bytes:
    """Return the content of a series' file, from its store in memory and its outcome."""
    return store.memory.packed({_OUTCOME: outcome})


def holds_groups(path: Path | str) -> bool:
    """Return whether `path` is a store of many series that is ready to be read."""
    with contextlib.suppress(InputError):
        return GroupedStore(path).exists
    return False


class GroupedStore(Container):
    """The folder of a run with `data.group`. A series is known by its label, which is its value in that column."""

    kind = "run of groups"
    parts = ("groups",)
    path: Path

    @functools.cached_property
    def header(self) -> GroupsHeader:
        """The root's attributes. Raises if the store does not exist."""
        return read_groups_header(self._attributes)

    def create(self, header: GroupsHeader) -> None:
        """Replace whatever the store holds by this header and no series."""
        with self.creating(as_attributes(header)):
            self.group("").create({"groups": UNUSED})

    @property
    def labels(self) -> list[str]:
        """The labels of all the series, fitted or not."""
        return self.header.labels

    def _file(self, label: str) -> Path:
        """Return the path of a series' file.

        It is named by a hash, because a label may hold any character. The 256 subfolders keep each folder small.
        """
        name = hashlib.sha256(label.encode(errors="surrogatepass")).hexdigest()[:32]
        return self.path / "groups" / name[:2] / f"{name}.npz"

    def outcome(self, label: str) -> dict[str, Any]:
        """Return a series' outcome.json (see docs/store.md), or {} if it has not been tried or its file is damaged."""
        with contextlib.suppress(FileNotFoundError, *UNREADABLE), zipfile.ZipFile(self._file(label)) as archive:
            return dict(json.loads(archive.read(_OUTCOME)))
        return {}

    def is_intact(self, label: str) -> bool:
        """Return whether every checksum in a series' file is right. A file that is not written yet counts as intact."""
        with contextlib.suppress(*UNREADABLE, OSError), zipfile.ZipFile(self._file(label)) as archive:
            return archive.testzip() is None
        return not self._file(label).exists()

    def read(self, label: str) -> bytes | None:
        """Return the content of a series' file, or None if there is none yet."""
        with contextlib.suppress(FileNotFoundError):
            return self._file(label).read_bytes()
        return None

    def write(self, label: str, content: bytes) -> None:
        """Replace a series' file, atomically."""
        write_durably(self._file(label), content)

    def require(self, label: str) -> None:
        """Raise `InputError` unless the store has a series with this label."""
        if label not in self.labels:
            # With very many labels, the search for the nearest would be slow and a list of them all too long.
            advice = suggestion(label, self.labels[:2000])[:400]
            raise InputError(f"{self.path} has no group {label!r}. {advice}")

    @contextlib.contextmanager
    def writing(self, shard: tuple[int, int] | None = None) -> Iterator[None]:
        """Hold the lock for writing series, as the only writer or as the `shard` (index, count).

        Different shards of the same count may write at once. Any other second writer gets an `InputError`.
        """
        with self.in_use(), self.locks.hold("groups", "the groups", shared=shard is not None):
            if shard is None:
                self.group("groups").remove_partial_files()
            with self.locks.share_out("groups", shard, "the groups"):
                yield


class SeriesStore(Store):
    """One series' store, read into memory from its file. Only findings, such as a check's, are written back."""

    def __init__(self, grouped_store: GroupedStore, label: str) -> None:
        super().__init__(None, unpacked(grouped_store.read(label), label).memory)
        self.grouped_store = grouped_store  # the store of all the series
        self.group_label = label

    @property
    def folder(self) -> Path | None:
        return self.grouped_store.path

    @contextlib.contextmanager
    def writing_findings(self) -> Iterator[None]:
        """Hold the lock of all the series, and at the end copy this store's findings into the series' file."""
        with self.grouped_store.writing():
            # Another process may have extended the run since it was read.
            stored = unpacked(self.grouped_store.read(self.group_label), self.group_label)
            try:
                yield
            finally:
                findings = self.memory.attributes.items()
                stored.memory.attributes |= {path: text for path, text in findings if path.startswith("findings")}
                self.grouped_store.write(self.group_label, packed(stored, self.grouped_store.outcome(self.group_label)))
