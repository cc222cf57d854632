"""`Store`, which holds one run's settings, data, chains and corrections, and `Container`, the base of all stores."""

import contextlib
import functools
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError, RunError
from ismcmc.storage.chain import StoredChain, describe_variables, read_variables
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.files import Files
from ismcmc.storage.formats import FORMAT, as_attributes, read_burnin, read_header, read_progress, stored_keys
from ismcmc.storage.group import UNUSED, DamagedError, Group, Variable
from ismcmc.storage.locks import Locks
from ismcmc.storage.memory import Memory, MemoryGroup
from ismcmc.storage.numbered_records import NumberedRecords, digest, read_checked, write_checked
from ismcmc.storage.records import Header, Progress


class Container:
    """A zarr group that ismcmc owns, on disk or in memory.

    Its root has a *marker*: the attribute `ismcmc`, which gives the format, the kind, and whether the store is ready. A
    folder that holds other things and has no marker is never written to.
    """

    kind: str  # as the marker and messages name it, such as "run"
    parts: tuple[str, ...]  # the groups that are deleted when the store is created again

    def __init__(self, path: Path | str | None, memory: Memory | None = None, is_temporary: bool = False) -> None:
        """With no `path` the store is in `memory`, by default an empty one. A temporary store is never flushed."""
        self.path = None if path is None else Path(path)
        self.memory = memory or Memory()
        self.is_temporary = is_temporary
        self._root = Group(Files(self.path, is_temporary), "") if self.path else MemoryGroup(self.memory, "")
        self.label = self._root.label
        self.locks = Locks(self.path and self.path / "locks")

    @property
    def folder(self) -> Path | None:
        """The folder on disk that holds this store, perhaps as a part of another; None if it is only in memory."""
        return self.path

    def group(self, path: str) -> Group:
        """Return the group at this path from the root, such as "chains/0". It need not exist."""
        return self._root.child(path)

    def _marker(self) -> dict[str, Any] | None:
        """Return the root's marker, or None if nothing is stored yet.

        Raises `InputError` if the path holds anything but a store of this kind, in a format that this release reads.
        """
        if self.path is not None:
            if not self.path.exists():
                return None
            if self.path.is_dir() and not self._root.children() and not (self.path / "zarr.json").exists():
                return None
        marker = None
        if self.path is None or self.path.is_dir():
            marker = (self._root.attributes() or {}).get("ismcmc")
            # A writer takes its lock before it writes the marker, so a folder with only `locks` is a new store.
            if self.path is None or (marker is None and self._root.children() == ["locks"]):
                return marker
        if not isinstance(marker, dict):
            raise InputError(f"{self.path} exists and is no ismcmc store, so it is left alone. Choose another path.")
        if marker["format"] > FORMAT:
            raise InputError(
                f"{self.path} has store format {marker['format']}, and this version reads {FORMAT}. Upgrade ismcmc."
            )
        if marker["kind"] != self.kind:
            raise InputError(
                f"{self.path} holds a {marker['kind']}, and this command works on a {self.kind}. Choose another path."
            )
        return marker

    @property
    def exists(self) -> bool:
        """Whether the store has been created and is ready. Raises `InputError` if the path holds something else."""
        marker = self._marker()
        return bool(marker and marker["ready"])

    @functools.cached_property
    def _attributes(self) -> dict[str, Any]:
        """The root's attributes, as they are stored."""
        self.require_ready()
        return self._root.attributes() or {}

    def require_ready(self) -> None:
        """Refuse a path that holds no store of this kind, or only an unfinished warm-up."""
        if self.exists:
            return
        if self.group("warmup").children():
            raise RunError(f"{self.label}: the warm-up is incomplete. Run the command that began it again.")
        raise InputError(f"{self.label} holds no {self.kind}. Check the path.")

    @property
    def format(self) -> int:
        """The number of the store's format; see `formats.FORMAT`."""
        return self._attributes["ismcmc"]["format"]

    def _forget_header(self) -> None:
        """Drop the cached attributes of the root, so that they are read again."""
        vars(self).pop("_attributes", None)
        vars(self).pop("header", None)  # a subclass's cached record

    @contextlib.contextmanager
    def creating(self, header: Mapping[str, Any]) -> Iterator[None]:
        """Empty the store for the block to fill, and afterwards write `header` and mark the store as ready.

        Only the store's own `parts` are deleted. If the block is interrupted, the store stays marked as not ready.
        """
        self._marker()  # refuses a path that is not ours
        with self.locks.hold("store", "this store"):
            marker = {"format": FORMAT, "kind": self.kind}
            self._root.set_attributes({"ismcmc": marker | {"ready": False}})
            for part in self.parts:
                self.group(part).delete()
            self._mark_locks()
            yield
            self._root.set_attributes({"ismcmc": marker | {"ready": True}, **header})
            self._forget_header()

    def update_header(self, **changes: Any) -> None:
        """Replace some of the root's attributes. The keywords are stored keys, and the values are in stored form."""
        self._root.set_attributes(self._attributes | changes)
        self._forget_header()

    def _mark_locks(self) -> None:
        """Make the folder of lock files an empty zarr array, so that other readers of zarr accept it."""
        if self.path and "zarr.json" not in self.group("locks").children(everything=True):
            self._root.create({"locks": UNUSED})

    @contextlib.contextmanager
    def writing_warm_up(self) -> Iterator[None]:
        """Hold the lock for writing the group `warmup`. A new folder gets a marker, and an existing store is kept."""
        marker = self._marker()
        with self.locks.hold("warmup", "the warm-up"):
            if not marker:
                self._root.set_attributes({"ismcmc": {"format": FORMAT, "kind": self.kind, "ready": False}})
            yield

    def remove_if_blank(self) -> None:
        """Delete the folder if it holds only the marker and the locks that `writing_warm_up` created."""
        if self.path and not self.exists and self._root.children(everything=True) == ["locks", "zarr.json"]:
            shutil.rmtree(self.path)

    def in_use(self) -> contextlib.AbstractContextManager:
        """Return the shared lock that every writer holds, so that no other process overwrites the store meanwhile."""
        return self.locks.hold("store", "this store", shared=True)


class Store(Container):
    """The store of one run. docs/store.md gives its layout."""

    kind = "run"
    parts = ("data", "chains", "corrections", "findings")

    @functools.cached_property
    def header(self) -> Header:
        """The definition of the run and the result of its warm-up. Raises if the store is not ready."""
        return read_header(self._attributes)

    def create(
        self,
        header: Header,
        columns: Mapping[str, np.ndarray],
        timeline: Mapping[str, Any],
        newton_starts: np.ndarray,
        chain_variables: Mapping[str, Variable],
        goal: int,
        exact_estimates: np.ndarray | None = None,
    ) -> None:
        """Replace whatever the store holds by a run that has finished its warm-up, and has no draws yet.

        `columns`, `timeline`, `newton_starts` and `exact_estimates` are what the methods of those names will return.
        `chain_variables` describes the arrays of each chain, and `goal` is the iterations that each is to reach.
        """
        layout = {"newton_starts": len(newton_starts), "chain_variables": describe_variables(chain_variables)}
        with self.creating(as_attributes(header) | layout):
            data = self.group("data")
            timeline_attributes = dict(timeline)
            labels = np.array(timeline_attributes.pop("labels"))
            positions = np.array(timeline_attributes.pop("positions"), float)
            data.set_attributes({"columns": list(columns), "timeline": timeline_attributes})
            arrays = {
                "values": (np.column_stack(list(columns.values())), ("row", "column")),
                "label": (labels, ("row",)),
                "position": (positions, ("row",)),
                "newton_start": (newton_starts[0] if len(newton_starts) else np.zeros((0, 0)), ("row", "series")),
            }
            if len(newton_starts) > 1:
                arrays["further_starts"] = newton_starts[1:], ("start", "row", "series")
            if exact_estimates is not None:
                arrays["exact_estimates"] = exact_estimates, ("estimate", "field")
            data.put(arrays)
            self.group("chains").set_attributes({"goal": goal, "seconds": 0.0})
            self.group("corrections").set_attributes({})

    def _required_attributes(self, path: str) -> dict[str, Any]:
        attributes = self.group(path).attributes()
        if attributes is None:
            raise DamagedError(f"{self.label}: {path}/zarr.json is missing.")
        return attributes

    def columns(self) -> dict[str, np.ndarray]:
        """Return the stored columns of the data by name, each (row,)."""
        names = self._required_attributes("data")["columns"]
        values = self.group("data").read("values").T.copy()  # copied, so that each column is contiguous
        return dict(zip(names, values, strict=True))

    def timeline(self) -> dict[str, Any]:
        """Return the description of the data's times, with the lists "labels" and "positions", an item for each row."""
        data = self.group("data")
        rows = {"labels": data.read("label").tolist(), "positions": data.read("position").tolist()}
        return self._required_attributes("data")["timeline"] | rows

    def newton_starts(self) -> np.ndarray:
        """Return (start, row, series): the signals from which Newton's method starts; empty if L_a needs none."""
        if not self.header.laplace:
            return np.zeros((0, 0, 0))
        # The first is an array of its own, because format 1 has only that one.
        first = self.group("data").read("newton_start")[None]
        has_further = self._attributes.get("newton_starts", 1) > 1
        return np.concatenate([first, self.group("data").read("further_starts")]) if has_further else first

    def exact_estimates(self) -> np.ndarray:
        """Return (estimate, parameter + 2): the estimates to which the Gaussian process surrogate was fitted, if any.

        A row holds z, the estimate of the log posterior density there, and the number of particles behind it.
        """
        if "process" not in self.header.start.surrogate:
            return np.zeros((0, len(self.header.parameters) + 2))
        return self.group("data").read("exact_estimates")

    def upgrade(self) -> None:
        """Mark an older store with the current format. Call this before writing to its chains.

        The release that wrote the store could not extend those chains afterwards, and the mark makes it refuse them.
        """
        if self.format < FORMAT:
            self.update_header(ismcmc=self._attributes["ismcmc"] | {"format": FORMAT})

    @property
    def chain_count(self) -> int:
        """The number of chains."""
        return self.header.config["phase1"]["chains"]

    @property
    def burnin(self) -> int:
        """The iterations of each chain that are not recorded."""
        return read_burnin(self.header, lambda: self._required_attributes("chains"))

    def chain(self, index: int) -> StoredChain:
        """Return the chain with this index, counted from 0. It is empty if nothing has been committed to it."""
        return StoredChain(self.group(f"chains/{index}"), read_variables(self._attributes["chain_variables"]))

    def chains(self) -> list[StoredChain]:
        """Return all the chains, in order."""
        return [self.chain(index) for index in range(self.chain_count)]

    @property
    def progress(self) -> Progress:
        """The chains' goal and how they ended. It is read afresh each time, since another process may be writing."""
        return read_progress(self._required_attributes("chains"))

    def update_progress(self, **changes: Any) -> None:
        """Change some fields of `progress`."""
        keys = stored_keys(Progress)
        stored_changes = {keys[name]: value for name, value in changes.items()}
        self.group("chains").set_attributes(self._required_attributes("chains") | stored_changes)

    @property
    def chains_complete(self) -> bool:
        """Whether every chain has reached the goal."""
        goal = self.progress.goal
        return all(chain.iteration >= goal for chain in self.chains())

    def correction(self, name: str, unless_damaged: bool = False) -> StoredCorrection:
        """Return the correction with this name, which need not exist yet.

        If its attributes are damaged, raise `DamagedError`, or with `unless_damaged` take it not to exist.
        """
        group = self.group(f"corrections/{checked_name(name)}")
        try:
            return StoredCorrection(group, self.chain_count, group.attributes() or {})
        except DamagedError:
            if unless_damaged:
                return StoredCorrection(group, self.chain_count, {})
            raise

    def scratch_correction(self) -> StoredCorrection:
        """Return a new correction in memory, for results that are not to be stored."""
        return StoredCorrection(MemoryGroup(Memory(), "scratch"), self.chain_count, {})

    def _corrections_holding(self, members: set[str]) -> list[str]:
        """Return the sorted names of the corrections whose folder has at least one of these members."""
        return [
            name
            for name in self.group("corrections").children()
            if members.intersection(self.group(f"corrections/{name}").children(everything=True))
        ]

    def begun_corrections(self) -> list[str]:
        """Return the sorted names of all corrections, also those that have a first chain but lack their attributes."""
        return self._corrections_holding({"0", "zarr.json"})

    def correction_names(self) -> list[str]:
        """Return the sorted names of the corrections that have attributes, whether or not they are complete."""
        return self._corrections_holding({"zarr.json"})

    @property
    def _subject(self) -> str:
        """A hash of the run, which ties each finding to the run that it is about.

        The release that wrote format 1 does not know findings, and so leaves old ones behind when it overwrites a run.
        """
        stored = self._attributes
        config = stored["config"]
        model = [config.get(key) for key in ("seed", "data", "model", "components", "parameters")]
        return digest([model, stored["data_sha256"], stored["own_code"], stored["start"]])

    def check_records(self, settings: dict[str, Any]) -> NumberedRecords:
        """Return the records of the check with these settings, each numbered by the rows of data that it was given."""
        name = digest([self._subject, settings])[:12]
        return NumberedRecords(lambda index: self.group(f"findings/{name}-{index}"), "records", settings=settings)

    def finding(self, kind: str) -> dict[str, Any]:
        """Return the summary of this run's latest "check", "comparison" or "impact", or {} if there is none."""
        found = read_checked(self.group(f"findings/{kind}"), "finding")
        return found["summary"] if found.get("subject") == self._subject else {}

    def set_finding(self, kind: str, summary: dict[str, Any]) -> None:
        """Store `summary` as the latest finding of its kind. Call this within `writing_findings`."""
        write_checked(self.group(f"findings/{kind}"), "finding", {"subject": self._subject, "summary": summary})

    @contextlib.contextmanager
    def writing_findings(self) -> Iterator[None]:
        """Hold the lock for writing findings. A second writer gets an `InputError`."""
        with self.in_use(), self.locks.hold("findings", "a check of this store"):
            self.group("findings").set_attributes({})
            self.group("findings").remove_partial_files()
            yield

    @contextlib.contextmanager
    def writing_chains(self) -> Iterator[None]:
        """Hold the lock for writing the chains. A second writer gets an `InputError`."""
        with self.in_use(), self.locks.hold("chains", "the chains"):
            self.group("chains").remove_partial_files()
            yield

    @contextlib.contextmanager
    def writing_correction(self, name: str, shard: tuple[int, int] | None = None) -> Iterator[None]:
        """Hold the lock for writing a correction, as its only writer or as the `shard` (index, count).

        Different shards of the same count may write at once. Any other second writer gets an `InputError`.
        """
        part = f"the correction {name!r}"
        lock = f"correction={checked_name(name)}"
        with self.in_use(), self.locks.hold(lock, part, shared=shard is not None):
            if shard is None:
                self.group(f"corrections/{name}").remove_partial_files()
            with self.locks.share_out(lock, shard, part):
                yield

    def check_idle(self, name: str | None) -> None:
        """Raise `InputError` if the chains or the correction `name` are being written; with None, if anything is."""
        with self.locks.hold("store", "this store", shared=name is not None), self.locks.hold("chains", "the chains"):
            if name is not None:
                with self.locks.hold(f"correction={checked_name(name)}", f"the correction {name!r}"):
                    pass

    def setup_lock(self) -> contextlib.AbstractContextManager:
        """Return the lock under which shards take turns to change what they share. It waits until it is free."""
        return self.locks.hold("setup", "the corrections", wait=True)


def checked_name(name: str) -> str:
    """Return a correction's name if it is safe to use as a folder's name. Otherwise raise `InputError`."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name) or name.startswith("zarr.json"):
        raise InputError(
            f"--name {name!r}: use up to 64 letters, digits, '_', '-' or '.', starting with a letter or digit."
        )
    return name
