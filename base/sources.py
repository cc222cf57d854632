"""Digests of our own source, by which compiled code and workers are recognised."""

import functools
import hashlib
import importlib.util
from pathlib import Path


@functools.cache
def folder_digest(folder: Path) -> str:
    """The SHA-256 of the Python files in a folder and below it."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))).hexdigest()


@functools.cache
def package_folder(package: str) -> Path:
    """That of `ismcmc.package`, which is not imported."""
    spec = importlib.util.find_spec(f"ismcmc.{package}")
    assert spec and spec.origin
    return Path(spec.origin).parent


def package_digest(package: str) -> str:
    """The `folder_digest` of `ismcmc.package`."""
    return folder_digest(package_folder(package))
