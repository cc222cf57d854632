"""Simulations of a whole run on many slots, and the driver's limits. Run it on a quiet machine.

The two likelihoods only sleep, so a few cores can stand in for hundreds. The rest is real: `dask scheduler` and
`dask worker` processes on loopback, the warm-up, the pilots, the chains, the writes to the store and the summary.
One slot is credited with the sleeps of a run on one thread, and with no other cost.
"""

import argparse
import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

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
PRIORS = {"level": "normal(0, 10)", "spread": "halfnormal(2)", "memory": "uniform(-1, 1)"}
PAPERS_LENGTH = {"iterations": 25_000}  # for each of the four chains
#: Workers and their threads; then the sleeps of the cheap and the exact filter, and the keys of [phase1].
RUNS = {
    (4, 12): [(0.005, 0.05, PAPERS_LENGTH), (0.03, 0.03, PAPERS_LENGTH), (0.1, 1.0, {}), (0.3, 0.3, {})],
    (5, 96): [(0.05, 0.5, PAPERS_LENGTH), (0.2, 0.2, PAPERS_LENGTH)],
}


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


def sleeping_model(cheap: float, exact: float, values: int = 1, slept: list[float] | None = None) -> ismcmc.Model:
    """Its posterior is skewed and correlated. With `slept`, the sleeps are only listed."""
    sleep = time.sleep if slept is None else slept.append

    def surface(level: float, spread: float, memory: float) -> float:
        return -10 * math.log(spread) - (10 + 10 * (level - memory) ** 2) / (2 * spread**2) - 8 * (memory - 0.6) ** 2

    def log_likelihood(level: float, spread: float, memory: float) -> float:
        sleep(cheap)
        return surface(level, spread, memory)

    def weighting(rng: np.random.Generator, level: float, spread: float, memory: float) -> tuple[float, np.ndarray]:
        sleep(exact)
        return surface(level, spread, memory) + 0.3 * rng.normal(), np.full(values, level)

    return ismcmc.Model(np.arange(5.0), latent=ismcmc.LatentModel(log_likelihood, weighting), parameters=PRIORS)


def whole_run(client: Client, cheap: float, exact: float, phase1: dict) -> tuple[float, float]:
    """The seconds on one slot, and here."""
    slept: list[float] = []
    one = ismcmc.Compute(workers=1)
    alone = ismcmc.run(sleeping_model(cheap, exact, slept=slept), phase1=phase1, compute=one, progress=False).estimates
    before = time.perf_counter()
    spread = ismcmc.run(sleeping_model(cheap, exact), phase1=phase1, compute=client, progress=False).estimates
    seconds = time.perf_counter() - before
    assert spread == alone
    return sum(slept), seconds


def drivers_limit(client: Client, store: Path, iterations: int, values: int) -> tuple[float, float]:
    """The tasks and the megabytes a second, from the first task of Phase 2 to the last write."""
    model = sleeping_model(0, 0, values)
    ismcmc.run_phase1(
        model, store, phase1={"chains": 1, "burnin": 1000, "iterations": 1000 + iterations}, progress=False
    )
    fit = ismcmc.run_phase2(store, model=model, phase2={"states_per_task": 1}, compute=client, progress=False)
    seconds = fit.summary()["seconds"]["phase2"]
    return fit.diagnostics["tasks"] / seconds, folder_bytes(store / "corrections") / 1e6 / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, choices=[48, 480], help="only the runs on so many")
    parser.add_argument("--default-length", action="store_true", help="only the runs of the default length")
    given = parser.parse_args()
    print("| slots | cheap, s | exact, s | iterations | one slot, s | these, s | speed-up |\n|" + "---:|" * 7)
    with tempfile.TemporaryDirectory() as name:
        folder, limits = Path(name), ""
        for (workers, threads), runs in RUNS.items():
            if given.slots not in (None, slots := workers * threads):
                continue
            with cluster(folder, workers, threads) as client:
                whole_run(client, 0.002, 0.002, {"iterations": 1000})  # each worker loads its compiled code
                for cheap, exact, phase1 in runs:
                    if phase1 and given.default_length:
                        continue
                    one, here = whole_run(client, cheap, exact, phase1)
                    length = f"{4 * phase1['iterations']:,}" if phase1 else "default"
                    cells = slots, cheap, exact, length, f"{one:,.0f}", f"{here:.1f}", f"{one / here:.1f}×"
                    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
                if slots == 48 and not given.default_length:
                    tasks = drivers_limit(client, folder / "empty", 4000, 1)[0]
                    megabytes = drivers_limit(client, folder / "large", 400, 2**16)[1]
                    limits = f"The driver's limits: {tasks:,.0f} empty tasks a second, and {megabytes:,.0f} MB/s."
        print(limits)


if __name__ == "__main__":
    main()
