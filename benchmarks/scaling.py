"""How time and memory grow with the data, the particles, the iterations and the cores."""

import os
from pathlib import Path

from cases import parser, temporary_cases
from measure import CONFIGS, as_options, ismcmc, print_table, run

VOLATILITY = {"parameters.mu": 0, "parameters.rho": 0.98, "parameters.sigma": 0.17}
PAPER = {"phase1.chains": 1, "phase1.iterations": 100_000, "phase1.burnin": 50_000, "phase2.particles": 10}
#: In the second, nearly all the work is Phase 1's.
ONE_CHAIN = {
    "van_drivers.toml": {"phase1.iterations": 200_000},
    "gbm.toml": {"phase1.iterations": 400_000, "phase1.proposal": "independence", "phase2.level": 5, "phase2.thin": 20},
}


def simulated(config: Path, out: Path, rows: int, settings: dict) -> Path:
    ismcmc("simulate", config, "--out", out, "--rows", rows, *as_options(settings))
    return out


def growth(folder: Path) -> None:
    config, rows = CONFIGS / "sp500_sv.toml", []

    def measure(label: str, config: Path, settings: dict) -> None:
        process = run(config, settings)
        states = process.result["diagnostics"]["accepted_states"]
        rows.append([label, f"{states:,}", f"{process.seconds:.1f}", f"{process.megabytes:.0f}", process.files])

    short, long = (simulated(config, folder / f"{n}.csv", n, VOLATILITY) for n in (5000, 50_000))
    base = {
        "data.path": short,
        "data.time": "",
        "phase1.chains": 2,
        "phase1.iterations": 1000,
        "phase1.burnin": 500,
        "phase2.particles": 16,
    }
    run(config, base | {"phase1.iterations": 510})  # compiles
    measure("`sv`, 5,000 rows, 16 particles, 2 × 1,000 iterations", config, base)
    measure("10 × the rows", config, base | {"data.path": long})
    measure("10 × the particles", config, base | {"phase2.particles": 160})
    measure("10 × the iterations", config, base | {"phase1.iterations": 10_000, "phase1.burnin": 5000})
    measure("`sp500_sv`, 100,000 iterations", folder / "sp500_sv" / "config.toml", PAPER)

    weekly = {"model.period": 52, "data.covariates": "", "parameters.beta_law": "", "data.time": ""}
    truth = {"parameters.sd_level": 0.02, "parameters.sd_seasonal": 0.01, "model.initial_variance": 0.05}
    weeks = simulated(CONFIGS / "van_drivers.toml", folder / "weeks.csv", 260, weekly | truth)
    lengths = {"data.path": weeks, "phase1.chains": 2, "phase1.iterations": 1000, "phase1.burnin": 500}
    measure("period 52, 260 rows, 2 × 1,000 iterations", CONFIGS / "van_drivers.toml", weekly | lengths)
    for iterations in (140_000, 1_400_000):
        settings = {"phase1.chains": 2, "phase1.iterations": iterations // 2 + 2000, "phase1.burnin": 2000}
        measure(f"`poisson_trend`, {iterations:,} iterations", folder / "poisson_trend" / "config.toml", settings)
    print_table(["run", "accepted draws", "seconds", "peak MiB", "files and folders"], rows)


def cores(folder: Path) -> None:
    store, seconds = folder / "gbm.zarr", []
    ismcmc("phase1", CONFIGS / "gbm.toml", "--store", store, "--set", "phase1.iterations=2850")
    ismcmc("phase2", store, "--name", "compiling", "--set", "phase2.level=1")
    for workers in (1, 2):
        result = ismcmc("phase2", store, "--name", workers, "--workers", workers, "--json").result
        seconds.append(result["seconds"]["phase2"])
    states, tasks = (result["diagnostics"][key] for key in ("accepted_states", "tasks"))
    print(
        f"Phase 2 of configs/gbm.toml, {states} draws in {tasks} tasks: {seconds[0]:.1f} s on one core, "
        f"{seconds[1]:.1f} s on two: {seconds[0] / seconds[1]:.2f}×."
    )


def one_chain() -> None:
    """The whole process, confined to one core and then to two."""
    allowed, rows = sorted(os.sched_getaffinity(0)), []
    for config, settings in ONE_CHAIN.items():
        seconds = []
        for count in (1, 2):
            os.sched_setaffinity(0, allowed[:count])
            seconds.append(run(CONFIGS / config, {"phase1.chains": 1} | settings).seconds)
        rows.append([config, *(f"{value:.1f}" for value in seconds), f"{seconds[0] / seconds[1]:.2f}×"])
    os.sched_setaffinity(0, allowed)
    print_table(["one chain", "one core, s", "two, s", "ratio"], rows)


def main() -> None:
    with temporary_cases(parser(__doc__).parse_args().sp500) as folder:
        growth(folder)
        cores(folder)
    one_chain()


if __name__ == "__main__":
    main()
