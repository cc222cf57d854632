"""A latent, its families, the data and the priors, checked against one another."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.compiler.views import lanes_array
from ismcmc.kernels.observations import Observations
from ismcmc.models.data import Data
from ismcmc.models.families.base import Family
from ismcmc.models.families.catalogue import FAMILIES
from ismcmc.models.latents.autoregressions import Ar1
from ismcmc.models.latents.base import Latent
from ismcmc.models.latents.initial_law import pinning_rows
from ismcmc.models.parameters.coefficients import integrable, with_own_priors
from ismcmc.models.parameters.priors import sd_name
from ismcmc.models.parameters.vector import REAL, SD, Domain, Parameters

_COMPILED = ("compiled", "latent_size")
_ROUNDING = 2.0**-40


class Posterior:
    """With several series, a family's parameter or a β is shared, unless NAME_SERIES is given."""

    travels_once = True  # to a worker, which then keeps its compiled code from one job to the next

    def __init__(self, latent: Latent, families: list[Family], data: Data, given: Mapping[str, str | float]) -> None:
        self.latent = latent
        self.families = families
        self.data = data
        for name in latent.preset.keys() & given.keys():
            raise InputError(f"parameters.{name} belongs in the model's table: write model.{name}.")
        domains = dict(latent.domains)

        def resolve(name: str, series: str, domain: Domain) -> str:
            name = f"{name}_{series}" if len(data.series) > 1 and f"{name}_{series}" in given else name
            if domains.get(name, REAL) == REAL:
                domains[name] = domain
            return name

        for name in latent.generated & {name for family in families for name in family.domains}:
            raise InputError(f"A component and the family both have a parameter called {name!r}. Rename the component.")
        self.family_parameters = [
            {name: resolve(name, series, domain) for name, domain in family.domains.items()}
            for series, family in zip(data.series, families, strict=False)
        ]
        self._taken, self._derived = set(domains), dict[Any, Any]()  # variants and records, of this very object
        given = {"mean": 0.0} | dict(given) if data.mean_covariates and "mean" in domains else given
        given = with_own_priors(given, data, self._taken)
        self.betas, self.mean_betas = (
            [[resolve(f"beta_{name}", series, REAL) for name in columns] for series in data.series]
            for columns in (data.covariate_names, data.mean_covariates)
        )
        for name in filter(None, map(sd_name, given.values())):
            if domains.get(name, REAL) == REAL and name in given:
                domains[name] = SD
        for name in given.keys() - domains.keys():
            known = [*domains, *latent.optional]
            raise InputError(f"parameters.{name} is no parameter of this model. {suggestion(name, known)}")
        self.parameters = Parameters({**given, **latent.preset}, domains)

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name not in _COMPILED} | {"_derived": {}}

    def with_data(self, data: Data) -> "Posterior":
        """The same model on other data, keeping its compiled code where that still fits."""
        other = object.__new__(Posterior)
        vars(other).update(vars(self) if data.has_design_of(self.data) else self.__getstate__(), data=data)
        vars(other).update(_derived={})
        vars(other).pop("opening", None)
        return other

    def until(self, known: int, rows: int | None = None) -> "Posterior":
        """As `Data.until`. The latent stays as it was compiled for the whole series."""
        data = self.data.until(known, rows)
        other = object.__new__(Posterior)
        shared = {"compiled": self.compiled, "opening": self.opening, "latent_size": len(data.y)}
        vars(other).update(vars(self) | shared, data=data, _derived={})
        return other

    @property
    def integrable(self) -> tuple[str, ...]:
        """The coefficients that linear-Gaussian dynamics can integrate out."""
        return integrable(Parameters(self.parameters.given, self.parameters.domains), self.betas, self._taken)

    def integrating(self, names: Sequence[str]) -> "Posterior":
        """The same model, whose free parameters are all but these."""
        if (names := tuple(names)) == tuple(self.parameters.integrated):
            return self
        if names not in self._derived:
            other = self._derived[names] = object.__new__(Posterior)
            parameters = Parameters(self.parameters.given, self.parameters.domains, names)
            vars(other).update(vars(self), parameters=parameters, _derived={}, compiled=self.compiled)
        return self._derived[names]

    def with_priors(self, latent: Latent, given: Mapping[str, str | float]) -> "Posterior":
        """The same data under other priors, keeping the compiled code of the same latent."""
        other = Posterior(latent, self.families, self.data, given)
        vars(other).update({name: getattr(self, name) for name in _COMPILED if latent is self.latent})
        return other

    @property
    def latent_index(self) -> np.ndarray:
        """Where the latent's parameters stand in θ."""
        return self.parameters.index(self.latent.domains)

    @property
    def has_exact_series(self) -> bool:
        """Whether some series is observed without noise."""
        pairs = zip(self.families, self.family_parameters, strict=True)
        return any(f is FAMILIES["gaussian"] and self.parameters.fixed.get(n["sd_obs"]) == 0 for f, n in pairs)

    @property
    def has_leverage(self) -> bool:
        return isinstance(self.latent, Ar1) and "leverage" in self.latent.domains

    def of_family(self, series: int, theta: Mapping[str, Any]) -> dict[str, Any]:
        return {name: theta[known_as] for name, known_as in self.family_parameters[series].items()}

    @functools.cached_property
    def compiled(self) -> Any:
        """What `latent.compile` gives for these data."""
        return self.latent.compile(self.data, self.parameters)

    @functools.cached_property
    def latent_size(self) -> int:
        """The rows of a trajectory."""
        return self.latent.rows(self.data, self.parameters)

    @functools.cached_property
    def opening(self) -> int | None:
        """The first rows, which pin a diffuse start down: 0 if there is none, and None if the posterior is improper."""
        if not len(self.latent.start.diffuse):
            return 0
        y = self.data.informative
        size = self.data.size
        sides = np.transpose([family.open_side(y[:, i], size[:, i]) for i, family in enumerate(self.families)])
        return pinning_rows(self.compiled.matrices, self.latent.start.diffuse, np.where(np.isnan(y), np.nan, sides))

    def check(self) -> None:
        """Try and compile the user's functions, so that their errors come before any work."""
        if self.opening is None:
            raise InputError(
                "With model.initial_variance = 'diffuse' the posterior is improper, because the data do not pin the "
                "start down: there are too few values, or in the whole series or at one point of the season they are "
                "all missing, all 0 or all successes. Give a number."
            )
        _ = (self.compiled, self.latent_size)
        trial = self.parameters.trial
        for series, (family, y) in enumerate(zip(self.families, self.data.informative.T, strict=False)):
            for row in np.flatnonzero(np.isfinite(y))[:1]:
                family.check(float(y[row]), float(self.data.size[row, series]), self.of_family(series, trial))

    def first_guess(self) -> np.ndarray:
        y = self.data.informative
        trial = self.parameters.trial
        guess = np.zeros(y.shape)
        for series, family in enumerate(self.families):
            if (seen := np.isfinite(y[:, series])).any():
                size = self.data.size[seen, series]
                guess[seen, series] = family.first_guess(y[seen, series], size, self.of_family(series, trial))
        return guess

    @property
    def mean_parameters(self) -> list[list[str]]:
        """For each series of returns, the intercept and the coefficients of a regression in its mean."""
        pairs = zip(self.family_parameters, self.mean_betas, strict=False)
        return [[own["mean"], *betas] for own, betas in pairs if betas]

    def means_of_returns(self, theta: np.ndarray, series: int, first: int) -> np.ndarray:
        """(draw, time), from row `first` on."""
        design = np.vstack([np.ones(len(self.data.y)), *self.data.mean_covariates.values()])[:, first:]
        return theta[:, self.parameters.index(self.mean_parameters[series])] @ design

    def _floors(self, widest: int) -> np.ndarray:
        """An sd_obs of 0 stands for one near the data's own rounding, which keeps every density finite."""
        floors = np.full((len(self.data.series), widest), -np.inf)
        for series, family in enumerate(self.families):
            if family is FAMILIES["gaussian"]:
                floors[series, 0] = _ROUNDING * (np.nanmax(np.abs(self.data.y[:, series]), initial=0) or 1)
        return floors

    def observations(self, floored: bool = False) -> Observations:
        """A record for one thread."""
        if floored not in self._derived:
            self._derived[floored] = self._observations(floored)
        shared = self._derived[floored]
        own = {name: lanes_array(*getattr(shared, name).shape[:-1]) for name in ("mean_beta", "beta", "parameters")}
        own["constant"] = lanes_array(1)
        own["constant"][:] = shared.constant
        return dataclasses.replace(shared, **own)

    def _observations(self, floored: bool) -> Observations:
        count = len(self.data.series)
        index = self.parameters.index
        widest = max((len(names) for names in self.family_parameters), default=0)
        parameter_index = np.zeros((count, widest), np.int64)
        addresses = np.zeros((3, count), np.int64)
        for series, names in enumerate(self.family_parameters):
            parameter_index[series, : len(names)] = index(names.values())
            addresses[:, series] = [kernel.address for kernel in self.families[series].kernels]
        constant = lanes_array(1)
        means = list(self.data.mean_covariates.values())
        constant[:] = np.nan if self.families else 0.0
        return Observations(
            y=np.ascontiguousarray(self.data.informative),
            size=np.ascontiguousarray(self.data.size),
            covariates=np.ascontiguousarray(np.nan_to_num(self.data.covariates)),
            beta_index=np.array([index(names) for names in self.betas]),
            parameter_index=parameter_index,
            floors=self._floors(widest) if floored else np.full((count, widest), -np.inf),
            density=addresses[0],
            expansion=addresses[1],
            normaliser=addresses[2],
            normaliser_varies=any(
                n in self.parameters.free for names in self.family_parameters for n in names.values()
            ),
            mean_covariates=np.nan_to_num(np.column_stack([np.ones(len(self.data.y)), *means])),
            mean_index=np.array([index(names) for names in self.mean_parameters], np.int64).reshape(
                count, -1 if means else 0
            ),
            mean_beta=lanes_array(count, (1 + len(means)) * bool(means)),
            beta=lanes_array(count, len(self.data.covariate_names)),
            parameters=lanes_array(count, widest),
            constant=constant,
        )
