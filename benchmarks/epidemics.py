"""Heavy models with the defaults, such as published epidemics. Their tables are not shipped, so give their configs.

epidemics.py CONFIG … --seeds 2                    the time, the ESS, the warnings, and whether the seeds agree
epidemics.py CONFIG --pm 3000                      also a pseudo-marginal run with 4 chains of 3,000 iterations
epidemics.py CONFIG --kill-after 300               also on two Dask workers, with the driver killed once
epidemics.py CONFIG --filter SECONDS PARTICLES SD  the time that PMMH would need with another package's filter
"""

import argparse
import itertools
import json
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from kills import was_killed
from measure import CONFIGS, Process, as_options, ismcmc, largest_gap, least_ess, print_table, run


def parameters_of(process: Process) -> list[str]:
    return [name for name in process.result["estimates"] if "[" not in name]


def print_runs(title: str, runs: dict[str, Process]) -> None:
    rows = []
    for label, process in runs.items():
        diagnostics = process.result["diagnostics"]
        times = [f"{process.seconds:.0f}", f"{process.core_seconds:.0f}"]
        counts = [f"{least_ess(process):,.0f}", diagnostics["rounds"], len(process.result["warnings"])]
        rows.append([label, *times, *counts])
    print_table([title, "seconds", "of one core", "least ESS", "rounds", "warnings"], rows)
    names = parameters_of(next(iter(runs.values())))
    cells = "{mean:.4g} ± {mcse:.1g} (sd {sd:.2g})"
    estimates = [process.result["estimates"] for process in runs.values()]
    means = [[name, *(cells.format(**each[name]) for each in estimates)] for name in names]
    print_table(["parameter", *runs], means)
    if gaps := [largest_gap(one, other, names) for one, other in itertools.combinations(runs.values(), 2)]:
        print(f"The largest gap between two runs' means is {max(gaps):.1f} standard errors.\n", flush=True)


def killed_on_dask(config: Path, settings: dict, seconds: float) -> Process:
    """The seconds are those of both drivers, and the core's seconds those of the last driver alone."""
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as store, LocalCluster(**options) as cluster:
        arguments = ["run", config, "--store", store, "--json", "-q", *as_options(settings)]
        arguments += ["--scheduler", cluster.scheduler_address]
        began = time.perf_counter()
        if not was_killed(arguments, seconds):
            raise SystemExit(f"The run ended within {seconds:g} s. Give a smaller --kill-after.")
        return ismcmc(*arguments)._replace(seconds=time.perf_counter() - began)


def pmmh_iterations(size: int, sd: float, rng: np.random.Generator, chains: int = 2000, length: int = 6000) -> float:
    """For one effective draw, at PMMH's best: a normal posterior, a walk of its shape, and a log estimate with this sd.

    The walk's scale is that of Sherlock, Thiery, Roberts and Rosenthal (2015).
    """

    def estimate(x: np.ndarray) -> np.ndarray:
        return sd * rng.standard_normal(chains) - (x**2).sum(axis=1) / 2

    x, sums = rng.standard_normal((chains, size)), np.zeros((chains, size))
    logs = estimate(x) + sd**2  # the stationary law of the estimate that a chain holds
    for _ in range(length):
        proposed = x + 2.56 / size**0.5 * rng.standard_normal((chains, size))
        proposed_logs = estimate(proposed)
        is_accepted = np.log(rng.random(chains)) < proposed_logs - logs
        x[is_accepted] = proposed[is_accepted]
        logs[is_accepted] = proposed_logs[is_accepted]
        sums += x
    return float(np.mean(sums**2) / length)


def print_pmmh(ours: Process, seconds: float, particles: float, sd: float) -> None:
    """A filter's time is taken to grow as its particles, and its variance to fall as their inverse. Burn-in is free."""
    rng, size, ess, rows = np.random.default_rng(0), len(parameters_of(ours)), least_ess(ours), []
    for chosen_sd in (1.2, 1.5, 1.8):
        factor, iterations = (sd / chosen_sd) ** 2, pmmh_iterations(size, chosen_sd, rng)
        hours = ess * iterations * factor * seconds / 3600
        lead = hours / (ours.core_seconds / 3600)
        rows.append([chosen_sd, math.ceil(factor * particles), f"{iterations:.0f}", f"{hours:,.1f}", f"{lead:,.0f}×"])
    print_table(["PMMH: sd of log L", "particles", "iterations a draw", "core-hours", "our lead"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("configs", nargs="*", type=Path, default=[CONFIGS / "own" / "measles.toml"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--pm", type=int, metavar="ITERATIONS")
    parser.add_argument("--kill-after", type=float, metavar="SECONDS")
    parser.add_argument("--filter", type=float, nargs=3, metavar=("SECONDS", "PARTICLES", "SD"))
    parser.add_argument("--out", type=Path, help="a file that gets each run's JSON as a line")
    given = parser.parse_args()
    settings = dict(text.split("=", 1) for text in given.set)

    def kept(process: Process) -> Process:
        if given.out:
            with given.out.open("a") as file:
                print(json.dumps(process.result | {"wall": process.seconds, "core": process.core_seconds}), file=file)
        return process

    for config in given.configs:
        runs = {f"seed {seed}": kept(run(config, settings | {"seed": seed})) for seed in range(1, given.seeds + 1)}
        if given.pm:
            runs["pm"] = kept(run(config, settings | {"phase1.sampler": "pm", "phase1.iterations": given.pm}))
        print_runs(f"{config.parent.name}/{config.name}", runs)
        if given.filter:
            print_pmmh(runs["seed 1"], *given.filter)
        if given.kill_after:
            resumed = kept(killed_on_dask(config, settings | {"seed": 1}, given.kill_after))
            verdict = "the same" if resumed.result["estimates"] == runs["seed 1"].result["estimates"] else "OTHER"
            print(f"On Dask, with the driver killed once: {resumed.seconds:.0f} s, and {verdict} estimates.\n")


if __name__ == "__main__":
    main()
