"""A latent, its families, the data and the priors, checked against one another."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ismcmc.errors import InputError, suggestion
from ismcmc.kernels.linear import Structure
from ismcmc.kernels.observations import Observations
from ismcmc.kernels.views import lanes_array
from ismcmc.models.autoregressions import Ar1, Arima
from ismcmc.models.data import Data
from ismcmc.models.diffusions import Gbm, OrnsteinUhlenbeck
from ismcmc.models.family import Family
from ismcmc.models.general import LatentModel
from ismcmc.models.linear import LinearLatent
from ismcmc.models.parameters import REAL, Domain, Parameters
from ismcmc.models.simulated import DynamicsKernels, SimulatedLatent
from ismcmc.models.trends import Spline, Structural
from ismcmc.settings import ModelSettings

Latent = LinearLatent | SimulatedLatent | LatentModel
LATENTS: dict[str, Callable[[ModelSettings, Collection[str]], Latent]] = {
    "structural": Structural,
    "ar1": Ar1,
    "arima": Arima,
    "spline": Spline,
    "gbm": Gbm,
    "ou": OrnsteinUhlenbeck,
}
_COMPILED = ("structure", "dynamics", "latent_size")


class Posterior:
    """With several series, a family's parameter or a β is shared, unless NAME_SERIES is given."""

    def __init__(self, latent: Latent, families: list[Family], data: Data, given: Mapping[str, str | float]) -> None:
        self.latent, self.families, self.data = latent, families, data
        preset = getattr(latent, "preset", {})
        for name in preset.keys() & given.keys():
            raise InputError(f"parameters.{name} belongs in the model's table: write model.{name}.")
        domains = dict(latent.domains)

        def resolve(name: str, series: str, domain: Domain) -> str:
            name = f"{name}_{series}" if len(data.series) > 1 and f"{name}_{series}" in given else name
            if domains.get(name, REAL) == REAL:
                domains[name] = domain
            return name

        self.family_parameters = [
            {name: resolve(name, series, domain) for name, domain in family.domains.items()}
            for series, family in zip(data.series, families, strict=False)
        ]
        self.betas = [[resolve(f"beta_{name}", s, REAL) for name in data.covariate_names] for s in data.series]
        for name in given.keys() - domains.keys():
            known = [*domains, *getattr(latent, "optional", ())]
            raise InputError(f"parameters.{name} is no parameter of this model. {suggestion(name, known)}")
        self.parameters = Parameters({**given, **preset}, domains)

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name not in _COMPILED}

    def with_data(self, data: Data) -> "Posterior":
        """The same model on other data, keeping its compiled code where that still fits."""
        other = object.__new__(Posterior)
        same = np.array_equal(data.times, self.data.times) and np.array_equal(data.inputs, self.data.inputs)
        vars(other).update(vars(self) if same else self.__getstate__(), data=data)
        return other

    @property
    def is_linear(self) -> bool:
        return isinstance(self.latent, LinearLatent)

    @property
    def trial(self) -> dict[str, float]:
        return self.parameters.named(self.parameters.trial_values()[0])

    def of_family(self, series: int, theta: Mapping[str, Any]) -> dict[str, Any]:
        return {name: theta[known_as] for name, known_as in self.family_parameters[series].items()}

    @functools.cached_property
    def structure(self) -> Structure:
        assert isinstance(self.latent, LinearLatent)
        spread = self.parameters.draw(np.random.default_rng(0), 4)
        values = np.concatenate([self.parameters.trial_values(4), spread])
        return self.latent.structure(self.data, [self.parameters.named(row) for row in values])

    @functools.cached_property
    def dynamics(self) -> DynamicsKernels:
        assert isinstance(self.latent, SimulatedLatent)
        return self.latent.kernels(self.data, self.trial)

    @functools.cached_property
    def latent_size(self) -> int:
        """The rows of a trajectory."""
        latent = self.latent
        return latent.check(self.data, self.trial) if isinstance(latent, LatentModel) else len(self.data.y)

    @property
    def dimension(self) -> int:
        return self.structure.matrices["transition"].shape[1] if self.is_linear else len(self.latent.states)

    def check(self) -> None:
        """Try and compile the user's functions, so that their errors come before any work."""
        _ = (
            self.structure
            if self.is_linear
            else self.latent_size
            if isinstance(self.latent, LatentModel)
            else self.dynamics
        )
        for series, (family, y) in enumerate(zip(self.families, self.data.informative.T, strict=False)):
            for row in np.flatnonzero(np.isfinite(y))[:1]:
                family.check(float(y[row]), float(self.data.size[row, series]), self.of_family(series, self.trial))

    def first_guess(self) -> np.ndarray:
        y, trial = self.data.informative, self.trial
        guess = np.zeros(y.shape)
        for series, family in enumerate(self.families):
            if (seen := np.isfinite(y[:, series])).any():
                size = self.data.size[seen, series]
                guess[seen, series] = family.first_guess(y[seen, series], size, self.of_family(series, trial))
        return guess

    def observations(self) -> Observations:
        """A record for one thread."""
        count, index = len(self.data.series), self.parameters.index
        widest = max((len(names) for names in self.family_parameters), default=0)
        parameter_index, addresses = np.zeros((count, widest), np.int64), np.zeros((3, count), np.int64)
        for series, names in enumerate(self.family_parameters):
            parameter_index[series, : len(names)] = index(names.values())
            addresses[:, series] = [kernel.address for kernel in self.families[series].kernels]
        constant = lanes_array(1)
        constant[:] = np.nan if self.families else 0.0
        return Observations(
            y=np.ascontiguousarray(self.data.informative),
            size=np.ascontiguousarray(self.data.size),
            covariates=np.ascontiguousarray(np.nan_to_num(self.data.covariates)),
            beta_index=np.array([index(names) for names in self.betas]),
            parameter_index=parameter_index,
            density=addresses[0],
            expansion=addresses[1],
            normaliser=addresses[2],
            normaliser_varies=any(
                n in self.parameters.free for names in self.family_parameters for n in names.values()
            ),
            beta=lanes_array(count, len(self.data.covariate_names)),
            parameters=lanes_array(count, widest),
            constant=constant,
        )
