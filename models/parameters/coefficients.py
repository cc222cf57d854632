"""The coefficients of the covariates: whose prior each takes, and those that can be integrated out."""

from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.kernels.gaussian.covariance import Regression
from ismcmc.models.data import Data
from ismcmc.models.parameters.vector import Parameters

COMMON = "beta"


def with_own_priors(given: Mapping[str, str | float], data: Data, taken: Collection[str]) -> dict[str, str | float]:
    """A coefficient with no prior takes that of its category's column, or else the common one, and stands in its place.

    The `taken` names are those of the latent's and the families' parameters.
    """
    heirs: dict[str, list[str]] = {key: [] for key in (COMMON, *(f"beta_{name}" for name in data.groups.values()))}
    heirs = {key: [] for key in heirs if key in given and key not in taken}
    columns = [*data.covariate_names, *data.mean_covariates]
    for column in columns:
        if (name := f"beta_{column}") in given or all(f"{name}_{series}" in given for series in data.series):
            continue
        keys = [key for key in (f"beta_{data.groups.get(column)}", COMMON) if key in heirs]
        if not keys:
            own = f"beta_{data.groups.get(column, column)}"
            raise InputError(
                f'parameters.{own} is missing. Give a prior, such as {own} = "normal(0, 10)", or a number that fixes '
                'it. beta = "normal(0, 1)" serves every covariate that has none of its own.'
            )
        heirs[keys[0]].append(name)
    return {name: value for key, value in given.items() for name in (heirs.get(key, [key]) if columns else [key])}


def integrable(parameters: Parameters, betas: list[list[str]], taken: Collection[str]) -> tuple[str, ...]:
    """The coefficients with a normal prior, in the config's order."""
    names = {name for series in betas for name in series} - set(taken)
    return tuple(name for name, prior in parameters.priors.items() if name in names and prior.normal)


def regression_of(parameters: Parameters, betas: list[list[str]], data: Data, wanted: bool = True) -> Regression:
    normals = {name: prior.normal for name, prior in parameters.integrated.items() if prior.normal and wanted}
    design = np.zeros((*data.y.shape, len(normals)))
    columns = {name: j for j, name in enumerate(normals)}
    for series, names in enumerate(betas):
        for name, values in zip(names, np.nan_to_num(data.covariates.T), strict=True):
            if name in columns:
                design[:, series, columns[name]] += values
    sds = [normal.sd for normal in normals.values()]
    return Regression(
        parameters.index(normals),
        np.array([normal.mean for normal in normals.values()], float),
        np.array([1.0 if isinstance(sd, str) else sd for sd in sds], float),
        np.array([parameters.names.index(sd) if isinstance(sd, str) else -1 for sd in sds], np.int64),
        design.reshape(data.y.size, len(normals)),
    )
