"""Default runs on posteriors with one mode and 10, 20 or 40 parameters in the chain, beside an earlier release.

The times are whole processes, and each figure is the median over the seeds. The two versions take turns.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from cases import ar1, trend
from measure import Process, largest_gap, least_ess, print_table, timed

ROWS, SIZES = 300, (10, 20, 40)


def regression(size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Counts with a level. Heavy-tailed priors keep the coefficients in the chain."""
    table = pd.DataFrame({f"x{i}": ar1(rng, ROWS, 0, 0.5, 0.8) for i in range(size - 1)})
    keys = {"data.y": "y", "data.covariates": list(table), "model.latent": "structural", "model.family": "poisson"}
    table["y"] = rng.poisson(np.exp(trend(rng, ROWS, 3, 0.05) + table @ rng.normal(0, 0.1, size - 1)))
    return table, keys | {"parameters.sd_level": "halfnormal(1)", "parameters.beta": "student_t(3, 0, 1)"}


def factor(size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Gaussian series with one factor, each with its own noise. The first has a loading of 1."""
    names, common = [f"y{i}" for i in range((size - 1) // 2)], ar1(rng, ROWS, 0, 0.8, 0.6)
    loadings = [1, *rng.normal(0, 1, len(names) - 1)]
    table = pd.DataFrame({name: rng.normal(b * common, 0.7) for name, b in zip(names, loadings, strict=True)})
    priors = {"mu": "normal(0, 1)", "rho": "uniform(-1, 1)", "sigma": "halfnormal(1)"}
    priors |= {f"loading_{name}": "normal(0, 1)" for name in names[1:]}
    priors |= {f"sd_obs_{name}": "halfnormal(1)" for name in names}
    keys = {"data.y": names, "model.latent": "ar1", "model.family": "gaussian"}
    return table, keys | {f"parameters.{name}": prior for name, prior in priors.items()}


def run(python: str, config: Path, seed: int) -> Process:
    with tempfile.TemporaryDirectory() as store:
        return timed(
            python, "-P", "-m", "ismcmc", "run", config, "--store", store, "--json", "-q", f"--set=seed={seed}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON", required=True, help="a Python that has an earlier ismcmc")
    parser.add_argument("--seeds", type=int, default=3)
    given, rows = parser.parse_args(), []
    for make in (regression, factor):
        for size in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                table, keys = make(size, np.random.default_rng(size))
                table.to_csv(Path(folder, "data.csv"), index=False)
                lines = [f"{key} = {json.dumps(value)}\n" for key, value in (keys | {"data.path": "data.csv"}).items()]
                (config := Path(folder, "config.toml")).write_text("".join(lines))
                pythons = sys.executable, given.release
                for python in pythons if size == SIZES[0] else ():
                    run(python, config, 0)  # compiles
                pairs = [[run(python, config, seed + 1) for python in pythons] for seed in range(given.seeds)]
            seconds = [median(process.seconds for process in runs) for runs in zip(*pairs, strict=True)]
            counts = [median(map(least_ess, runs)) for runs in zip(*pairs, strict=True)]
            cells = [f"{seconds[0]:.1f}", f"{counts[0]:,.0f}", f"{seconds[1]:.1f}", f"{counts[1]:,.0f}"]
            gap = max(largest_gap(*pair) for pair in pairs)
            rows.append([make.__name__, size, *cells, f"{seconds[0] / seconds[1]:.2f}", f"{gap:.1f}"])
    print_table(["model", "parameters", "seconds", "ESS", "the release's", "ESS", "ratio", "largest z"], rows)


if __name__ == "__main__":
    main()
