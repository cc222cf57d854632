"""Compiled code on disk, once for each machine.

numba's own cache misses a change in another file, cannot hold closures, takes no lock and needs a
writable folder, so this one stands in for it.
"""

import contextlib
import fcntl
import functools
import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numba
import platformdirs
from numba.core import serialize
from numba.core.registry import cpu_target

from ismcmc.base.sources import folder_digest, package_digest
from ismcmc.compiler.machine_code import MachineCode

log = logging.getLogger("ismcmc")
_SHARED_PACKAGES = ("compiler", "kernels")  # any kernel may have their functions compiled into it
OWN, _MOST_OWN = "own_", 1000  # how the names of users' code begin, and how many such files are kept


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


@functools.cache
def cache_folder() -> Path | None:
    """The first usable folder. It holds code, so one that another user can write will not do."""
    spare = Path(tempfile.gettempdir(), f"ismcmc-{os.getuid()}")
    for folder in (Path(os.environ.get("ISMCMC_CACHE_DIR") or platformdirs.user_cache_dir("ismcmc")), spare):
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder.stat()):
                log.warning("Others can write %s, so no compiled code is kept there. Make it yours alone.", folder)
            elif os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _announce() -> None:
    log.warning("Compiling for this machine. This takes up to 20 s, and later runs skip it.")


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    try:
        # The file is judged too: the folder may once have been open, or may be swapped by its parent's owner.
        with open(path, "rb", opener=_open_privately) as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    return content[32:] if _seal(path, content[32:]) == content[:32] else None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.unlink(missing_ok=True)
        with open(path, "xb", opener=_open_privately) as file:
            file.write(_seal(path, content) + content)
        if path.name.startswith(OWN):  # every edit of a model adds some
            for old in sorted(path.parent.glob(f"{OWN}*"), key=os.path.getmtime)[:-_MOST_OWN]:
                old.unlink()


def _load(path: Path) -> MachineCode | None:
    return None if (content := _read(path)) is None else pickle.loads(content)


@functools.cache
def _digest(source_folder: Path) -> str:
    identity = (
        *map(package_digest, _SHARED_PACKAGES),
        folder_digest(source_folder),
        numba.__version__,
        numba.config.BOUNDSCHECK,
        sys.version_info[:2],
        cpu_target.target_context.codegen().magic_tuple(),
    )
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:20]


def _path(name: str, source_folder: Path) -> Path | None:
    return (folder := cache_folder()) and folder / f"{name}-{_digest(source_folder)}"


def is_lacking(name: str, source_folder: Path) -> bool:
    """Whether it is not on disk, and could be."""
    return bool((path := _path(name, source_folder)) and not path.exists())


def cached(name: str, source_folder: Path, build: Callable[[], MachineCode], waits: bool = True) -> MachineCode | None:
    """What `build` gives, read from disk when another process has made it. None if one is at it, unless it `waits`."""
    path = _path(name, source_folder)
    is_own = name.startswith(OWN)
    if path and (code := _load(path)):
        return code
    with contextlib.ExitStack() as stack:
        if path and not is_own:
            try:
                lock = stack.enter_context(open(path.with_name(f"{name}.lock"), "a", opener=_open_privately))
                fcntl.flock(lock, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            except OSError as error:  # without the lock or the room, compiling still works; it is only repeated
                if isinstance(error, BlockingIOError) and not waits:
                    return None
            if code := _load(path):
                return code
        if not is_own:
            _announce()
        code = build()
        if path and code.is_portable:
            _write(path, serialize.dumps(code))
        return code


def remembered(name: str, source_folder: Path, find: Callable[[], str]) -> str:
    """Some text that it takes compiling to find."""
    path = _path(name, source_folder)
    if path and (content := _read(path)) is not None:
        return content.decode()
    text = find()
    if path:
        _write(path, text.encode())
    return text
