"""The store of one run: its settings, its data, the chains and the corrections."""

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
    """A folder that is ours: a zarr group whose `ismcmc` attribute gives the format and the kind."""

    kind: str
    parts: tuple[str, ...]

    def __init__(self, path: Path | str | None, memory: Memory | None = None, is_temporary: bool = False) -> None:
        """With no path, it lives in `memory`, by default an empty one."""
        self.path = None if path is None else Path(path)
        self.memory = memory or Memory()
        self.is_temporary = is_temporary
        self._root = Group(Files(self.path, is_temporary), "") if self.path else MemoryGroup(self.memory, "")
        self.label = self._root.label
        self.locks = Locks(self.path and self.path / "locks")

    @property
    def folder(self) -> Path | None:
        """Where it is kept, also if that is as a part of another store."""
        return self.path

    def group(self, path: str) -> Group:
        return self._root.child(path)

    def _marker(self) -> dict[str, Any] | None:
        """None where nothing is stored yet. Anything that is not ours is refused."""
        if self.path is not None:
            if not self.path.exists():
                return None
            if self.path.is_dir() and not self._root.children() and not (self.path / "zarr.json").exists():
                return None
        marker = None
        if self.path is None or self.path.is_dir():
            marker = (self._root.attributes() or {}).get("ismcmc")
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
        return bool((marker := self._marker()) and marker["ready"])

    @functools.cached_property
    def _attributes(self) -> dict[str, Any]:
        """Of the root, as they are stored."""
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
        return self._attributes["ismcmc"]["format"]

    def _forget_header(self) -> None:
        vars(self).pop("_attributes", None)
        vars(self).pop("header", None)  # a subclass's cached record

    @contextlib.contextmanager
    def creating(self, header: Mapping[str, Any]) -> Iterator[None]:
        """Empty the store, leaving any file that is not ours. It is ready only once the block has ended."""
        self._marker()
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
        self._root.set_attributes(self._attributes | changes)
        self._forget_header()

    def _mark_locks(self) -> None:
        if self.path and "zarr.json" not in self.group("locks").children(everything=True):
            self._root.create({"locks": UNUSED})

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[None]:
        """For writing the group `warmup`. Whatever the store holds stays as it is."""
        marker = self._marker()
        with self.locks.hold("warmup", "the warm-up"):
            if not marker:
                self._root.set_attributes({"ismcmc": {"format": FORMAT, "kind": self.kind, "ready": False}})
            yield

    def remove_if_blank(self) -> None:
        """Undo `warming_up`, unless anything else has been put into the folder since."""
        if self.path and not self.exists and self._root.children(everything=True) == ["locks", "zarr.json"]:
            shutil.rmtree(self.path)

    def in_use(self) -> contextlib.AbstractContextManager:
        """Held by every writer, so that nobody overwrites the store under it."""
        return self.locks.hold("store", "this store", shared=True)


class Store(Container):
    kind = "run"
    parts = ("data", "chains", "corrections", "findings")

    @functools.cached_property
    def header(self) -> Header:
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
        layout = {"newton_starts": len(newton_starts), "chain_variables": describe_variables(chain_variables)}
        with self.creating(as_attributes(header) | layout):
            data = self.group("data")
            rest = dict(timeline)
            labels = np.array(rest.pop("labels"))
            positions = np.array(rest.pop("positions"), float)
            data.set_attributes({"columns": list(columns), "timeline": rest})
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

    def _required(self, path: str) -> dict[str, Any]:
        attributes = self.group(path).attributes()
        if attributes is None:
            raise DamagedError(f"{self.label}: {path}/zarr.json is missing.")
        return attributes

    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self._required("data")["columns"], self.group("data").read("values").T.copy(), strict=True))

    def timeline(self) -> dict[str, Any]:
        data = self.group("data")
        rows = {"labels": data.read("label").tolist(), "positions": data.read("position").tolist()}
        return self._required("data")["timeline"] | rows

    def newton_starts(self) -> np.ndarray:
        """(start, row, series)."""
        if not self.header.laplace:
            return np.zeros((0, 0, 0))
        first = self.group("data").read("newton_start")[None]
        further = self._attributes.get("newton_starts", 1) > 1
        return np.concatenate([first, self.group("data").read("further_starts")]) if further else first

    def exact_estimates(self) -> np.ndarray:
        """Those to which the surrogate was fitted. A row is z, the log of the posterior density and the particles."""
        if "process" not in self.header.start.surrogate:
            return np.zeros((0, len(self.header.parameters) + 2))
        return self.group("data").read("exact_estimates")

    def upgrade(self) -> None:
        """Before the chains of an older store are written to, which its own release could then not extend."""
        if self.format < FORMAT:
            self.update_header(ismcmc=self._attributes["ismcmc"] | {"format": FORMAT})

    @property
    def chain_count(self) -> int:
        return self.header.config["phase1"]["chains"]

    @property
    def burnin(self) -> int:
        """The iterations of each chain that are not recorded."""
        return read_burnin(self.header, lambda: self._required("chains"))

    def chain(self, index: int) -> StoredChain:
        return StoredChain(self.group(f"chains/{index}"), read_variables(self._attributes["chain_variables"]))

    def chains(self) -> list[StoredChain]:
        return [self.chain(index) for index in range(self.chain_count)]

    @property
    def progress(self) -> Progress:
        """As it is stored now, since another process may be writing."""
        return read_progress(self._required("chains"))

    def update_progress(self, **changes: Any) -> None:
        """Change some fields of `progress`."""
        keys = stored_keys(Progress)
        stored_changes = {keys[name]: value for name, value in changes.items()}
        self.group("chains").set_attributes(self._required("chains") | stored_changes)

    @property
    def chains_complete(self) -> bool:
        goal = self.progress.goal
        return all(chain.iteration >= goal for chain in self.chains())

    def correction(self, name: str, unless_damaged: bool = False) -> StoredCorrection:
        """With `unless_damaged`, one whose record cannot be read is taken not to exist."""
        group = self.group(f"corrections/{checked_name(name)}")
        try:
            return StoredCorrection(group, self.chain_count, group.attributes() or {})
        except DamagedError:
            if unless_damaged:
                return StoredCorrection(group, self.chain_count, {})
            raise

    def scratch_correction(self) -> StoredCorrection:
        """One in memory, which leaves the store as it is."""
        return StoredCorrection(MemoryGroup(Memory(), "scratch"), self.chain_count, {})

    def begun_corrections(self) -> list[str]:
        """Also those with no record, which was lost or was never written."""
        names = self.group("corrections").children()
        return [name for name in names if {"0", "zarr.json"} & set(self.group(f"corrections/{name}").children(True))]

    def correction_names(self) -> list[str]:
        names = self.group("corrections").children()
        return [name for name in names if "zarr.json" in self.group(f"corrections/{name}").children(everything=True)]

    @property
    def _subject(self) -> str:
        """What a finding is about. The release of format 1 knows no findings, and leaves them when it overwrites."""
        stored = self._attributes
        config = stored["config"]
        model = [config.get(key) for key in ("seed", "data", "model", "components", "parameters")]
        return digest([model, stored["data_sha256"], stored["own_code"], stored["start"]])

    def check_records(self, settings: dict[str, Any]) -> NumberedRecords:
        """Those of a check, by the number of rows that each was given."""
        name = digest([self._subject, settings])[:12]
        return NumberedRecords(lambda page: self.group(f"findings/{name}-{page}"), "records", settings=settings)

    def finding(self, kind: str) -> dict[str, Any]:
        """The latest "check", "comparison" or "impact"; empty if there is none."""
        found = read_checked(self.group(f"findings/{kind}"), "finding")
        return found["summary"] if found.get("subject") == self._subject else {}

    def set_finding(self, kind: str, summary: dict[str, Any]) -> None:
        write_checked(self.group(f"findings/{kind}"), "finding", {"subject": self._subject, "summary": summary})

    @contextlib.contextmanager
    def writing_findings(self) -> Iterator[None]:
        with self.in_use(), self.locks.hold("findings", "a check of this store"):
            self.group("findings").set_attributes({})
            self.group("findings").remove_partial_files()
            yield

    @contextlib.contextmanager
    def writing_chains(self) -> Iterator[None]:
        with self.in_use(), self.locks.hold("chains", "the chains"):
            self.group("chains").remove_partial_files()
            yield

    @contextlib.contextmanager
    def writing_correction(self, name: str, shard: tuple[int, int] | None = None) -> Iterator[None]:
        """Shards of one division share a correction; any other two writers are refused."""
        part = f"the correction {name!r}"
        lock = f"correction={checked_name(name)}"
        with self.in_use(), self.locks.hold(lock, part, shared=shard is not None):
            if shard is None:
                self.group(f"corrections/{name}").remove_partial_files()
            with self.locks.share_out(lock, shard, part):
                yield

    def check_idle(self, name: str | None) -> None:
        """Refuse if the chains or that correction are being written; with no name, if anything is."""
        with self.locks.hold("store", "this store", shared=name is not None), self.locks.hold("chains", "the chains"):
            if name is not None:
                with self.locks.hold(f"correction={checked_name(name)}", f"the correction {name!r}"):
                    pass

    def setting_up(self) -> contextlib.AbstractContextManager:
        """A turn at changing what the shards share."""
        return self.locks.hold("setup", "the corrections", wait=True)


def checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name) or name.startswith("zarr.json"):
        raise InputError(
            f"--name {name!r}: use up to 64 letters, digits, '_', '-' or '.', starting with a letter or digit."
        )
    return name
