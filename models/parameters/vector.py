"""The vector θ: which parameters are free, their priors, and the values of the rest."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.models.parameters.priors import Prior, parse_prior, unconstrained


class Domain(NamedTuple):
    """The open interval of values that a parameter can take. Its prior must lie within it."""

    low: float = -math.inf
    high: float = math.inf
    example: str = "normal(0, 10)"  # a prior within the range, which error messages suggest
    may_be_low: bool = False  # whether the parameter may be fixed at `low` itself, as an sd may at 0


# The usual ranges. SD, POSITIVE and RATE differ only in the prior that they suggest, and in whether 0 is allowed.
REAL = Domain()
SD = Domain(0, math.inf, "halfnormal(1)", may_be_low=True)
POSITIVE = Domain(0, math.inf, "gamma(2, 0.1)")
RATE = Domain(0, math.inf, "halfnormal(1)")
SHARE = Domain(0, 1, "uniform(0, 1)", may_be_low=True)
CORRELATION = Domain(-1, 1, "uniform(-1, 1)")


def _checked_prior(name: str, text: str, domain: Domain, given: Mapping[str, str | float]) -> Prior:
    prior = parse_prior(text, f"parameters.{name}", given)
    if prior.low < domain.low or prior.high > domain.high:
        raise InputError(
            f'parameters.{name} = "{text}" allows values outside ({domain.low:g}, {domain.high:g}). '
            f'Use a prior within that range, such as "{domain.example}".'
        )
    return prior


def _checked_value(name: str, value: float, domain: Domain) -> float:
    if domain.low < value < domain.high or (value == domain.low and domain.may_be_low):
        return float(value)
    bracket = "[" if domain.may_be_low else "("
    interval = f"{bracket}{domain.low:g}, {domain.high:g})"
    raise InputError(f"parameters.{name} = {value} is outside {interval}. Give a value within that range.")


class Parameters:
    """The layout of θ, with the prior or the fixed value of each parameter.

    θ lists the `free` parameters first, in the config's order; then the `fixed`; and then the `integrated`, which are
    coefficients that the likelihood integrates out. `names` has all three, and `priors` those of the free alone.
    `given` has the text of a prior, or a fixed value, by name.
    """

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
            if isinstance(value, str):
                self.priors[name] = _checked_prior(name, value, domains[name], given)
            else:
                self.fixed[name] = _checked_value(name, value, domains[name])
        self.integrated = {name: self.priors.pop(name) for name in integrated}
        self.free = list(self.priors)
        self.names = [*self.free, *self.fixed, *self.integrated]

    def __reduce__(self) -> tuple:
        """Pickle the text of the priors, because a parsed prior holds closures and a compiled kernel."""
        return Parameters, (self.given, self.domains, list(self.integrated))

    def index(self, names: Iterable[str]) -> np.ndarray:
        """(name,): the position in θ of each of these parameters."""
        positions = {name: position for position, name in enumerate(self.names)}
        return np.array([positions[name] for name in names], np.int64)

    def complete(self, free: np.ndarray, integrated: np.ndarray | None = None) -> np.ndarray:
        """(…, parameter): θ, from the free values, (…, free), and the integrated ones, which are 0 by default."""
        fixed = np.broadcast_to(list(self.fixed.values()), (*free.shape[:-1], len(self.fixed)))
        blank = np.zeros((*free.shape[:-1], len(self.integrated)))
        return np.concatenate([free, fixed, blank if integrated is None else integrated], axis=-1)

    @property
    def blank(self) -> np.ndarray:
        """(parameter,): θ with its fixed values, and 0 for the rest."""
        return self.complete(np.zeros(len(self.free)))

    @property
    def is_bounded(self) -> np.ndarray:
        """(free,): whether each prior has a finite bound, so that the parameter's z is a log or a logit."""
        return np.array([np.isfinite([prior.low, prior.high]).any() for prior in self.priors.values()], bool)

    @functools.cached_property
    def trial(self) -> dict[str, float]:
        """One moderate value of every parameter, by name, at which to try a model's functions."""
        return self.named(self.trial_values()[0])

    def named(self, free: np.ndarray) -> dict[str, float]:
        """Return all of θ by name, from the free values, (free,)."""
        return dict(zip(self.names, self.complete(free).tolist(), strict=True))

    def describe(self, free: np.ndarray) -> str:
        """Return the free values, (free,), as text for a message, such as "mu = 0.1, rho = 0.9"."""
        return ", ".join(f"{name} = {float(value)!r}" for name, value in zip(self.free, free, strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, free): draws of the free parameters from their joint prior."""
        draws = {name: prior.draw(rng, count) for name, prior in self.priors.items()}
        # A parameter whose prior sd is another parameter is drawn again, given the draws of that sd.
        for name, prior in self.priors.items():
            if prior.normal and isinstance(prior.normal.sd, str):
                draws[name] = prior.normal.mean + draws[prior.normal.sd] * rng.standard_normal(count)
        return np.array(list(draws.values())).reshape(len(self.free), count).T.copy()

    def unconstrained(self, free: np.ndarray) -> np.ndarray:
        """(…, free): z, the free parameters on the unconstrained scale where the chains move."""
        return unconstrained(self.priors.values(), free)

    def trial_values(self, count: int = 1) -> np.ndarray:
        """(count, free): moderate values of the free parameters, at which to try a model's functions.

        A draw from a vague prior could overflow. So each value is uniform on (0.1, 0.9), and is then clipped to the
        central 96% of its prior, unless that prior is vague and covers (0, 1). The figures are round ones, and the seed
        is fixed, so that every call gives the same values.
        """
        rng = np.random.default_rng(0)
        columns = []
        for prior in self.priors.values():
            draws = prior.draw(rng, 101)
            within_prior = np.clip(rng.uniform(0.1, 0.9, count), *np.quantile(draws, [0.02, 0.98]))
            is_vague = prior.low <= 0 and prior.high >= 1 and np.ptp(draws) > 100
            columns.append(rng.uniform(0.1, 0.9, count) if is_vague else within_prior)
        return np.array(columns).reshape(len(self.free), count).T.copy()
