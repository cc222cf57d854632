"""The coefficients of the covariates: which prior each takes, and which of them can be integrated out."""

from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.kernels.gaussian.covariance import Regression
from ismcmc.models.data import Data
from ismcmc.models.parameters.vector import Parameters

COMMON = "beta"  # the key of [parameters] that serves every coefficient with no prior of its own


def with_own_priors(given: Mapping[str, str | float], data: Data, taken: Collection[str]) -> dict[str, str | float]:
    """Return `given` with each shared prior replaced, in its place, by an entry for each coefficient that takes it.

    A coefficient with no prior of its own takes that of its categorical column, beta_COLUMN, or else the common one,
    `beta`. The `taken` names are the latent's and the families' parameters, which are never read as shared priors.
    """
    shared_keys = [COMMON, *(f"beta_{name}" for name in data.groups.values())]
    # For each shared key that is given, the coefficients that take its prior.
    served: dict[str, list[str]] = {key: [] for key in shared_keys if key in given and key not in taken}
    columns = [*data.covariate_names, *data.mean_covariates]
    if not columns:
        return dict(given)
    for column in columns:
        name = f"beta_{column}"
        if name in given or all(f"{name}_{series}" in given for series in data.series):
            continue
        keys = [key for key in (f"beta_{data.groups.get(column)}", COMMON) if key in served]
        if not keys:
            own = f"beta_{data.groups.get(column, column)}"
            raise InputError(
                f'parameters.{own} is missing. Give a prior, such as {own} = "normal(0, 10)", or a number that fixes '
                'it. beta = "normal(0, 1)" serves every covariate that has none of its own.'
            )
        served[keys[0]].append(name)
    return {name: value for key, value in given.items() for name in served.get(key, [key])}


def integrable(parameters: Parameters, betas: list[list[str]], taken: Collection[str]) -> tuple[str, ...]:
    """Return the names of the coefficients that have a normal prior and no other use, in the config's order."""
    names = {name for series in betas for name in series} - set(taken)
    return tuple(name for name, prior in parameters.priors.items() if name in names and prior.normal)


def regression_of(parameters: Parameters, betas: list[list[str]], data: Data, wanted: bool = True) -> Regression:
    """Return the priors and the design matrix, (time · series, coefficient), of the integrated coefficients.

    `betas` names each series' coefficients, as `Posterior.betas` does. Unless `wanted`, the regression is empty.
    """
    normals = {name: prior.normal for name, prior in parameters.integrated.items() if prior.normal and wanted}
    design = np.zeros((*data.y.shape, len(normals)))
    columns = {name: j for j, name in enumerate(normals)}
    for series, names in enumerate(betas):
        for name, values in zip(names, np.nan_to_num(data.covariates.T), strict=True):
            if name in columns:
                design[:, series, columns[name]] += values
    sds = [normal.sd for normal in normals.values()]
    return Regression(
        positions=parameters.index(normals),
        means=np.array([normal.mean for normal in normals.values()], float),
        sds=np.array([1.0 if isinstance(sd, str) else sd for sd in sds], float),
        sd_positions=np.array([parameters.names.index(sd) if isinstance(sd, str) else -1 for sd in sds], np.int64),
        design=design.reshape(data.y.size, len(normals)),
    )
