"""Simulations of Phase 2's scheduling, and the driver's limits. Run it on a quiet machine.

The weighting only sleeps, so a few cores can stand in for hundreds. The rest is real: `dask scheduler` and
`dask worker` processes on loopback, one task for each state, and the writes to the store.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from distributed import Client

import ismcmc
from ismcmc.storage.files import folder_bytes

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
#: Real workers monitor themselves on cores of their own; here that would be taken from the driver.
NO_MONITORING = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "OPENBLAS_NUM_THREADS": "1",
}
ACCEPTANCE = 0.85  # roughly, for independent proposals on this normal target


class Measured(NamedTuple):
    tasks: int
    seconds: float
    megabytes: float


@contextlib.contextmanager
def cluster(folder: Path, workers: int, threads: int) -> Iterator[Client]:
    file = folder / f"scheduler-{workers}-{threads}.json"
    shared = [*LOOPBACK, "--scheduler-file", str(file)]
    worker = ["worker", "--no-nanny", "--nthreads", str(threads), "--memory-limit", "0"]
    with contextlib.ExitStack() as stack:
        for arguments in (["scheduler", "--port", "0"], *[worker] * workers):
            command = [sys.executable, "-m", "dask", *arguments, *shared]
            process = subprocess.Popen(command, cwd=folder, env=os.environ | NO_MONITORING, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
        client = stack.enter_context(Client(scheduler_file=file, set_as_default=False))
        client.wait_for_workers(workers, timeout=120)
        client.run(lambda: __import__("ismcmc.phase2.task") and None)
        yield client


def sleeping_model(seconds: float, values: int) -> ismcmc.Model:
    def log_likelihood(mu: float) -> float:
        return -0.5 * mu**2

    def weighting(rng: np.random.Generator, mu: float) -> tuple[float, np.ndarray]:
        time.sleep(seconds)
        return -0.5 * mu**2, np.full(values, mu)

    latent = ismcmc.LatentModel(log_likelihood, weighting)
    return ismcmc.Model(np.arange(5.0), latent=latent, parameters={"mu": "normal(0, 10)"})


def phase2(client: Client, store: Path, states: int, seconds: float, values: int = 1) -> Measured:
    """Timed from the first task to the last write."""
    model, chain = sleeping_model(seconds, values), {"chains": 1, "burnin": 1000}
    ismcmc.run_phase1(model, store, phase1=chain | {"iterations": 1000 + int(states / ACCEPTANCE)}, progress=False)
    settings = {"states_per_task": 1}
    ismcmc.run_phase2(store, model=model, phase2=settings, compute=client, progress=False)
    record = ismcmc.open_store(store)._result.store.correction("default").record
    return Measured(record["tasks"], record["seconds"], folder_bytes(store / "corrections") / 1e6)


def rows(folder: Path) -> Iterator[tuple[str, Measured, str]]:
    for workers, threads, rounds in ((4, 12, 90), (5, 96, 90)):
        slots = workers * threads
        with cluster(folder, workers, threads) as client:
            phase2(client, folder / f"warm-{slots}", 3 * slots, 0.02)  # each worker loads its compiled code
            run = phase2(client, folder / f"slots-{slots}", rounds * slots, 1.0)
            share = run.tasks / slots / run.seconds
            yield f"Simulation: 1 s sleeps on {slots} slots ({workers} workers)", run, f"{share:.1%} of ideal"
            if slots == 48:
                empty = phase2(client, folder / "empty", 3000, 0.0)
                large = phase2(client, folder / "large", 300, 0.0, 2**16)
    yield "Driver's limit: empty tasks", empty, f"{empty.tasks / empty.seconds:,.0f} tasks/s"
    yield "Driver's limit: results of 1 MB", large, f"{large.megabytes / large.seconds:,.0f} MB/s"


def main() -> None:
    print("| Phase 2, one task for each state | tasks | seconds | throughput |\n|---|---:|---:|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for title, run, throughput in rows(Path(folder)):
            print(f"| {title} | {run.tasks:,} | {run.seconds:.1f} | {throughput} |", flush=True)


if __name__ == "__main__":
    main()
