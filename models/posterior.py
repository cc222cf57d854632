"""`Posterior`: a latent, its families, the data and the priors, checked against one another."""

import copy
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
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

# The cached properties that come from compiling the latent or trying its functions. Each process finds its own.
_COMPILED = ("compiled", "latent_size")
# An sd_obs of 0 stands for this fraction of the largest |y|: 2¹² times the machine's precision. A smaller one would be
# nearer to exact observation, and a larger one further from the rounding error of y − signal.
_RELATIVE_SD_FLOOR = 2.0**-40


class Posterior:
    """The model p(θ) p(x | θ) g(y | x, θ) with its data y, and the name under which each parameter stands in θ.

    `families` has one family for each series, or none if the latent has its own density of y. `given` is the config's
    [parameters]: the text of a prior, or a fixed value, by name. With several series, a family's parameter or a
    coefficient is shared between them, unless NAME_SERIES is given.
    """

    is_pickled_once = True  # it is sent to a worker only once, which then keeps its compiled code from job to job

    def __init__(self, latent: Latent, families: list[Family], data: Data, given: Mapping[str, str | float]) -> None:
        self.latent = latent
        self.families = families
        self.data = data
        self._variants: dict[tuple[str, ...], Posterior] = {}  # the cache of `integrating`
        self._shared_observations: dict[bool, Observations] = {}  # the cache of `observations`
        _refuse_clashing_names(latent, families, given)
        domains = dict(latent.domains)

        def register(name: str, series: str, domain: Domain) -> str:
            """Add a parameter of this series to `domains`, and return the name that it has in θ."""
            if len(data.series) > 1 and f"{name}_{series}" in given:
                name = f"{name}_{series}"
            if domains.get(name, REAL) == REAL:  # a parameter with several uses keeps its first restricted range
                domains[name] = domain
            return name

        def register_coefficients(columns: Collection[str]) -> list[list[str]]:
            return [[register(f"beta_{name}", series, REAL) for name in columns] for series in data.series]

        #: For each series, the name in θ of each parameter of its family.
        self.family_parameters = [
            {name: register(name, series, domain) for name, domain in family.domains.items()}
            for series, family in zip(data.series, families, strict=False)
        ]
        self._taken = set(domains)  # the names of the latent's and the families' parameters
        if data.mean_covariates and "mean" in domains:
            given = {"mean": 0.0} | dict(given)
        given = with_own_priors(given, data, self._taken)
        #: For each series, the names in θ of the coefficients in its signal, and of those in the mean of its returns.
        self.betas = register_coefficients(data.covariate_names)
        self.mean_betas = register_coefficients(data.mean_covariates)
        for name in filter(None, map(sd_name, given.values())):  # the parameters that are the sd of a normal prior
            if domains.get(name, REAL) == REAL and name in given:
                domains[name] = SD
        for name in given.keys() - domains.keys():
            known = [*domains, *latent.optional]
            raise InputError(f"parameters.{name} is no parameter of this model. {suggestion(name, known)}")
        self.parameters = Parameters({**given, **latent.preset}, domains)

    def __getstate__(self) -> dict:
        """Return what `pickle` and `copy.copy` carry over: no compiled code, and empty caches of this object's own."""
        state = {name: value for name, value in vars(self).items() if name not in _COMPILED}
        return state | {"_variants": {}, "_shared_observations": {}}

    def _copy_with_compiled(self) -> "Posterior":
        """Return a shallow copy that also shares whatever has been compiled so far. It compiles nothing."""
        other = copy.copy(self)
        for name in _COMPILED:
            if name in vars(self):
                setattr(other, name, getattr(self, name))
        return other

    def with_data(self, data: Data) -> "Posterior":
        """Return the same model on other data, keeping its compiled code where that still fits."""
        other = self._copy_with_compiled() if data.has_design_of(self.data) else copy.copy(self)
        other.data = data
        vars(other).pop("diffuse_rows", None)  # this cached property depends on y
        return other

    def until(self, known: int, rows: int | None = None) -> "Posterior":
        """The same model on `data.until(known, rows)`, with the whole series' compiled latent and `diffuse_rows`."""
        data = self.data.until(known, rows)
        compiled = self.compiled
        diffuse_rows = self.diffuse_rows
        other = copy.copy(self)
        other.data = data
        other.compiled = compiled
        other.diffuse_rows = diffuse_rows
        other.latent_size = len(data.y)
        return other

    @property
    def integrable(self) -> tuple[str, ...]:
        """The names of the coefficients that linear-Gaussian dynamics can integrate out."""
        return integrable(Parameters(self.parameters.given, self.parameters.domains), self.betas, self._taken)

    def integrating(self, names: Sequence[str]) -> "Posterior":
        """Return the same model with these coefficients integrated out, so that they are not free parameters."""
        names = tuple(names)
        if names == tuple(self.parameters.integrated):
            return self
        if names not in self._variants:
            other = self._copy_with_compiled()
            other.parameters = Parameters(self.parameters.given, self.parameters.domains, names)
            other.compiled = self.compiled  # compiled now if need be, so that every variant shares it
            self._variants[names] = other
        return self._variants[names]

    def with_priors(self, latent: Latent, given: Mapping[str, str | float]) -> "Posterior":
        """Return a model of the same data under other priors. If the latent is the same, so is its compiled code."""
        other = Posterior(latent, self.families, self.data, given)
        if latent is self.latent:
            other.compiled = self.compiled
            other.latent_size = self.latent_size
        return other

    @property
    def latent_index(self) -> np.ndarray:
        """(parameter of the latent,): the position of each in θ."""
        return self.parameters.index(self.latent.domains)

    @property
    def has_noiseless_series(self) -> bool:
        """Whether some series is observed without noise."""
        pairs = zip(self.families, self.family_parameters, strict=True)
        return any(
            family is FAMILIES["gaussian"] and self.parameters.fixed.get(names["sd_obs"]) == 0
            for family, names in pairs
        )

    @property
    def has_leverage(self) -> bool:
        """Whether the latent is `ar1` with noise that is correlated with that of the returns."""
        return isinstance(self.latent, Ar1) and "leverage" in self.latent.domains

    def family_values(self, series: int, theta: Mapping[str, Any]) -> dict[str, Any]:
        """Return from θ the parameters of this series' family, under the names that the family knows them by."""
        return {name: theta[known_as] for name, known_as in self.family_parameters[series].items()}

    @functools.cached_property
    def compiled(self) -> Any:
        """What `latent.compile` returns for these data. Its type depends on the sort of latent."""
        return self.latent.compile(self.data, self.parameters)

    @functools.cached_property
    def latent_size(self) -> int:
        """The number of rows in a trajectory."""
        return self.latent.rows(self.data, self.parameters)

    @functools.cached_property
    def diffuse_rows(self) -> int | None:
        """The number of first rows that it takes to make the posterior of a diffuse initial state proper.

        It is 0 if no state is diffuse, and None if even all the rows leave the posterior improper.
        """
        if not len(self.latent.start.diffuse):
            return 0
        y = self.data.informative
        size = self.data.size
        sides = np.transpose([family.open_side(y[:, i], size[:, i]) for i, family in enumerate(self.families)])
        return pinning_rows(self.compiled.matrices, self.latent.start.diffuse, np.where(np.isnan(y), np.nan, sides))

    def check(self) -> None:
        """Raise an `InputError` now, before any work, if the posterior is improper or a user's function fails."""
        if self.diffuse_rows is None:
            raise InputError(
                "With model.initial_variance = 'diffuse' the posterior is improper, because the data do not pin the "
                "start down: there are too few values, or in the whole series or at one point of the season they are "
                "all missing, all 0 or all successes. Give a number."
            )
        _ = (self.compiled, self.latent_size)  # computing these tries the latent's functions
        trial = self.parameters.trial
        for series, (family, y) in enumerate(zip(self.families, self.data.informative.T, strict=False)):
            observed_rows = np.flatnonzero(np.isfinite(y))
            if len(observed_rows):
                row = observed_rows[0]
                family.check(float(y[row]), float(self.data.size[row, series]), self.family_values(series, trial))

    def first_guess(self) -> np.ndarray:
        """(time, series): a signal that suits each observation, to start Newton's method; 0 where y is missing."""
        y = self.data.informative
        trial = self.parameters.trial
        guess = np.zeros(y.shape)
        for series, family in enumerate(self.families):
            if (seen := np.isfinite(y[:, series])).any():
                size = self.data.size[seen, series]
                guess[seen, series] = family.first_guess(y[seen, series], size, self.family_values(series, trial))
        return guess

    @property
    def mean_parameters(self) -> list[list[str]]:
        """For each series of returns with a regression in its mean, the names of its intercept and coefficients."""
        pairs = zip(self.family_parameters, self.mean_betas, strict=False)
        return [[own["mean"], *betas] for own, betas in pairs if betas]

    def means_of_returns(self, theta: np.ndarray, series: int, first: int) -> np.ndarray:
        """(draw, time): the mean of one series of returns from row `first` on, for θ of shape (draw, parameter)."""
        design = np.vstack([np.ones(len(self.data.y)), *self.data.mean_covariates.values()])[:, first:]
        return theta[:, self.parameters.index(self.mean_parameters[series])] @ design

    def _floors(self, widest: int) -> np.ndarray:
        """(series, parameter): the least value that the kernels use for each parameter of a family.

        Only a Gaussian sd_obs has one. It replaces 0 by a tiny sd, which keeps every density finite.
        """
        floors = np.full((len(self.data.series), widest), -np.inf)
        for series, family in enumerate(self.families):
            if family is FAMILIES["gaussian"]:
                largest = np.nanmax(np.abs(self.data.y[:, series]), initial=0) or 1
                floors[series, 0] = _RELATIVE_SD_FLOOR * largest
        return floors

    def observations(self, floored: bool = False) -> Observations:
        """Return the data and the families as the kernels read them, in a record for one thread.

        The data are shared between threads, and the arrays that a kernel writes are new. With `floored`, a Gaussian
        sd_obs is kept above 0, as `_floors` says.
        """
        if floored not in self._shared_observations:
            self._shared_observations[floored] = self._observations(floored)
        shared = self._shared_observations[floored]
        written = ("mean_beta", "beta", "parameters")
        own: dict[str, Any] = {name: lanes_array(*getattr(shared, name).shape[:-1]) for name in written}
        own["constant"] = lanes_array(1)
        own["constant"][:] = shared.constant
        return dataclasses.replace(shared, **own)

    def _observations(self, floored: bool) -> Observations:
        """Build the record that `observations` copies for each thread."""
        count = len(self.data.series)
        index = self.parameters.index
        widest = max((len(names) for names in self.family_parameters), default=0)
        parameter_index = np.zeros((count, widest), np.int64)
        addresses = np.zeros((3, count), np.int64)  # a row for each field of `FamilyKernels`
        for series, names in enumerate(self.family_parameters):
            parameter_index[series, : len(names)] = index(names.values())
            addresses[:, series] = [kernel.address for kernel in self.families[series].kernels]
        constant = lanes_array(1)  # the sum of the normalisers, where NaN means that it is yet to be computed
        constant[:] = np.nan if self.families else 0.0
        mean_columns = list(self.data.mean_covariates.values())
        mean_width = 1 + len(mean_columns) if mean_columns else 0  # with the intercept
        mean_index = np.array([index(names) for names in self.mean_parameters], np.int64)
        family_names = [name for names in self.family_parameters for name in names.values()]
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
            normaliser_varies=any(name in self.parameters.free for name in family_names),
            mean_covariates=np.nan_to_num(np.column_stack([np.ones(len(self.data.y)), *mean_columns])),
            mean_index=mean_index.reshape(count, -1 if mean_columns else 0),
            mean_beta=lanes_array(count, mean_width),
            beta=lanes_array(count, len(self.data.covariate_names)),
            parameters=lanes_array(count, widest),
            constant=constant,
        )


def _refuse_clashing_names(latent: Latent, families: list[Family], given: Mapping[str, str | float]) -> None:
    for name in latent.preset.keys() & given.keys():
        raise InputError(f"parameters.{name} belongs in the model's table: write model.{name}.")
    for name in latent.generated & {name for family in families for name in family.domains}:
        raise InputError(f"A component and the family both have a parameter called {name!r}. Rename the component.")
