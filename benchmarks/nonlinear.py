"""Epidemics and non-linear dynamics: beside pypomp's filter, our own pseudo-marginal chain, and bssm."""

import argparse
import math
import os
import tempfile
import time
from pathlib import Path

import nonlinear_models as models
import numpy as np
import pandas as pd
from measure import CONFIGS, HERE, Process, largest_gap, least_rate, print_table, rscript, run, timed
from scipy.special import logsumexp

import ismcmc
from ismcmc.kernels.estimator import evaluate
from ismcmc.problems.defaults import resolve

FLU = CONFIGS / "own" / "flu.toml"
AS_WRITTEN = {"model.latent": f"{HERE / 'nonlinear_models.py'}:flu", "phase1.level": 1, "phase2.level": 4}
GROWTH = """
[data]
path = "{path}"
y = "y"
[model]
latent = "{here}/nonlinear_models.py:growth"
family = "gaussian"
[parameters]
sd_obs = "halfnormal(2)"
sd_rate = "halfnormal(2)"
sd_size = "halfnormal(2)"
"""


def our_filter(model: ismcmc.Model, particles: int, runs: int, **phase2: object) -> dict:
    problem = resolve(model._problem.overridden({f"phase2.{key}": value for key, value in phase2.items()}))
    estimator, seconds, logs = problem.inference.weighting(problem.config.phase2, particles), [], []
    for key in range(runs):
        before = time.perf_counter()
        logs.append(evaluate(estimator, np.zeros((1, 0)), particles, key)[0])
        seconds.append(time.perf_counter() - before)
    return {"particles": particles, "seconds": min(seconds), "logs": logs}


def print_filters(title: str, steps: int, filters: dict[str, dict]) -> None:
    def mean(logs: list[float]) -> str:
        return f"{logsumexp(logs) - math.log(len(logs)):.1f}"

    each = {name: 1e9 * found["seconds"] / found["particles"] / steps for name, found in filters.items()}
    rows = [
        [name, found["particles"], f"{found['seconds']:.3g}", f"{each[name]:.0f}",
         f"{each['pypomp'] / each[name]:.1f}×", mean(found["logs"]), f"{np.std(found['logs'], ddof=1):.2f}"]
        for name, found in filters.items()
    ]  # fmt: skip
    print_table([title, "particles", "seconds", "ns a step", "speed", "log likelihood", "sd of one run"], rows)


def beside_pypomp(python: str, folder: Path) -> None:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    theirs = timed(python, HERE / "peers" / "filters.py", FLU.with_suffix(".csv"), folder).result
    fixed = {f"parameters.{name}": value for name, value in theirs["flu_theta"].items()}
    written, flows = (ismcmc.Model.from_config(FLU, fixed | keys) for keys in (AS_WRITTEN, {}))
    filters = {"pypomp": theirs["flu"], "a Simulator": our_filter(written, 1024, 50)}
    filters |= {"compartments": our_filter(flows, 1024, 50, weighting="bsf"), "guided": our_filter(flows, 128, 50)}
    print_filters("flu", 14 * 16, filters)

    table, theta = pd.read_csv(folder / "london.csv"), theirs["theta"]
    scale = table["pop"][0] / (theta["S_0"] + theta["E_0"] + theta["I_0"] + theta.pop("R_0"))
    theta |= {name: scale * theta[name] for name in ("S_0", "E_0", "I_0")}
    keys = {"y": "cases", "time": "time", "inputs": ["pop", "birthrate"], "parameters": theta}
    london = ismcmc.Model(table, latent=models.measles, **keys)
    filters = {"pypomp": theirs["measles"], "bootstrap": our_filter(london, 5000, 8, weighting="bsf")}
    print_filters("London measles", 7 * len(table), filters | {"guided": our_filter(london, 256, 30)})
    os.sched_setaffinity(0, cores)


def print_runs(title: str, runs: dict[str, Process], names: list[str]) -> None:
    """The first is the one that the others are compared with."""
    first, rows = next(iter(runs.values())), []
    for label, process in runs.items():
        gap, rate = largest_gap(first, process, names), least_rate(process)
        rows.append([label, f"{process.seconds:.1f}", f"{rate:,.1f}", f"{least_rate(first) / rate:.1f}×", f"{gap:.1f}"])
    print_table([title, "seconds", "least ESS a second", "the first's lead", "largest z"], rows)


def beside_pseudo_marginal() -> None:
    """A short chain that has not yet stuck overstates its ESS, so these are long."""

    def chain(proposal: str, weighting: str, particles: int, iterations: int) -> Process:
        first = {"sampler": "pm", "proposal": proposal, "chains": 2, "iterations": iterations, "burnin": 2000}
        second = {"phase2.weighting": weighting, "phase2.particles": particles}
        return run(FLU, {f"phase1.{key}": value for key, value in first.items()} | second)

    for keys in ({}, AS_WRITTEN):
        run(FLU, keys | {"phase1.iterations": 100, "phase1.learn": "false"})  # compiles
    runs = {"compartments, a long run": run(FLU, {"target_ess": 150_000}), "with the defaults": run(FLU, {})}
    runs["a Simulator, with the defaults"] = run(FLU, AS_WRITTEN)
    runs |= {f"pm, bootstrap, {m} particles": chain("independence", "bsf", m, 14_000_000 // m) for m in (192, 256, 384)}
    runs["pm, bootstrap, 192, random walk"] = chain("ram", "bsf", 192, 36_000)
    runs["pm, guided, 24 particles"] = chain("independence", "psi", 24, 80_000)
    print_runs("flu", runs, ["contact", "recovery", "discharge", "reported"])


def beside_bssm(folder: Path, data: Path | None) -> None:
    if data is None:
        truth = {"sd_obs": 1, "sd_rate": 0.05, "sd_size": 1}
        model = ismcmc.Model(np.zeros(300), latent=models.growth, family="gaussian", parameters=truth)
        ismcmc.simulate(model).to_csv(data := folder / "growth.csv")
    (config := folder / "growth.toml").write_text(GROWTH.format(path=data.resolve(), here=HERE.resolve()))
    run(config, {"phase1.iterations": 100}), rscript("growth.R", data, 100)  # both compile
    runs = {"ismcmc": run(config, {"target_ess": 100_000}), "bssm": rscript("growth.R", data, 30_000)}
    print_runs("growth", runs, ["sd_obs", "sd_rate", "sd_size"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pypomp", metavar="PYTHON", help="a Python that has pypomp")
    parser.add_argument("--pm", action="store_true", help="compare with the pseudo-marginal sampler")
    parser.add_argument("--bssm", nargs="?", const="", metavar="CSV", help="on this column y, or a simulated one")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if given.pypomp:
            beside_pypomp(given.pypomp, Path(name))
        if given.pm:
            beside_pseudo_marginal()
        if given.bssm is not None:
            beside_bssm(Path(name), Path(given.bssm) if given.bssm else None)


if __name__ == "__main__":
    main()
