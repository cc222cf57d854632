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
from ismcmc.inference.interfaces import Weighter
from ismcmc.storage.group import Variable

memory_bytes = functools.cache(machines.memory_bytes)  # each of many series asks several times
_GB = 1e9
_USABLE = 0.8  # the share of a machine's memory that filters may take, which leaves room for everything else
_IS1_PARTICLE_FACTOR = 20  # IS1 multiplies the particles by the holding time, so we allow for one this long
#: For each kind of machine, three phrases: where it is, how to have fewer threads there, and how to have more memory.
_ADVICE = {
    "local": ("on this machine", "--workers {}", ""),
    "job": ("in each job", "cores = {} in the cluster file", 'memory = "{}GB" in the cluster file'),
    "worker": ("on a worker", "--nthreads {} for each worker", "--memory-limit {}GiB for each worker"),
}


def expected_states(settings: Phase1Settings, goal: int) -> int:
    """About how many draws all the chains accept after burn-in in `goal` iterations, at a typical acceptance rate."""
    acceptance = 0.75 if settings.proposal == "independence" else 0.25
    return int(settings.chains * (goal - (settings.burnin or 0)) * acceptance) + 1


def _filter_bytes(inference: Weighter, particles: int) -> int:
    """The memory that one thread needs for a filter with so many particles."""
    per_row, per_particle = inference.memory()
    return len(inference.model.data.y) * per_row + particles * per_particle


def this_machine(threads: int) -> Machine:
    """The memory of this machine, to be shared by so many threads, and at least one."""
    return Machine(memory_bytes(), max(threads, 1))


def most_particles(phase1: Phase1Settings, phase2: Phase2Settings) -> tuple[int, int]:
    """The most particles of a filter in Phase 1 and in Phase 2. A number that the pilot is to choose counts as 0."""
    approximate = phase1.particles if isinstance(phase1.particles, int) else 0
    exact = phase2.particles if isinstance(phase2.particles, int) else 0
    in_phase1 = approximate if phase1.sampler == "approximate" else max(approximate, exact)
    in_phase2 = exact * _IS1_PARTICLE_FACTOR if phase2.estimator == "is1" else exact
    return in_phase1, in_phase2


def threads_that_fit(inference: Weighter, particles: int, threads: int) -> int:
    """As many of these `threads` as fit in this machine's memory; an `InputError` if not even one does.

    It is for a driver whose workers are elsewhere, which can do with one.
    """
    check_memory(inference, particles, this_machine(1))
    return min(threads, int(_USABLE * memory_bytes() // max(_filter_bytes(inference, particles), 1)))


def check_memory(inference: Weighter, particles: int, machine: Machine) -> None:
    """Raise an `InputError`, which says what would fit, unless each of the machine's threads can hold a filter."""
    rows = len(inference.model.data.y)
    per_row, per_particle = inference.memory()
    threads = machine.threads
    per_thread = _filter_bytes(inference, particles)
    available = _USABLE * machine.memory
    if per_thread * threads <= available:
        return
    where, fewer_threads, more_memory = _ADVICE[machine.kind]
    remedies = []
    if more_memory:
        remedies.append(more_memory.format(math.ceil(per_thread * threads / _USABLE / 2**30)))
    if per_thread <= available:
        remedies.append(fewer_threads.format(int(available // per_thread)))
    if (spare := available / threads - rows * per_row) >= per_particle:
        remedies.append(f"at most {int(spare // per_particle):,} particles")
    else:
        remedies.append(f"at most {int(available / threads // per_row):,} rows")
    raise InputError(
        f"This run needs about {per_thread * threads / _GB:.1f} GB of memory for {threads} thread(s) {where}, and "
        f"{available / _GB:.1f} GB can be used. It would fit with {', or '.join(remedies)}."
    )


def check_disk(path: Path | None, variables: Mapping[str, Variable], draws: int, reclaimed: int = 0) -> None:
    """Raise an `InputError` unless the disk has room for these arrays to grow by so many accepted `draws`.

    `reclaimed` is the bytes that will be freed first. A store with no `path` is in memory, and is not checked.
    """
    if path is None or draws <= 0:
        return
    folder = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    row_bytes = sum(variable.row_bytes for variable in variables.values())
    needed = row_bytes * draws
    free = shutil.disk_usage(folder).free + reclaimed
    if needed > free:
        raise InputError(
            f"{path} would grow by about {needed / _GB:.2f} GB, for {draws:,} draws, and the disk has "
            f"{free / _GB:.2f} GB free. It would fit with {math.ceil(needed / max(free, 1) * 1.1)} times fewer "
            "phase1.iterations, with phase2.thin that many times larger, or on another disk."
        )
