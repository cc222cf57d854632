"""Each kernel's time for one step beside its floor, and the filters beside bssm's. One core."""

import dataclasses
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from cases import parser, temporary_cases
from measure import CONFIGS, print_table, rscript

import ismcmc
from ismcmc.compiler.decorators import Kernel
from ismcmc.compiler.views import Lanes1, lanes_array
from ismcmc.kernels.estimator import evaluate, sample_paths
from ismcmc.kernels.random.streams import Noise, new_noise, normals, reseed
from ismcmc.kernels.special import exp
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.warmup.procedure import WarmUp
from ismcmc.problems.defaults import resolve

PARTICLES, LEVEL = 3400, 13


def best(action: Callable[[], object], repeats: int = 5) -> float:
    """Nanoseconds."""
    times = []
    for _ in range(repeats + 1):
        before = time.perf_counter_ns()
        action()
        times.append(time.perf_counter_ns() - before)
    return min(times)


def many_normals(noise: Noise, out: Lanes1) -> None:
    reseed(noise, 1)
    for _ in range(10_000):
        for i in range(len(out)):
            out[i] = normals(noise)


def many_exponentials(x: Lanes1) -> None:
    for _ in range(10_000):
        for i in range(len(x)):
            x[i] = exp(-x[i])


class Case:
    """A model's inference, with values of θ from about its posterior."""

    def __init__(self, model: ismcmc.Model) -> None:
        problem = resolve(model._problem)
        self.config = problem.config
        self.rows = len(problem.posterior.data.y)
        located = WarmUp(1).search(problem.inference)
        self.inference = located.inference
        start = located.start
        self.mode = np.array(start.mode)
        z = start.z + np.random.default_rng(1).normal(size=(64, len(start.z))) @ np.array(start.factor).T
        self.theta = constrained(new_scale(self.inference.model.parameters), z)[0]

    def approximation(self) -> float:
        estimator = self.inference.approximation()
        return best(lambda: evaluate(estimator, self.theta)) / len(self.theta) / self.rows

    def weighting(self, particles: int, **settings: object) -> float:
        estimator = self.inference.weighting(dataclasses.replace(self.config.phase2, **settings), max(particles, 1))
        return best(lambda: evaluate(estimator, self.theta, particles)) / len(self.theta) / self.rows

    def one_filter(self, particles: int, traced: bool, **settings: object) -> tuple[float, float]:
        """Nanoseconds for a particle and row, and the megabytes that it takes."""
        before = psutil.Process().memory_info().rss
        estimator = self.inference.weighting(dataclasses.replace(self.config.phase2, **settings), particles)
        if traced:
            nanoseconds = best(lambda: sample_paths(estimator, self.mode, particles, 1, 1))
        else:
            nanoseconds = best(lambda: evaluate(estimator, self.mode[None], particles))
        return nanoseconds / particles / self.rows, (psutil.Process().memory_info().rss - before) / 1e6


def own_gbm(folder: Path) -> ismcmc.Model:
    latent = ismcmc.Diffusion(
        lambda x, drift: drift * x,
        lambda x, volatility: volatility * x,
        1.0,
        reflect=True,
        signal=lambda x: math.log(x),
    )
    priors = ismcmc.Model.from_config(folder / "config.toml")._problem.config.parameters
    return ismcmc.Model(folder / "data.csv", y="y", latent=latent, family="gaussian", parameters=priors)


def measure(cases: Path) -> None:
    draw, exponentiate = (Kernel(f, cache=False, from_python=True) for f in (many_normals, many_exponentials))
    space, noise = lanes_array(64), new_noise()
    normal, exponential = best(lambda: draw(noise, space)) / 5.12e6, best(lambda: exponentiate(space)) / 5.12e6
    print(f"One normal takes {normal:.2f} ns, and one exponential {exponential:.2f} ns.\n")

    rows, loaded = [], {}
    for name in ("sp500_sv", "poisson_trend", "van_drivers"):
        case = loaded[name] = Case(ismcmc.Model.from_config(cases / name / "config.toml"))
        fit = ismcmc.run(
            ismcmc.Model.from_config(cases / name / "config.toml"),
            phase1={"iterations": 2100, "burnin": 2000},
            progress=False,
        )
        particles, twisting = fit.diagnostics["particles"], fit.diagnostics["twisting"]
        laplace, twist = case.approximation(), case.weighting(0, twisting=twisting)
        filtering, accepted = case.weighting(particles, twisting=twisting) - twist, fit.diagnostics["acceptance_rate"]
        total, sources = laplace + accepted * (twist + filtering), 1 if name == "sp500_sv" else 2
        # Newton takes about three passes, and a normal serves an antithetic pair.
        rows.append([name, "Laplace, for one θ", f"{laplace:.0f}", f"{3 * exponential:.1f}", f"{laplace / total:.0%}"])
        floor = (6 if twisting == "fitted" else 3) * exponential
        rows.append(
            [
                name,
                f"twisting ({twisting}), for one θ",
                f"{twist:.0f}",
                f"{floor:.1f}",
                f"{accepted * twist / total:.0%}",
            ]
        )
        step, floor = filtering / particles, sources * normal / 2 + exponential
        rows.append(
            [
                name,
                f"ψ-APF, for one of {particles} particles",
                f"{step:.1f}",
                f"{floor:.1f}",
                f"{accepted * filtering / total:.0%}",
            ]
        )

    volatility, diffusion = loaded["sp500_sv"], Case(ismcmc.Model.from_config(CONFIGS / "gbm.toml"))
    volatility.one_filter(8, True, weighting="bsf")  # loads the code, which is no part of its memory
    traced, megabytes = volatility.one_filter(PARTICLES, True, weighting="bsf")
    bootstrap = volatility.one_filter(PARTICLES, False, weighting="bsf")[0]
    milstein, small = diffusion.one_filter(50, True, level=LEVEL)
    large = diffusion.one_filter(50, True, level=16)[1]
    own = Case(own_gbm(cases / "gbm")).one_filter(50, True, level=LEVEL)[0]
    rows.append(
        [
            "sp500_sv",
            f"bootstrap, for one of {PARTICLES:,} particles",
            f"{bootstrap:.1f}",
            f"{normal + 2 * exponential:.1f}",
            "-",
        ]
    )
    rows.append(["gbm", "Milstein, for one of 50 particles", f"{milstein / 2**LEVEL:.1f}", f"{normal:.1f}", "-"])
    print_table(["case", "kernel", "ns a step", "floor", "share of the kernels' time"], rows)
    print(f"The bootstrap filter with its trajectory: {traced:.1f} ns, {megabytes:.0f} MB.")
    print(f"A diffusion's filter: {small:.1f} MB at level {LEVEL}, {large:.1f} MB at level 16.")
    print(f"A user's own GBM takes {own / milstein:.2f} times as long as the built-in one.")
    if shutil.which("Rscript"):
        output = rscript(
            "filters.R", cases / "sp500_sv" / "data.csv", PARTICLES, cases / "gbm" / "data.csv", LEVEL
        ).output
        theirs = [
            1e9 * float(word) / steps
            for word, steps in zip(output.split(), (PARTICLES * volatility.rows, 50 * diffusion.rows), strict=True)
        ]
        print(
            f"bssm's bootstrap filter: {theirs[0]:.0f} ns, {theirs[0] / bootstrap:.0f}× ours, "
            f"{theirs[0] / traced:.0f}× ours with the trajectory."
        )
        print(f"bssm's Milstein step: {theirs[1] / 2**LEVEL:.0f} ns, {theirs[1] / milstein:.0f}× ours.")


if __name__ == "__main__":
    with temporary_cases(parser(__doc__).parse_args().sp500) as folder:
        measure(folder)
