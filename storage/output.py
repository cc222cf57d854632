"""Writing an output file atomically where the user asks, and turning errors of the disk into messages for users."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.storage.files import write_durably


def check_place(out: Path, store: Path | None = None) -> None:
    """Raise `InputError` if `out` is inside the `store`, or exists and is not a regular file.

    This is separate from `write_file`, so that a bad path can be reported before the work is done.
    """
    try:
        if store is not None and out.resolve().is_relative_to(store.resolve()):
            raise InputError(f"{out} is inside the store {store}, which holds only its run. Choose a path outside it.")
        if out.exists() and not out.is_file():
            raise InputError(f"Cannot write {out}: it is {'a folder' if out.is_dir() else 'no file'}. Name a file.")
    except OSError as error:
        raise _unwritable(out, error) from None


def write_file(content: bytes, out: Path) -> Path:
    """Write `content` to `out`, whole or not at all, and return `out`. Raises `InputError` if that fails."""
    check_place(out)
    try:
        write_durably(out.resolve(), content)  # resolved, so that a symbolic link is followed and not replaced
    except OSError as error:
        raise _unwritable(out, error) from None
    return out


def _unwritable(out: Path, error: OSError) -> InputError:
    reason = "a part of that path is a file" if isinstance(error, FileExistsError) else error.strerror
    return InputError(f"Cannot write {out}: {reason}. Choose another path.")


@contextlib.contextmanager
def disk_errors(path: Any) -> Iterator[None]:
    """Turn an `OSError` from writing `path` into `InputError` if the path is at fault, and else into `RunError`."""
    try:
        yield
    except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    except OSError as error:
        if error.errno is None:
            raise
        advice = "make room" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "check the file system"
        raise RunError(
            f"Cannot write {path}: {error.strerror}. What was finished is kept: {advice}, and the same command goes on."
        ) from error
