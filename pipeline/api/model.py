"""`Model`: the public wrapper of a `Problem`, or of a `GroupedProblem` for many series."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.problems.arguments import python_problem
from ismcmc.problems.config import load_config
from ismcmc.problems.grouped import GroupedProblem, problem_from_config
from ismcmc.problems.problem import ONE_SERIES, Problem


class Model:
    """A state space model with its data and priors.

    Parameters
    ----------
    data : DataFrame, Series, array, dict of arrays or path
        The table. A date index is the time.
    latent : str or your own latent
        Such as "structural" or "ar1"; or a `LinearGaussian`, `Diffusion`, `Simulator` or `LatentModel`.
    parameters : dict
        For each parameter, a prior such as "halfnormal(1)", or a number that fixes it.
    family : str, Family or a list of them, optional
        Such as "poisson"; one for all the series, or one for each. None where the latent has its own density.
    y : str or list of str, optional
        The columns of observations. It may be left out where there is only one column, or an array.
    **options
        The other keys of the config's ``[data]`` and ``[model]``, such as ``covariates`` and ``period``. With
        ``group``, each series of a long table is fitted by itself. And ``components``, a dict of dicts, such as
        ``{"week": {"kind": "seasonal", "period": 7}}``; a ``kind`` may be a `LinearGaussian`.

    Examples
    --------
    >>> import ismcmc
    >>> table = {"cases": [2, 0, 3, 5, 4, 9], "rain": [0, 0, 1, 1, 0, 1]}
    >>> priors = {"sd_level": "halfnormal(0.5)", "beta_rain": "normal(0, 1)"}
    >>> ismcmc.Model(table, y="cases", covariates="rain", latent="structural", family="poisson", parameters=priors)
    <ismcmc.Model: structural, poisson, 6 rows, free ['sd_level', 'beta_rain']>
    """

    def __init__(
        self,
        data: Any,
        *,
        latent: Any,
        parameters: Mapping[str, str | float],
        family: Any = None,
        y: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        self._problem = python_problem(data, latent, family, parameters, y, options)

    @classmethod
    def from_config(cls, path: str | os.PathLike, settings: Mapping[str, Any] | None = None) -> "Model":
        """The model of a TOML file, which keeps that file's seed and phases as its defaults.

        Parameters
        ----------
        path : path
            The config.
        settings : dict, optional
            Overrides, as in ``{"phase2.particles": 200}``. None removes a key.

        Returns
        -------
        Model

        Examples
        --------
        >>> import ismcmc
        >>> ismcmc.Model.from_config("configs/poisson_trend.toml", {"parameters.sd_slope": 0})
        <ismcmc.Model: structural, poisson, 100 rows, free ['sd_level']>
        """
        # `__init__` builds a problem from Python arguments, and its public signature has no place for a finished one.
        model = object.__new__(cls)
        model._problem = problem_from_config(load_config(Path(path), settings or {}))
        return model

    def __repr__(self) -> str:
        config = self._problem.config.model
        if isinstance(self._problem, GroupedProblem):
            return f"<ismcmc.Model: {config.latent}, {config.family}, {len(self._problem.groups.tables)} groups>"
        posterior = self._problem.posterior
        rows = len(posterior.data.y)
        free = posterior.parameters.free
        return f"<ismcmc.Model: {config.latent}, {config.family}, {rows} rows, free {free}>"


def description_of(model: Model) -> Problem | GroupedProblem:
    """The problem that a `Model` wraps, whether of one series or of many."""
    return model._problem


def problem_of(model: Model) -> Problem:
    """The `Problem` that a `Model` of one series wraps. A model with groups is refused."""
    if isinstance(model._problem, GroupedProblem):
        raise InputError(ONE_SERIES)
    return model._problem
