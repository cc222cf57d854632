"""Whether the prior of the start (the latent state at the first row), of `mu` or of a coefficient shapes the answer.

The posterior alone can hide that. If a prior holds the level near 0, the coefficient of a covariate near 1,000 takes
over the level's part, and the level then sits well inside its prior. So where one of these quantities lies far out in
its prior, or its posterior is hardly narrower, we find the approximate posterior again with those priors loosened, and
compare the two. Every law here is summarised by a mean and an sd.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, RunError
from ismcmc.inference.interfaces import PathSimulator
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.inference.modes import Mode, stored_modes
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.warmup.procedure import WarmUp
from ismcmc.problems.posterior import make_latent
from ismcmc.problems.problem import Problem
from ismcmc.storage.records import Start

_START_KEY = "model.initial_variance"
_LOOSENING = 1000.0  # the factor on a prior's sd that makes it all but flat


class NormalLaw(NamedTuple):
    """A prior or a marginal posterior, as a normal law."""

    mean: float
    sd: float


#: By the name of a parameter, or the index of a state of the start.
Laws = dict[str | int, NormalLaw]


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def _laws(inference: PathSimulator, mode: Mode) -> Laws:
    """The approximate marginal posteriors of the parameters, the start and the integrated coefficients.

    The means are those at the mode. The variance due to θ comes from central differences, one sd to each side of the
    mode along each axis. The start and the coefficients add their variance given θ.
    """
    model = inference.model
    size = len(mode.z)
    steps = np.vstack([np.zeros(size), mode.factor.T, -mode.factor.T])
    theta = constrained(new_scale(model.parameters), mode.z + steps)[0]
    means, variances = inference.start_law(theta)
    values = np.hstack([theta, means])
    spread = (((values[1 : size + 1] - values[size + 1 :]) / 2) ** 2).sum(axis=0)
    sds = np.sqrt(spread + np.append(np.zeros(size), variances[0]))
    names = [*model.parameters.free, *model.latent.start.states.tolist(), *model.parameters.integrated]
    return dict(zip(names, map(NormalLaw, values[0].tolist(), sds.tolist()), strict=True))


def _judged_priors(problem: Problem) -> Laws:
    """The priors to check: those of the start that are not diffuse, of a built-in `mu`, and of the coefficients.

    A prior with two bounds is left out because it has a warning of its own, and one whose sd is a free parameter
    because it is meant to shape the answer.
    """
    model = problem.posterior
    rng = np.random.default_rng(0)
    states, sds = model.latent.start
    priors: Laws = {
        state: NormalLaw(0.0, sd) for state, sd in zip(states.tolist(), sds.tolist(), strict=True) if sd < math.inf
    }
    names = {name for series in model.betas for name in series}
    for name, prior in model.parameters.priors.items():
        is_mu = name == "mu" and problem.config.model.latent not in problem.own
        if not (is_mu or name in names) or not math.isinf(prior.high - prior.low):
            continue
        if prior.normal and prior.normal.sd_prior:
            continue
        # These quantiles of a normal law are its mean, and one sd to each side.
        low, middle, high = np.quantile(prior.draw(rng, 4000), [0.16, 0.5, 0.84])
        priors[name] = NormalLaw(float(middle), float(high - low) / 2)
    return priors


def _is_coefficient(name: str | int) -> bool:
    return str(name).startswith("beta_")


def _loosened(problem: Problem, priors: Laws) -> Posterior:
    """The model with these priors made very wide. The start becomes diffuse, unless the posterior is then improper."""
    model = problem.posterior
    given = model.parameters.given | {
        name: f"normal({prior.mean!r}, {_LOOSENING * prior.sd!r})"
        for name, prior in priors.items()
        if isinstance(name, str)
    }
    if not any(isinstance(name, int) for name in priors):
        return model.with_priors(model.latent, given)

    def with_initial_variance(variance: float | str) -> Posterior:
        return model.with_priors(make_latent(problem.config.overridden({_START_KEY: variance}), problem.own), given)

    diffuse = with_initial_variance("diffuse")
    if diffuse.diffuse_rows:
        return diffuse
    wide_sd = 100 * max(np.abs(model.first_guess()).max(), 10)
    return with_initial_variance(wide_sd**2)


def _shift(stated: NormalLaw, loose: NormalLaw) -> float:
    """How far loosening moves the mean, in sds of the posterior under the stated priors."""
    return abs(loose.mean - stated.mean) / (stated.sd or 1e-300)


class _Comparison:
    """The posterior under the `stated` priors beside the `loose` one, for which these `priors` are loosened."""

    def __init__(self, problem: Problem, priors: Laws, stated: Laws, warm_up: WarmUp) -> None:
        self.problem = problem
        self.priors = priors
        self.stated = stated
        self.model = _loosened(problem, priors)
        self.loose = _laws(*warm_up.heaviest_mode(inference_for(self.model, problem.config.phase1)))
        self.shifts = {name: _shift(stated[name], self.loose[name]) for name in stated}

    def _reshaped(self, name: str | int, widening: float) -> bool:
        """Whether loosening moves the posterior by over one sd, or widens it by more than this factor."""
        return self.shifts[name] > 1 or self.loose[name].sd > widening * self.stated[name].sd

    def _distance(self, name: str | int) -> float:
        """The distance between the loose posterior and the prior, in sds of their difference."""
        prior = self.priors[name]
        loose = self.loose[name]
        # Where the data identify only a sum of latent states, each has a huge sd, which would hide any conflict.
        is_unidentified = isinstance(name, int) and loose.sd > 0.05 * self.model.latent.start.sds.max()
        return abs(loose.mean - prior.mean) / (math.hypot(prior.sd, 0 if is_unidentified else loose.sd) or 1e-300)

    def culprits(self) -> list[str | int]:
        """The quantities whose priors shape the answer, the furthest from its prior first."""
        distances = {name: self._distance(name) for name in self.priors}
        largest_shift = max((shift for name, shift in self.shifts.items() if isinstance(name, str)), default=0)
        far = math.sqrt(9 + 2 * math.log(len(distances)))  # 3 sds for one prior; more for many, as one is far by chance
        found = [name for name in distances if distances[name] > far and max(self.shifts[name], largest_shift) > 0.5]
        if not any(map(_is_coefficient, self.priors)):
            constrains_coefficient = any(_is_coefficient(name) and self._reshaped(name, 1.5) for name in self.stated)
            # Nobody chose the default, so it has to be harmless even where the data do not contradict it.
            is_default_start = self.problem.config.model.initial_variance is None and bool(self.model.diffuse_rows)
            for name, prior in self.priors.items():
                binds = distances[name] > 2 or self.loose[name].sd > 0.7 * prior.sd
                default_matters = is_default_start and isinstance(name, int) and self._reshaped(name, 2)
                if binds and (constrains_coefficient or default_matters):
                    found.append(name)
        return sorted(set(found), key=lambda name: (-distances[name], str(name)))

    def warning(self, culprit: str | int) -> tuple[str, str]:
        """The config's key to change, and the text of the warning."""
        loose = self.loose[culprit]
        states = self.model.latent.states
        suggested_sd = float(f"{3 * (abs(loose.mean) + 2 * loose.sd):.1g}")
        if isinstance(culprit, str):
            key = f"parameters.{culprit}"
            name = culprit
            whose = f"The prior of {name}, {self.problem.posterior.parameters.given[name]},"
            remedy = f'Set {key} = "normal(0, {suggested_sd:g})", unless you mean it to'
        else:
            key = _START_KEY
            name = f"{states[culprit]}[1]" if culprit < len(states) else "a state of the start"
            whose = f"The start's prior, N(0, {self.priors[culprit].sd ** 2:.3g}),"
            remedy = f"Set {key} = " + ('"diffuse"' if self.model.diffuse_rows else f"{suggested_sd**2:g}")
        changes = [f"{name} is about {loose.mean:.3g} ± {loose.sd:.2g}"]
        others = [
            other for other in self.shifts if isinstance(other, str) and other != culprit and self._reshaped(other, 1.5)
        ]
        if others:  # one is named: a coefficient if possible, and the one that moves most
            other = sorted(others, key=lambda other: (not _is_coefficient(other), -self.shifts[other]))[0]
            after = self.loose[other]
            before = self.stated[other]
            changes.append(
                f"{other} about {after.mean:.3g} ± {after.sd:.2g} in place of {before.mean:.3g} ± {before.sd:.2g}"
            )
        return key, f"{whose} shapes the answer: with a loose one, {', and '.join(changes)}. {remedy}."


def prior_conflicts(problem: Problem, inference: PathSimulator, start: Start, warm_up: WarmUp) -> list[str]:
    """A warning for each key of the config whose prior shapes the answer, and at most five."""
    if not (priors := _judged_priors(problem)):
        return []
    stated = _laws(inference, stored_modes(start.modes)[0])
    suspects = [
        name
        for name, prior in priors.items()
        if abs(stated[name].mean - prior.mean) > 2 * prior.sd or stated[name].sd >= 0.45 * prior.sd
    ]
    intercepts = [name for name in priors if not _is_coefficient(name)]
    coefficients = list(filter(_is_coefficient, suspects))
    trials = []  # the sets of priors to loosen together
    if len(coefficients) < len(suspects):
        trials.append(intercepts)
    if coefficients:
        trials.append(intercepts + coefficients)
    warnings: dict[str, str] = {}
    for names in trials:
        with contextlib.suppress(InputError, RunError):  # the loosened model is not the user's, and may fail
            if start.has_surrogate and names is trials[0]:
                # The loosened model has no surrogate, so it is compared with a posterior that has none.
                stated = _laws(*warm_up.heaviest_mode(problem.inference))
            comparison = _Comparison(problem, {name: priors[name] for name in names}, stated, warm_up)
            for key, text in map(comparison.warning, comparison.culprits()):
                warnings.setdefault(key, text)
    return list(warnings.values())[:5]
