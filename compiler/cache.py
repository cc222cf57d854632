"""The cache of compiled code on disk, so that each kernel is compiled once for each machine.

It replaces numba's own cache, which misses a change in another file, cannot hold closures, takes no lock and needs a
writable folder. A file is named `NAME-DIGEST`, where the digest covers the sources, numba, Python and the processor.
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
OWN = "own_"  # the prefix of the names of users' own code
_MOST_OWN = 1000  # how many such files are kept: a round figure, which trades disk space against compiling again
_CHECKSUM_BYTES = 32  # a file begins with its SHA-256 checksum


def _is_private(status: os.stat_result) -> bool:
    """Whether the file or folder is this user's, and nobody else can write it."""
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _open_privately(path: str, flags: int) -> int:
    """An `opener` that follows no symbolic link, and creates files that only this user can read and write."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


@functools.cache
def cache_folder() -> Path | None:
    """The cache's folder: ISMCMC_CACHE_DIR or the user's cache folder, else a temporary one, else None.

    Its files are run as code, so a folder that another user can write is not used.
    """
    fallback = Path(tempfile.gettempdir(), f"ismcmc-{os.getuid()}")
    for folder in (Path(os.environ.get("ISMCMC_CACHE_DIR") or platformdirs.user_cache_dir("ismcmc")), fallback):
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder.stat()):
                log.warning("Others can write %s, so no compiled code is kept there. Make it yours alone.", folder)
            elif os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _announce() -> None:
    """Say that compiling has begun, once in each process."""
    log.warning("Compiling for this machine. This takes up to 20 s, and later runs skip it.")


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that neither a damaged file nor a renamed one is loaded."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """The file's content, or None if it is missing, damaged or not private."""
    try:
        # The file is checked as well as the folder, which others may once have been able to write, and which the
        # owner of its parent could replace.
        with open(path, "rb", opener=_open_privately) as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    payload = content[_CHECKSUM_BYTES:]
    return payload if _checksum(path, payload) == content[:_CHECKSUM_BYTES] else None


def _write(path: Path, content: bytes) -> None:
    """Write the file with its checksum. A failure is ignored, because the code can be compiled again."""
    with contextlib.suppress(OSError):
        path.unlink(missing_ok=True)
        with open(path, "xb", opener=_open_privately) as file:
            file.write(_checksum(path, content) + content)
        if path.name.startswith(OWN):  # every edit of a model adds files, so the oldest are deleted
            for old in sorted(path.parent.glob(f"{OWN}*"), key=os.path.getmtime)[:-_MOST_OWN]:
                old.unlink()


def _load(path: Path) -> MachineCode | None:
    content = _read(path)
    return None if content is None else pickle.loads(content)


@functools.cache
def _digest(source_folder: Path) -> str:
    """A digest of all that the code compiled from this folder's sources depends on."""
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
    """The file for this name, or None if there is no cache."""
    folder = cache_folder()
    if folder is None:
        return None
    return folder / f"{name}-{_digest(source_folder)}"


def is_lacking(name: str, source_folder: Path) -> bool:
    """Whether there is a cache, and it has no file for this name."""
    path = _path(name, source_folder)
    return path is not None and not path.exists()


def cached(name: str, source_folder: Path, build: Callable[[], MachineCode], waits: bool = True) -> MachineCode | None:
    """The machine code with this name: read from the cache, or else made by `build` and saved there.

    A lock keeps two processes from compiling the same kernel of ours. If another process holds it, this one waits and
    reads the result, or returns None at once if `waits` is false.
    """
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


def cached_text(name: str, source_folder: Path, find: Callable[[], str]) -> str:
    """The text with this name: read from the cache, or else computed by `find` and saved there.

    It is for a fact that takes compiling to find, such as which way of compiling a user's function works.
    """
    path = _path(name, source_folder)
    if path and (content := _read(path)) is not None:
        return content.decode()
    text = find()
    if path:
        _write(path, text.encode())
    return text
