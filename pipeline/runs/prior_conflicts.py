"""Whether the prior of the start, of `mu` or of a coefficient shapes the answer.

The posterior alone can hide that: a level that its prior holds near 0 pins the coefficient of a covariate near 1,000,
and then sits well inside that prior. So where one of them lies far out in its prior, or is hardly narrower, the
approximate posterior is found again with those priors loosened, and the two are compared.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, RunError
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.inference.modes import Mode, stored_modes
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.warmup.procedure import WarmUp
from ismcmc.problems.posterior import make_latent
from ismcmc.problems.problem import Problem
from ismcmc.storage.records import Start

_START_KEY = "model.initial_variance"
_LOOSENING = 1000.0  # of a prior's sd


class NormalLaw(NamedTuple):
    mean: float
    sd: float


#: By the name of a parameter, or the index of a state of the start.
Laws = dict[str | int, NormalLaw]


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def _laws(inference: Inference, mode: Mode) -> Laws:
    """From θ at the mode, and at one sd to each side of it along each axis."""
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
    """A prior with two bounds has a warning of its own, and one whose sd is free is meant to shape the answer."""
    model = problem.posterior
    rng = np.random.default_rng(0)
    states, sds = model.latent.start
    priors: Laws = {
        state: NormalLaw(0.0, sd) for state, sd in zip(states.tolist(), sds.tolist(), strict=True) if sd < math.inf
    }
    names = {name for series in model.betas for name in series}
    for name, prior in model.parameters.priors.items():
        is_mu = name == "mu" and problem.config.model.latent not in problem.own
        if (
            (is_mu or name in names)
            and math.isinf(prior.high - prior.low)
            and not (prior.normal and prior.normal.sd_prior)
        ):
            low, middle, high = np.quantile(prior.draw(rng, 4000), [0.16, 0.5, 0.84])
            priors[name] = NormalLaw(float(middle), float(high - low) / 2)
    return priors


def _is_coefficient(name: str | int) -> bool:
    return str(name).startswith("beta_")


def _loosened(problem: Problem, priors: Laws) -> Posterior:
    model = problem.posterior
    given = model.parameters.given | {
        name: f"normal({prior.mean!r}, {_LOOSENING * prior.sd!r})"
        for name, prior in priors.items()
        if isinstance(name, str)
    }
    if not any(isinstance(name, int) for name in priors):
        return model.with_priors(model.latent, given)

    def starting(variance: float | str) -> Posterior:
        return model.with_priors(make_latent(problem.config.overridden({_START_KEY: variance}), problem.own), given)

    diffuse = starting("diffuse")
    return diffuse if diffuse.opening else starting((100 * max(np.abs(model.first_guess()).max(), 10)) ** 2)


def _shift(stated: NormalLaw, loose: NormalLaw) -> float:
    return abs(loose.mean - stated.mean) / (stated.sd or 1e-300)


class _Comparison:
    def __init__(self, problem: Problem, priors: Laws, stated: Laws, warm_up: WarmUp) -> None:
        self.problem = problem
        self.priors = priors
        self.stated = stated
        self.model = _loosened(problem, priors)
        self.loose = _laws(*warm_up.heaviest_mode(inference_for(self.model, problem.config.phase1)))
        self.shifts = {name: _shift(stated[name], self.loose[name]) for name in stated}

    def _reshaped(self, name: str | int, widening: float) -> bool:
        return self.shifts[name] > 1 or self.loose[name].sd > widening * self.stated[name].sd

    def _distance(self, name: str | int) -> float:
        """Of what the data say from the prior, in the sds of their difference."""
        prior = self.priors[name]
        loose = self.loose[name]
        # Where the data tell only a sum of states, each has a huge sd, and the least mean that makes up the sum.
        is_open = isinstance(name, int) and loose.sd > 0.05 * self.model.latent.start.sds.max()
        return abs(loose.mean - prior.mean) / (math.hypot(prior.sd, 0 if is_open else loose.sd) or 1e-300)

    def culprits(self) -> list[str | int]:
        distances = {name: self._distance(name) for name in self.priors}
        moved = max((shift for name, shift in self.shifts.items() if isinstance(name, str)), default=0)
        far = math.sqrt(9 + 2 * math.log(len(distances)))  # among many, one is far by chance
        found = [name for name in distances if distances[name] > far and max(self.shifts[name], moved) > 0.5]
        if not any(map(_is_coefficient, self.priors)):
            pins = any(_is_coefficient(name) and self._reshaped(name, 1.5) for name in self.stated)
            # Nobody chose the default, so it has to be harmless even where the data do not contradict it.
            unchosen = self.problem.config.model.initial_variance is None and bool(self.model.opening)
            for name, prior in self.priors.items():
                binds = distances[name] > 2 or self.loose[name].sd > 0.7 * prior.sd
                if binds and (pins or (unchosen and isinstance(name, int) and self._reshaped(name, 2))):
                    found.append(name)
        return sorted(set(found), key=lambda name: (-distances[name], str(name)))

    def warning(self, culprit: str | int) -> tuple[str, str]:
        """The key to change, and the text."""
        loose = self.loose[culprit]
        states = self.model.latent.states
        reach = float(f"{3 * (abs(loose.mean) + 2 * loose.sd):.1g}")
        if isinstance(culprit, str):
            key = f"parameters.{culprit}"
            name = culprit
            whose = f"The prior of {name}, {self.problem.posterior.parameters.given[name]},"
            mend = f'Set {key} = "normal(0, {reach:g})", unless you mean it to'
        else:
            key = _START_KEY
            name = f"{states[culprit]}[1]" if culprit < len(states) else "a state of the start"
            whose = f"The start's prior, N(0, {self.priors[culprit].sd ** 2:.3g}),"
            mend = f"Set {key} = " + ('"diffuse"' if self.model.opening else f"{reach**2:g}")
        others = [n for n in self.shifts if isinstance(n, str) and n != culprit and self._reshaped(n, 1.5)]
        changes = [f"{name} is about {loose.mean:.3g} ± {loose.sd:.2g}"] + [
            f"{n} about {self.loose[n].mean:.3g} ± {self.loose[n].sd:.2g} in place of {self.stated[n].mean:.3g} ± "
            f"{self.stated[n].sd:.2g}"
            for n in sorted(others, key=lambda n: (not _is_coefficient(n), -self.shifts[n]))[:1]
        ]
        return key, f"{whose} shapes the answer: with a loose one, {', and '.join(changes)}. {mend}."


def prior_conflicts(problem: Problem, inference: Inference, start: Start, warm_up: WarmUp) -> list[str]:
    """A warning for each key to change."""
    if not (priors := _judged_priors(problem)):
        return []
    stated = _laws(inference, stored_modes(start.modes)[0])
    suspects = [n for n, p in priors.items() if abs(stated[n].mean - p.mean) > 2 * p.sd or stated[n].sd >= 0.45 * p.sd]
    intercepts = [name for name in priors if not _is_coefficient(name)]
    coefficients = list(filter(_is_coefficient, suspects))
    trials = [intercepts] * (len(coefficients) < len(suspects)) + [intercepts + coefficients] * bool(coefficients)
    warnings: dict[str, str] = {}
    for names in trials:
        with contextlib.suppress(InputError, RunError):  # the loosened model is not the user's, and may fail
            if start.has_surrogate and names is trials[0]:
                stated = _laws(*warm_up.heaviest_mode(problem.inference))
            comparison = _Comparison(problem, {name: priors[name] for name in names}, stated, warm_up)
            for key, text in map(comparison.warning, comparison.culprits()):
                warnings.setdefault(key, text)
    return list(warnings.values())[:5]
