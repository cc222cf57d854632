"""Whether `check` and `impact` keep their word on simulated counts, and what `check` and `--start-from` save."""

import argparse
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CONFIGS, as_options, print_table
from measure import ismcmc as timed_ismcmc
from scipy import stats

import ismcmc

ALONE = {"compute": ismcmc.Compute(workers=1), "progress": False}
LEVEL = {"sd_level": "halfnormal(0.1)"}
SEASON = {"sd_seasonal": "halfnormal(0.02)"}
EXACT = "season, drawn from the priors"
#: What the data have, and what the model has.
TRIALS = {
    "Poisson, true": ({}, {}),
    "season, true": ({"season": 0.4}, {"period": 12}),
    "negative binomial, true": ({"dispersion": 5}, {"family": "negative_binomial"}),
    "Poisson fit, overdispersed": ({"dispersion": 5}, {}),
    "season missed": ({"season": 0.4}, {}),
}
RICHER = {
    "components.noise.kind": "ar1",
    "parameters.rho_noise": "beta(2, 2)",
    "parameters.sigma_noise": "halfnormal(0.02)",
}
RICHEST = {"parameters.sd_slope": "halfnormal(0.0001)", "parameters.sd_year": "halfnormal(0.001)"}
#: The config, its overrides, and the rows that the earlier run lacks.
GROWING = {
    "births, with an ar1 part, a slope and a moving year": ("births.toml", RICHER | RICHEST, 7),
    "births, with an ar1 part": ("births.toml", RICHER, 7),
    "births": ("births.toml", {}, 7),
    "flu": ("own/flu.toml", {}, 1),
    "van_drivers": ("van_drivers.toml", {}, 1),
}


def signal(rng: np.random.Generator, rows: int, season: float = 0) -> np.ndarray:
    level = 3 + np.cumsum(abs(rng.normal(0, 0.05)) * rng.standard_normal(rows))
    return level + season * np.sin(2 * np.pi * (np.arange(rows) / 12 + rng.random()))


def counts(rng: np.random.Generator, rows: int, season: float = 0, dispersion: float = 0) -> np.ndarray:
    return rng.poisson(
        np.exp(signal(rng, rows, season)) * (rng.gamma(dispersion, 1 / dispersion, rows) if dispersion else 1)
    )


def level_model(y: np.ndarray, family: str = "poisson", **options: int) -> ismcmc.Model:
    priors = LEVEL | SEASON if options else LEVEL
    priors = priors | {"dispersion": "lognormal(2, 1)"} if family != "poisson" else priors
    return ismcmc.Model(y, latent="structural", family=family, parameters=priors, **options)


def from_the_priors(rng: np.random.Generator, rows: int) -> ismcmc.Model:
    """Only here are the PIT values exactly uniform: elsewhere the priors are wider than what makes the data."""
    level = rng.normal() + np.append(0, np.cumsum(abs(rng.normal(0, 0.1)) * rng.standard_normal(rows - 1)))
    season, sd = list(rng.normal(0, 0.2, 11)), abs(rng.normal(0, 0.02))
    while len(season) < rows + 10:
        season.append(rng.normal(-sum(season[-11:]), sd))
    table = {"y": rng.poisson(20 * np.exp(level + season[10:])), "u": np.full(rows, 20)}
    options = {"period": 12, "initial_variance": [1] + [0.04] * 11, "exposure": "u", "family": "poisson"}
    return ismcmc.Model(table, y="y", latent="structural", parameters=LEVEL | SEASON, **options)


def checked(trial: str, seed: int) -> tuple[list[float], set[str]]:
    rng, (data, options) = np.random.default_rng(seed), TRIALS.get(trial, ({}, {}))
    model = from_the_priors(rng, 120) if trial == EXACT else level_model(counts(rng, 120, **data), **options)
    fit = ismcmc.run(model, seed=seed, **ALONE)
    found = ismcmc.check(fit, seed=seed, **ALONE).summary()
    return [row["series"]["y"]["pit"] for row in found["rows"]], {item["kind"] for item in found["objections"]}


def verdicts(seeds: range, trials: tuple[str, ...] = (EXACT, *TRIALS)) -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for trial in trials:
            pits, kinds = zip(*pool.map(checked, [trial] * len(seeds), seeds), strict=True)
            pits, tally = np.concatenate(pits), Counter(kind for found in kinds for kind in found)
            shares = [f"{np.mean(np.abs(pits - 0.5) < half):.1%}" for half in (0.25, 0.475)]
            uniform, objects = f"{stats.kstest(pits, 'uniform').pvalue:.2g}", f"{np.mean(list(map(bool, kinds))):.1%}"
            rows.append([trial, *shares, uniform, objects, ", ".join(f"{k} {n}" for k, n in tally.most_common())])
    print_table(["model", "in 50%", "in 95%", "p, uniform PIT", "objects", "objections"], rows)


def holds(estimate: dict, truth: float) -> bool:
    """A ratio to a sum that may be 0 has no upper end."""
    low, high = np.nan_to_num(np.array([estimate["q2.5"], estimate["q97.5"]], float), nan=np.inf)
    return bool(low <= truth <= high)


def covered(rise: float, seed: int) -> list[bool]:
    """Whether the intervals of the total and of the relative effect hold them, and whether 0 is ruled out."""
    rng = np.random.default_rng(seed)
    control = np.cumsum(0.1 * rng.standard_normal(120))
    mean = np.exp(signal(rng, 120) + rng.normal(0, 0.7) * control)
    without, added = rng.poisson(mean), rng.poisson(rise * mean) * (np.arange(120) >= 100)
    table, priors = {"y": without + added, "control": control}, LEVEL | {"beta": "normal(0, 1)"}
    model = ismcmc.Model(table, y="y", covariates="control", latent="structural", family="poisson", parameters=priors)
    effect = ismcmc.impact(model, start=101, seed=seed, **ALONE).summary()["effect"]
    truths = [("total", added.sum()), ("relative", added.sum() / (without[100:].sum() or 1e-300)), ("total", 0)]
    total, relative, null = (holds(effect[kind], truth) for kind, truth in truths)
    return [total, relative, not null]


def effects(seeds: range) -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for number, rise in enumerate((0.0, 0.4)):
            own = [seed + number * len(seeds) for seed in seeds]
            shares = np.mean(list(pool.map(covered, [rise] * len(own), own)), axis=0)
            rows.append([f"{rise:.0%}", *(f"{share:.1%}" for share in shares)])
    print_table(["true rise", "total covered", "relative covered", "effect found"], rows)


def refitting(seeds: range) -> None:
    """Both in one process that has compiled everything, on all its cores."""
    y, first = counts(np.random.default_rng(seeds[0]), 50).astype(float), 10
    ismcmc.check(ismcmc.run(level_model(y[:20]), progress=False), progress=False)
    fit, began = ismcmc.run(level_model(y), progress=False), time.perf_counter()
    found, seconds = ismcmc.check(fit, start=first + 1, progress=False).summary(), time.perf_counter() - began
    began = time.perf_counter()
    fits = [
        ismcmc.run(level_model(y[:rows]), seed=rows, progress=False).diagnostics for rows in range(first, len(y) + 1)
    ]
    slow = time.perf_counter() - began
    logs, errors = (
        np.array([d[key] for d in fits]) for key in ("log_marginal_likelihood", "log_marginal_likelihood_se")
    )
    scores, own = (np.array([row[key] for row in found["rows"]]) for key in ("log_score", "log_score_se"))
    z = (scores - np.diff(logs)) / np.sqrt(own**2 + errors[1:] ** 2 + errors[:-1] ** 2)
    rows = [
        ["check", f"{found['log_score']:.3f} ± {found['log_score_se']:.3f}", f"{seconds:.2f}"],
        ["a run for each row", f"{logs[-1] - logs[0]:.3f} ± {np.hypot(errors[0], errors[-1]):.3f}", f"{slow:.2f}"],
    ]
    print_table(["", "log score", "seconds"], rows)
    print(f"{slow / seconds:.1f} times faster. The rows' z has sd {z.std():.2f}, and reaches {abs(z).max():.1f}.\n")


def growing(seeds: range) -> None:
    """Whole processes. The latest value of the earlier table is revised too."""
    rows = []
    for name, (config, settings, added) in GROWING.items():
        with tempfile.TemporaryDirectory() as folder:
            path = CONFIGS / config
            table, earlier = pd.read_csv(path.with_suffix(".csv"), comment="#")[:-added], Path(folder) / "earlier"
            table.iloc[-1, 1] += 1
            table.to_csv(shorter := Path(folder) / "shorter.csv", index=False)
            command = ["run", path, "--json", "-q", *as_options(settings)]
            timed_ismcmc(*command, f"--store={earlier}", f"--set=data.path={shorter}")
            fresh = timed_ismcmc(*command, f"--store={folder}/fresh")
            warm = timed_ismcmc(*command, f"--store={folder}/warm", f"--start-from={earlier}")
        ours, theirs = warm.result["estimates"], fresh.result["estimates"]
        gaps = [
            (ours[q]["mean"] - row["mean"]) / (np.hypot(ours[q]["mcse"], row["mcse"]) or 1) for q, row in theirs.items()
        ]
        times = [f"{fresh.seconds:.1f}", f"{warm.seconds:.1f}", f"{warm.seconds / fresh.seconds:.2f}"]
        rows.append(
            [
                name,
                *times,
                f"{np.abs(gaps).max():.1f}",
                "yes" if "It started from" in str(warm.result["notes"]) else "no",
            ]
        )
    print_table(["model", "fresh, s", "from the earlier store, s", "ratio", "largest z", "reused"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refitting, growing, effects, verdicts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of: {', '.join(parts)}")
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="the data sets for each row")
    given = parser.parse_args()
    for part in given.parts:
        parts[part](range(given.first, given.first + given.count))
