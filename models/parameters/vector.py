"""The vector θ: which parameters are free, their priors, and the values of the rest."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.models.parameters.priors import Prior, parse_prior, unconstrained


class Domain(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    example: str = "normal(0, 10)"
    may_be_low: bool = False


REAL = Domain()
SD = Domain(0, math.inf, "halfnormal(1)", may_be_low=True)
POSITIVE = Domain(0, math.inf, "gamma(2, 0.1)")
RATE = Domain(0, math.inf, "halfnormal(1)")
SHARE = Domain(0, 1, "uniform(0, 1)", may_be_low=True)
CORRELATION = Domain(-1, 1, "uniform(-1, 1)")


class Parameters:
    """θ lists the free parameters first, in the config's order; then the fixed, and the `integrated`."""

    def __init__(
        self, given: Mapping[str, str | float], domains: Mapping[str, Domain], integrated: Collection[str] = ()
    ) -> None:
        self.given = dict(given)
        self.domains = dict(domains)
        for name, domain in domains.items():
            if name not in given:
                raise InputError(
                    f'parameters.{name} is missing. Give a prior, such as {name} = "{domain.example}", '
                    "or a number that fixes it."
                )
        self.priors: dict[str, Prior] = {}
        self.fixed: dict[str, float] = {}
        for name, value in given.items():
            low, high, example, may_be_low = domains[name]
            if isinstance(value, str):
                prior = self.priors[name] = parse_prior(value, f"parameters.{name}", given)
                if prior.low < low or prior.high > high:
                    raise InputError(
                        f'parameters.{name} = "{value}" allows values outside ({low:g}, {high:g}). '
                        f'Use a prior within that range, such as "{example}".'
                    )
            elif low < value < high or (value == low and may_be_low):
                self.fixed[name] = float(value)
            else:
                ends = f"{'[' if may_be_low else '('}{low:g}, {high:g})"
                raise InputError(f"parameters.{name} = {value} is outside {ends}. Give a value within that range.")
        self.integrated = {name: self.priors.pop(name) for name in integrated}
        self.free = list(self.priors)
        self.names = [*self.free, *self.fixed, *self.integrated]

    def __reduce__(self) -> tuple:
        return Parameters, (self.given, self.domains, list(self.integrated))

    def index(self, names: Iterable[str]) -> np.ndarray:
        positions = {name: position for position, name in enumerate(self.names)}
        return np.array([positions[name] for name in names], np.int64)

    def complete(self, free: np.ndarray, integrated: np.ndarray | None = None) -> np.ndarray:
        """θ from its parts, along the last axis."""
        fixed = np.broadcast_to(list(self.fixed.values()), (*free.shape[:-1], len(self.fixed)))
        blank = np.zeros((*free.shape[:-1], len(self.integrated)))
        return np.concatenate([free, fixed, blank if integrated is None else integrated], axis=-1)

    @property
    def blank(self) -> np.ndarray:
        """θ with its fixed values, and room for the free ones."""
        return self.complete(np.zeros(len(self.free)))

    @property
    def is_bounded(self) -> np.ndarray:
        """For each free parameter, whether its prior has a bound, so that its z is a log or a logit."""
        return np.array([np.isfinite([prior.low, prior.high]).any() for prior in self.priors.values()], bool)

    @functools.cached_property
    def trial(self) -> dict[str, float]:
        return self.named(self.trial_values()[0])

    def named(self, free: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.complete(free).tolist(), strict=True))

    def describe(self, free: np.ndarray) -> str:
        return ", ".join(f"{name} = {float(value)!r}" for name, value in zip(self.free, free, strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Free parameters from the prior: (count, free)."""
        draws = {name: prior.draw(rng, count) for name, prior in self.priors.items()}
        for name, prior in self.priors.items():
            if prior.normal and isinstance(prior.normal.sd, str):
                draws[name] = prior.normal.mean + draws[prior.normal.sd] * rng.standard_normal(count)
        return np.array(list(draws.values())).reshape(len(self.free), count).T.copy()

    def unconstrained(self, free: np.ndarray) -> np.ndarray:
        return unconstrained(self.priors.values(), free)

    def trial_values(self, count: int = 1) -> np.ndarray:
        """Moderate values of the free parameters, for trying a model's functions: (count, free)."""
        rng = np.random.default_rng(0)
        columns = []
        for prior in self.priors.values():
            draws = prior.draw(rng, 101)
            near_one = np.clip(rng.uniform(0.1, 0.9, count), *np.quantile(draws, [0.02, 0.98]))
            vague = prior.low <= 0 and prior.high >= 1 and np.ptp(draws) > 100
            columns.append(rng.uniform(0.1, 0.9, count) if vague else near_one)
        return np.array(columns).reshape(len(self.free), count).T.copy()
