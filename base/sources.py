"""Digests of the package's own source, which tell whether cached machine code or a worker has the same version."""

import functools
import hashlib
import importlib.util
from pathlib import Path


@functools.cache
def folder_digest(folder: Path) -> str:
    """Return the SHA-256, in hex, of the Python files in a folder and below it."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))).hexdigest()


@functools.cache
def package_folder(package: str) -> Path:
    """Return the folder of the subpackage `ismcmc.<package>`, without importing that subpackage."""
    spec = importlib.util.find_spec(f"ismcmc.{package}")
    assert spec and spec.origin
    return Path(spec.origin).parent


def package_digest(package: str) -> str:
    """Return the `folder_digest` of the subpackage `ismcmc.<package>`."""
    return folder_digest(package_folder(package))
