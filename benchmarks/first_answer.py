"""The time to a default answer: the very first run, a later one and a refit, beside NumPyro and an earlier release.

The runs take turns, seed by seed, so that all meet the same machine. Each figure is the median over the seeds.
"""

import json
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from cases import parser, temporary_cases
from measure import CONFIGS, HERE, Process, ismcmc, largest_gap, least_ess, least_rate, print_table, run, timed

EXAMPLE = CONFIGS / "van_drivers.toml"
NUTS, WAYS = HERE / "peers" / "nuts_examples.py", ("sequential", "parallel")
REFITS = """
import sys, time, ismcmc
model, seconds = ismcmc.Model.from_config(sys.argv[1]), []
for seed in range(int(sys.argv[2]), int(sys.argv[2]) + 4):
    before = time.perf_counter()
    ismcmc.run(model, seed=seed, progress=False).estimates
    seconds.append(time.perf_counter() - before)
print(seconds[1:])
"""


def refits(python: str, seed: int) -> list[float]:
    return json.loads(timed(python, "-P", "-c", REFITS, EXAMPLE, 4 * seed).output)


def first_run(seed: int) -> Process:
    with tempfile.TemporaryDirectory() as cache:
        return run(EXAMPLE, {"seed": seed}, ISMCMC_CACHE_DIR=cache)


def spread(values: list[float], digits: int) -> str:
    return f"{median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def cells(runs: list[Process]) -> list[str]:
    seconds, counts, rates = ([figure(p) for p in runs] for figure in (lambda p: p.seconds, least_ess, least_rate))
    return [spread(seconds, 2), f"{median(counts):,.0f}", spread(rates, 0)]


def compare(cases: Path, numpyro: str | None, release: str | None, seeds: range) -> None:
    runs, again = defaultdict(list), defaultdict(list)
    names, pythons = ("van_drivers", "sp500_sv"), {"this version": sys.executable, "the release": release}
    for name in names:
        run(cases / name / "config.toml", {})  # compiles
    for seed in seeds:
        runs["first"].append(first_run(seed))
        for name in names:
            runs[name].append(run(cases / name / "config.toml", {"seed": seed}))
            for way in WAYS if numpyro else ():
                runs[name, way].append(timed(numpyro, NUTS, name, cases / name / "data.csv", seed, way))
        for label, python in pythons.items():
            again[label] += refits(python, seed) if python else []

    rows = []
    for name in names:
        rows.append([name, "ismcmc", *cells(ours := runs[name]), "", ""])
        for way in WAYS if numpyro else ():
            ratio = median(map(least_rate, ours)) / median(map(least_rate, theirs := runs[name, way]))
            gap = max(map(largest_gap, ours, theirs))
            rows.append([name, f"NumPyro, {way}", *cells(theirs), f"{ratio:.1f}×", f"{gap:.1f}"])
    print_table(["case", "package", "seconds", "least ESS", "draws a second", "our lead", "largest z"], rows)
    rows = [["`ismcmc --help`", spread([ismcmc("--help").seconds for _ in seeds], 2)]]
    rows.append(["the example's very first run", spread([process.seconds for process in runs["first"]], 2)])
    rows += [[f"a refit in Python, {label}", spread(seconds, 2)] for label, seconds in again.items() if seconds]
    print_table(["what", "seconds"], rows)
    if release:
        print(
            f"A refit is {median(again['the release']) / median(again['this version']):.1f}× faster than the release's."
        )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--numpyro", metavar="PYTHON", help="a Python that has NumPyro")
    options.add_argument("--release", metavar="PYTHON", help="a Python that has an earlier ismcmc")
    options.add_argument("--seeds", type=int, default=5)
    given = options.parse_args()
    with temporary_cases(given.sp500) as cases:
        compare(cases, given.numpyro, given.release, range(1, given.seeds + 1))


if __name__ == "__main__":
    main()
