"""Refusing at once a run that cannot fit in memory or on the disk."""

import contextlib
import math
import shutil
from collections.abc import Mapping
from pathlib import Path

import psutil

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings
from ismcmc.inference.protocol import Inference
from ismcmc.storage.group import Variable

_GB = 1e9


def memory_bytes() -> int:
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # a container's or a job's limit
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def expected_states(settings: Phase1Settings, goal: int) -> int:
    acceptance = 0.75 if settings.proposal == "independence" else 0.25
    return int(settings.chains * (goal - (settings.burnin or 0)) * acceptance) + 1


def check_memory(inference: Inference, particles: int, threads: int) -> None:
    rows, (per_row, per_particle) = len(inference.model.data.y), inference.memory()
    each, available = rows * per_row + particles * per_particle, 0.8 * memory_bytes()
    threads = max(threads, 1)
    if each * threads <= available:
        return
    mends = [f"--workers {int(available // each)}"] if each <= available else []
    if (spare := available / threads - rows * per_row) >= per_particle:
        mends.append(f"at most {int(spare // per_particle):,} particles")
    else:
        mends.append(f"at most {int(available / threads // per_row):,} rows")
    raise InputError(
        f"This run needs about {each * threads / _GB:.1f} GB of memory on {threads} thread(s), and "
        f"{available / _GB:.1f} GB "
        f"can be used. It would fit with {' or '.join(mends)}."
    )


def check_disk(path: Path | None, variables: Mapping[str, Variable], states: int, reclaimed: int = 0) -> None:
    """`states` is the number of new rows of these arrays."""
    if path is None or states <= 0:
        return
    folder = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    row = sum(variable.row_bytes for variable in variables.values())
    needed, free = row * states, shutil.disk_usage(folder).free + reclaimed
    if needed > free:
        raise InputError(
            f"{path} would grow by about {needed / _GB:.2f} GB, for {states:,} states, and the disk has "
            f"{free / _GB:.2f} GB "
            f"free. It would fit with {math.ceil(needed / max(free, 1) * 1.1)} times fewer phase1.iterations, with "
            "phase2.thin that many times larger, or on another disk."
        )
