"""Refusing at once a run that cannot fit in memory or on the disk."""

import functools
import math
import shutil
from collections.abc import Mapping
from pathlib import Path

from ismcmc.base import machine as machines
from ismcmc.base.errors import InputError
from ismcmc.base.machine import Machine
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.inference.interfaces import Inference
from ismcmc.storage.group import Variable

memory_bytes = functools.cache(machines.memory_bytes)  # each of many series asks several times
_GB, _USABLE = 1e9, 0.8
#: Where the memory lacks, how to have fewer threads there, and how to have more of it.
_ADVICE = {
    "local": ("on this machine", "--workers {}", ""),
    "job": ("in each job", "cores = {} in the cluster file", 'memory = "{}GB" in the cluster file'),
    "worker": ("on a worker", "--nthreads {} for each worker", "--memory-limit {}GiB for each worker"),
}


def expected_states(settings: Phase1Settings, goal: int) -> int:
    acceptance = 0.75 if settings.proposal == "independence" else 0.25
    return int(settings.chains * (goal - (settings.burnin or 0)) * acceptance) + 1


def _filter_bytes(inference: Inference, particles: int) -> int:
    per_row, per_particle = inference.memory()
    return len(inference.model.data.y) * per_row + particles * per_particle


def this_machine(threads: int) -> Machine:
    return Machine(memory_bytes(), max(threads, 1))


def most_particles(first: Phase1Settings, second: Phase2Settings) -> tuple[int, int]:
    """Of a filter in each phase, as far as the user has set them. IS1 multiplies them by holding times."""
    cheap, exact = (count if isinstance(count, int) else 0 for count in (first.particles, second.particles))
    return cheap if first.sampler == "approximate" else max(cheap, exact), exact * (
        20 if second.estimator == "is1" else 1
    )


def threads_that_fit(inference: Inference, particles: int, threads: int) -> int:
    """Of a driver that has workers elsewhere, and so needs no more than one."""
    check_memory(inference, particles, this_machine(1))
    return min(threads, int(_USABLE * memory_bytes() // max(_filter_bytes(inference, particles), 1)))


def check_memory(inference: Inference, particles: int, machine: Machine) -> None:
    rows = len(inference.model.data.y)
    per_row, per_particle = inference.memory()
    threads = machine.threads
    each = _filter_bytes(inference, particles)
    available = _USABLE * machine.memory
    if each * threads <= available:
        return
    where, fewer, more = _ADVICE[machine.kind]
    mends = [more.format(math.ceil(each * threads / _USABLE / 2**30))] * bool(more)
    mends += [fewer.format(int(available // each))] * (each <= available)
    if (spare := available / threads - rows * per_row) >= per_particle:
        mends.append(f"at most {int(spare // per_particle):,} particles")
    else:
        mends.append(f"at most {int(available / threads // per_row):,} rows")
    raise InputError(
        f"This run needs about {each * threads / _GB:.1f} GB of memory for {threads} thread(s) {where}, and "
        f"{available / _GB:.1f} GB can be used. It would fit with {', or '.join(mends)}."
    )


def check_disk(path: Path | None, variables: Mapping[str, Variable], states: int, reclaimed: int = 0) -> None:
    """`states` is the number of new rows of these arrays."""
    if path is None or states <= 0:
        return
    folder = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    row = sum(variable.row_bytes for variable in variables.values())
    needed = row * states
    free = shutil.disk_usage(folder).free + reclaimed
    if needed > free:
        raise InputError(
            f"{path} would grow by about {needed / _GB:.2f} GB, for {states:,} states, and the disk has "
            f"{free / _GB:.2f} GB "
            f"free. It would fit with {math.ceil(needed / max(free, 1) * 1.1)} times fewer phase1.iterations, with "
            "phase2.thin that many times larger, or on another disk."
        )
