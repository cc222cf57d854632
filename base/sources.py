"""Digests of our own source, by which compiled code and workers are recognised."""

import functools
import hashlib
import importlib.util
from pathlib import Path


@functools.cache
def folder_digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


def package_digest(package: str) -> str:
    """Of `ismcmc.package`, which is not imported."""
    spec = importlib.util.find_spec(f"ismcmc.{package}")
    assert spec and spec.origin
    return folder_digest(Path(spec.origin).parent)
