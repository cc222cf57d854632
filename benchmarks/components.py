"""Count models with components and many covariates, on simulated data: beside NumPyro, and as the covariates grow."""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import HERE, Process, largest_gap, least_rate, print_table, run, timed


class Design(NamedTuple):
    rows: int
    covariates: int
    seasons: tuple[tuple[float, int], ...] = ()  # the period and the harmonics of each
    moving: bool = False


#: With our target ESS, and NumPyro's warm-up and draws in each of two chains.
CONTESTS = {
    "weekly": (Design(416, 30, ((52.18, 3),), moving=True), 40_000, 500, 1500),
    "daily": (Design(3652, 20, ((7, 3), (365.25, 3))), 1500, 180, 150),
}
NO_FUSION = "--xla_cpu_experimental_ynn_fusion_type="  # with that fusion, the daily model leaks 100 MB a second


def write_case(folder: Path, design: Design) -> Path:
    rng, rows, scale = np.random.default_rng(1), design.rows, (400 / design.rows) ** 0.5

    def walks(sd: float, first: float, count: int = 1) -> np.ndarray:
        return first + np.cumsum(rng.normal(0, sd * scale, (rows, count)), axis=0)

    x = rng.normal(size=(rows, design.covariates)).round(3)
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(design.covariates)])
    signal = walks(0.02, 3)[:, 0] + x @ rng.normal(0, 0.4 / design.covariates**0.5, design.covariates)
    components, parameters, variances = "", 'sd_level = "halfnormal(0.05)"\nbeta = "normal(0, 1)"\n', [100]
    for index, (period, count) in enumerate(design.seasons):
        angles = 2 * np.pi / period * np.outer(np.arange(rows), np.arange(1, count + 1))
        signal += (np.hstack([np.cos(angles), np.sin(angles)]) * walks(0.004, 0.1, 2 * count)).sum(axis=1)
        components += f'[components.season{index}]\nkind = "harmonics"\nperiod = {period}\nharmonics = {count}\n'
        parameters += f'sd_season{index} = "halfnormal(0.01)"\n'
        variances += [1] * (2 * count)
    covariates = list(table)
    if design.moving:
        table["price"] = rng.normal(size=rows).round(3)
        signal += table["price"] * walks(0.015, -0.2)[:, 0]
        components += '[components.effect]\nkind = "coefficient"\ncolumn = "price"\n'
        parameters += 'sd_effect = "halfnormal(0.05)"\n'
        variances.append(1)
    table.assign(y=rng.poisson(np.exp(signal))).to_csv(folder / "data.csv", index=False)
    (folder / "config.toml").write_text(
        f'[data]\npath = "data.csv"\ny = "y"\ncovariates = {covariates}\n[model]\nlatent = "structural"\n'
        f'family = "poisson"\ninitial_variance = {variances}\n{components}[parameters]\n{parameters}'
    )
    return folder / "config.toml"


def cells(process: Process) -> list[str]:
    ess, name = min((row["ess"], name) for name, row in process.result["estimates"].items())
    return [f"{process.seconds:.1f}", f"{ess:,.0f} ({name})", f"{process.megabytes:.0f}"]


def contest(folder: Path, name: str, python: str) -> list[str]:
    design, target, *lengths = CONTESTS[name]
    ours = run(write_case(folder, design), {"phase1.target_ess": target})
    seasons = ",".join(f"{period}:{count}" for period, count in design.seasons)
    theirs = timed(python, HERE / "peers" / "nuts.py", folder / "data.csv", seasons, *lengths, XLA_FLAGS=NO_FUSION)
    gap = largest_gap(ours, theirs)
    return [name, *cells(ours), *cells(theirs), f"{least_rate(ours) / least_rate(theirs):.0f}×", f"{gap:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numpyro", metavar="PYTHON", help="a Python that has NumPyro; else only the covariates grow")
    python, columns = parser.parse_args().numpyro, ["seconds", "least ESS", "MiB"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(write_case(folder, Design(60, 2, ((7, 2),), moving=True)), {})  # compiles
        rows = [[count, *cells(run(write_case(folder, Design(2000, count)), {}))] for count in (10, 100, 300)]
        print_table(["covariates, on 2,000 rows", *columns], rows)
        if python:
            rows = [contest(folder, title, python) for title in CONTESTS]
            print_table(["model", *columns, *(f"NumPyro's {c}" for c in columns), "ratio", "largest |z|"], rows)


if __name__ == "__main__":
    main()
