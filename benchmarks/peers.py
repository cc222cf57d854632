"""Speed and efficiency beside bssm and stochvol, which must be installed for R. It takes some 15 minutes.

Efficiency is 1 / (MCSE² × whole-process seconds), as the geometric mean over the parameters and the
first and last state. Every MCSE, a peer's too, comes from this package's estimator.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import parser, temporary_cases
from matplotlib.figure import Figure
from measure import print_table, rscript, run

from ismcmc.reducer.estimates import chain_window, mean_and_error

#: The iterations that bssm runs.
ITERATIONS = {
    "sp500_sv": 20_000,
    "poisson_trend": 100_000,
    "van_drivers": 8000,
    "negbin_trend": 20_000,
    "gamma_level": 30_000,
    "binomial_ar1": 30_000,
    "gaussian_season": 40_000,
    "gbm": 5000,
}
LIKE_FOR_LIKE = ("sp500_sv", "poisson_trend", "van_drivers")
STOCHVOL_ITERATIONS = 15_000
OUR_SECONDS = 20


class Outcome(NamedTuple):
    seconds: float
    means: np.ndarray  # the parameters, then the first and the last state
    errors: np.ndarray

    @property
    def efficiencies(self) -> np.ndarray:
        return 1 / (self.errors**2 * self.seconds)


def peer(folder: Path, variant: str, iterations: int) -> Outcome:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        process = rscript("fit.R", folder.name, folder / "data.csv", variant, iterations, iterations // 10, file.name)
        chain, count, weight, *values = np.loadtxt(file.name, delimiter=",", skiprows=1, unpack=True)
    draws, lengths = np.array(values), np.unique(chain, return_counts=True)[1].tolist()
    means, errors, _ = mean_and_error(draws, count * weight, lengths, chain_window(draws[:-2], count, lengths))
    return Outcome(process.seconds, means, errors)


def ours(folder: Path, settings: dict) -> tuple[Outcome, list[str], np.ndarray]:
    """Also the quantities' names and posterior sds."""
    process = run(folder / "config.toml", settings)
    estimates = process.result["estimates"]
    names = [name for name in estimates if "[" not in name] + [name for name in estimates if "[" in name][:2]
    means, errors, sds = np.array([[estimates[name][field] for name in names] for field in ("mean", "mcse", "sd")])
    return Outcome(process.seconds, means, errors), names, sds


def with_defaults(folder: Path) -> tuple[Outcome, list[str], np.ndarray]:
    """The default proposal, chains, burn-in and particles, for about `OUR_SECONDS`."""
    brief = {"phase1.iterations": 40}
    run(folder / "config.toml", brief)  # compiles
    fixed, iterations = (
        run(folder / "config.toml", brief).seconds,
        1000 if folder.name in ("sp500_sv", "gbm") else 10_000,
    )
    trial = run(folder / "config.toml", {"phase1.iterations": iterations, "phase1.burnin": iterations // 10}).seconds
    return ours(folder, {"phase1.iterations": int(iterations * (OUR_SECONDS - fixed) / (trial - fixed))})


def aligned(theirs: Outcome, mine: Outcome, sds: np.ndarray) -> Outcome:
    """A peer names and orders the parameters in its own way, so they are matched by their means."""
    from scipy.optimize import linear_sum_assignment

    order = [*linear_sum_assignment(np.abs(mine.means[:-2, None] - theirs.means[:-2]) / sds[:-2, None])[1], -2, -1]
    return Outcome(theirs.seconds, theirs.means[order], theirs.errors[order])


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def plot(draws_per_second: dict[str, dict[str, float]], path: Path) -> None:
    figure = Figure((7.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, marker in (("ismcmc", "o"), ("bssm local", "s"), ("bssm global", "x"), ("stochvol", "^")):
        points = [(rates[name], row) for row, rates in enumerate(draws_per_second.values()) if name in rates]
        if points:
            axes.plot(*zip(*points, strict=True), marker, label=name)
    axes.set_yticks(range(len(draws_per_second)), list(draws_per_second))
    axes.set(xscale="log", xlabel="effective draws a second, whole process, two cores")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def compare(cases: Path, chosen: list[str], picture: Path | None) -> None:
    speed, efficiency, rates = [], [], {}
    for case in chosen:
        folder, iterations = cases / case, ITERATIONS[case]
        mine, names, sds = with_defaults(folder)
        if case == "gbm":
            peer(folder, "local", 100)  # compiles its C++
        peers = {"bssm local": peer(folder, "local", iterations)}
        if case not in ("gbm", "gaussian_season"):
            peers["bssm global"] = peer(folder, "global", iterations // (5 if case == "sp500_sv" else 1))
        if case == "sp500_sv":
            peers["stochvol"] = peer(folder, "stochvol", STOCHVOL_ITERATIONS)
        rates[case] = {"ismcmc": geometric_mean(mine.efficiencies * sds**2)}
        for name, unordered in peers.items():
            theirs = aligned(unordered, mine, sds)
            ratios, rates[case][name] = (
                mine.efficiencies / theirs.efficiencies,
                geometric_mean(theirs.efficiencies * sds**2),
            )
            slowest = int(np.argmin((theirs.efficiencies * sds**2)[:-2]))
            gaps = np.abs(mine.means - theirs.means) / np.hypot(mine.errors, theirs.errors)
            efficiency.append(
                [
                    case,
                    name,
                    f"{mine.seconds:.0f}, {theirs.seconds:.0f}",
                    f"{rates[case]['ismcmc']:,.0f}",
                    f"{rates[case][name]:,.1f}",
                    f"**{geometric_mean(ratios):,.0f}×**",
                    f"{geometric_mean(ratios[:-2]):,.0f}×",
                    f"{ratios[slowest]:,.0f}× (`{names[slowest]}`)",
                    f"{gaps.max():.1f}",
                ]
            )
            print(efficiency[-1], file=sys.stderr, flush=True)
        if case in LIKE_FOR_LIKE:
            same = {"phase1.iterations": iterations, "phase1.burnin": iterations // 10, "phase1.proposal": "ram"}
            same |= {"phase1.chains": 1, "phase2.particles": 10}
            seconds, theirs_seconds = ours(folder, same)[0].seconds, peers["bssm local"].seconds
            speed.append(
                [
                    case,
                    f"{iterations:,}",
                    f"{seconds:.1f}",
                    f"{theirs_seconds:.0f}",
                    f"**{theirs_seconds / seconds:.0f}×**",
                ]
            )
    print_table(["case", "iterations", "ismcmc, s", "bssm, s", "ratio"], speed)
    columns = ["case", "peer", "seconds: ours, theirs", "our draws/s", "theirs", "ratio", "parameters alone"]
    print_table([*columns, "their slowest", "largest z"], efficiency)
    if picture:
        plot(rates, picture)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", default=list(ITERATIONS))
    options.add_argument("--plot", type=Path)
    given = options.parse_args()
    with temporary_cases(given.sp500) as cases:
        compare(cases, given.only, given.plot)


if __name__ == "__main__":
    main()
