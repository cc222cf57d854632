"""`Fit`: the public wrapper of a `Result`. Tables and figures are imported on first use, since a run needs neither."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ismcmc.api.fit_interface import FitInterface
from ismcmc.base.errors import InputError
from ismcmc.reducer.warnings import Estimates
from ismcmc.results.display import summary_text
from ismcmc.results.result import Result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def log_warnings(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Log each warning in the table's `attrs`, and return the same table."""
    for text in frame.attrs["warnings"]:
        logging.getLogger("ismcmc").warning("Warning: %s", text)
    return frame


class Fit(FitInterface):
    """A result, as numbers, tables, draws and forecasts. Each is computed when first asked for.

    It is made by `run`, `run_phase1`, `run_phase2` and `open_store`. Printing it shows the summary and the warnings.
    The examples of its methods, and those of `ismcmc.plots`, go on from this one.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> fit = ismcmc.run(model, progress=False)
    >>> round(fit.estimates["sd_level"]["mean"], 1)
    0.4
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    @property
    def path(self) -> Path | None:
        """The store's folder."""
        return self._result.store.folder

    def __getitem__(self, label: Any) -> "Fit":
        """Always an error: only a `GroupedFit` has series to choose by label."""
        raise InputError("This is the result of one series, so it has no groups to choose from. See data.group.")

    def summary(self, states: bool = False) -> dict[str, Any]:
        """What ``--json`` prints.

        Parameters
        ----------
        states : bool, default False
            Estimate the latent states at every row, and not only at the first and last.

        Returns
        -------
        dict

        Examples
        --------
        >>> "level[4]" in fit.summary(states=True)["estimates"]
        True
        """
        return dict(self._result.summary(bool(states)))

    @property
    def estimates(self) -> Estimates:
        """For each parameter, and each latent state at the first and last row: its mean, sd, quantiles and errors."""
        return self._result.summary()["estimates"]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The diagnostics of the chains and of the weights, and the log marginal likelihood."""
        return self._result.summary()["diagnostics"]

    @property
    def warnings(self) -> list[str]:
        """Reasons for doubt, each with its remedy."""
        return self._result.summary()["warnings"]

    def __repr__(self) -> str:
        return "\n".join([summary_text(self._result.summary()), *(f"Warning: {text}" for text in self.warnings)])

    def table(self) -> "pd.DataFrame":
        """The parameters, and the latent states at the first and last row.

        Returns
        -------
        DataFrame
            A row for each quantity.

        Examples
        --------
        >>> list(fit.table().index)
        ['sd_level', 'level[1]', 'level[8]']
        """
        from ismcmc.results.frames import estimates_frame

        return estimates_frame(self.estimates)

    def states(self) -> "pd.DataFrame":
        """The estimates of every latent state at every row.

        Returns
        -------
        DataFrame
            Indexed by (state, time).

        Examples
        --------
        >>> len(fit.states().loc["level"])
        8
        """
        from ismcmc.results.frames import states_frame

        return states_frame(self._result)

    def draws(self, states: bool = True, thin: int = 1) -> "xr.Dataset":
        """The weighted draws. Unweighted, they are not the posterior.

        Parameters
        ----------
        states : bool, default True
            Include the trajectories.
        thin : int, default 1
            Keep one draw in every `thin`.

        Returns
        -------
        xarray.Dataset
            Over (draw, time), with the coordinate ``weight``, which sums to 1.

        Examples
        --------
        >>> draws = fit.draws()
        >>> draws.level.weighted(draws.weight).mean("draw").shape
        (8,)
        """
        from ismcmc.results.frames import weighted_draws

        return weighted_draws(self._result, states, thin)

    def resample(self, draws: int = 1000, states: bool = True, seed: int = 0) -> "xr.Dataset":
        """Equally weighted draws.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws for each chain.
        states : bool, default True
            Include the trajectories.
        seed : int, default 0
            The seed of the resampling.

        Returns
        -------
        xarray.Dataset
            Over (chain, draw, time).

        Examples
        --------
        >>> fit.resample(200).level.shape
        (4, 200, 8)
        """
        from ismcmc.results.frames import resampled_draws

        return resampled_draws(self._result, draws, states, seed)

    def to_arviz(self, draws: int = 1000, states: bool = True, seed: int = 0) -> Any:
        """The draws of `resample`, for ArviZ, which ignores weights.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws for each chain.
        states : bool, default True
            Include the trajectories.
        seed : int, default 0
            The seed of the resampling.

        Returns
        -------
        InferenceData or DataTree
            For ArviZ 0.x and 1.x.

        Examples
        --------
        >>> fit.to_arviz(200).posterior["sd_level"].shape
        (4, 200)
        """
        from ismcmc.results.frames import for_arviz

        return for_arviz(self.resample(draws, states, seed))

    def expect(self, function: Callable[[dict[str, float], dict[str, Any]], Any]) -> "pd.DataFrame":
        """Estimates of any function of the parameters and the trajectory.

        Parameters
        ----------
        function : callable
            ``function(theta, x)`` returns a number, a vector or a dict of numbers. ``theta`` maps each parameter
            to its value, and ``x`` each latent state to its whole trajectory.

        Returns
        -------
        DataFrame
            A row for each number, with the columns of `table`. Where its tail is too heavy for a mean and an sd,
            those are NaN, and ``attrs["warnings"]`` says so.

        Examples
        --------
        >>> rise = fit.expect(lambda theta, x: {"rose": x["level"][-1] > x["level"][0]})
        >>> bool(rise.loc["rose", "mean"] > 0.9)
        True
        """
        from ismcmc.reducer.functions import estimate_function
        from ismcmc.results.frames import estimates_frame

        estimates, warnings = estimate_function(self._result.with_states(), function)
        frame = estimates_frame(estimates)
        frame.attrs["warnings"] = warnings
        return log_warnings(frame)

    def lag_covariance(self) -> "pd.DataFrame":
        """The posterior covariance of each latent state with its value one row earlier.

        Returns
        -------
        DataFrame
            A row for each time but the first, and a column for each state.

        Examples
        --------
        >>> fit.lag_covariance().shape
        (7, 1)
        """
        from ismcmc.reducer.functions import lag_covariances
        from ismcmc.results.frames import time_index

        return lag_covariances(self._result.with_states(), time_index(self._result.store))

    def predict(self, horizon: int, future: Any = None, *, seed: int = 0) -> "pd.DataFrame":
        """Forecast the latent states, the means and the observations.

        Parameters
        ----------
        horizon : int
            The number of rows to forecast.
        future : DataFrame, dict or path, optional
            The coming times, and their covariates, exposures or trials where the model reads any.
        seed : int, default 0
            The seed of the simulation.

        Returns
        -------
        DataFrame
            Indexed by (quantity, time). Where a tail is too heavy for a mean and an sd, those are NaN, and
            ``attrs["warnings"]`` says so.

        Examples
        --------
        >>> list(fit.predict(2).index.unique("quantity"))
        ['level', 'y_mean', 'y']
        """
        from ismcmc.results.forecast import forecast

        return log_warnings(forecast(self._result, horizon, future, seed).frame())

    def fitted(self, *, seed: int = 0) -> "pd.DataFrame":
        """The mean of y, and replicated observations, at the rows of the data.

        Parameters
        ----------
        seed : int, default 0
            The seed of the simulation.

        Returns
        -------
        DataFrame
            Indexed by (quantity, time).

        Examples
        --------
        >>> len(fit.fitted().loc["y_mean"])
        8
        """
        from ismcmc.results.forecast import hindcast

        return log_warnings(hindcast(self._result, seed).frame())

    def posterior_predictive(self, horizon: int = 0, future: Any = None, *, seed: int = 0) -> "xr.Dataset":
        """The weighted draws behind `fitted`, or with a horizon those behind `predict`.

        Parameters
        ----------
        horizon : int, default 0
            The number of rows to forecast.
        future : DataFrame, dict or path, optional
            The coming times, and their covariates, exposures or trials where the model reads any.
        seed : int, default 0
            The seed of the simulation.

        Returns
        -------
        xarray.Dataset
            Over (draw, time), with the coordinate ``weight``.

        Examples
        --------
        >>> fit.posterior_predictive(3).sizes["time"]
        3
        """
        from ismcmc.results.forecast import forecast, hindcast

        prediction = forecast(self._result, horizon, future, seed) if horizon else hindcast(self._result, seed)
        return prediction.dataset()

    def report(self, out: str | os.PathLike, horizon: int = 0, future: Any = None) -> Path:
        """Write one self-contained HTML page.

        Parameters
        ----------
        out : path
            The file, ending in .html.
        horizon : int, default 0
            The number of rows to forecast.
        future : DataFrame, dict or path, optional
            The coming times, and their covariates, exposures or trials where the model reads any.

        Returns
        -------
        Path

        Examples
        --------
        >>> fit.report("counts.html").name
        'counts.html'
        """
        from ismcmc.report.page import write_report

        return write_report(self._result, Path(out), horizon, future)

    def export(self, out: str | os.PathLike, table: str = "summary") -> Path:
        """Write a table.

        Parameters
        ----------
        out : path
            The file. Its ending, .csv or .parquet, chooses the format.
        table : {"summary", "states", "draws", "fitted"}
            The table to write.

        Returns
        -------
        Path

        Examples
        --------
        >>> fit.export("states.csv", "states").name
        'states.csv'
        """
        from ismcmc.report.export import export

        return export(self._result, Path(out), table)


def needs_one_series() -> InputError:
    """The error for asking a `GroupedFit` what only a `Fit` has."""
    return InputError("This needs one series, and the store has many. Choose one with --group, or as fit[label].")


def result_of(fit: Fit) -> Result:
    """The `Result` that a `Fit` wraps. A `GroupedFit` is refused."""
    if not hasattr(fit, "_result"):
        raise needs_one_series()
    return fit._result
