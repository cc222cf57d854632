"""`Fit`: the result in a store, as numbers, tables, draws, forecasts and plots."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ismcmc.display import summary_text
from ismcmc.reducer.cautions import Estimates
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import Reducer
from ismcmc.storage.store import Store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ismcmc.model import Model

_APPROXIMATE_NUMBERS = 2**23  # of trajectories drawn in memory where no correction is stored


class Fit:
    """Made by `run`, `run_phase1`, `run_phase2` and `open_store`. Everything is computed when first asked for."""

    def __init__(
        self,
        store: Store,
        name: str | None,
        own_code: "Model | Sequence[Any] | None",
        reducer: Reducer | None = None,
    ) -> None:
        self._store, self._name, self._own_code, self._known_reducer = store, name, own_code, reducer

    @property
    def path(self) -> Path | None:
        """The store's folder."""
        return self._store.path

    @functools.cached_property
    def _reducer(self) -> Reducer:
        correction = self._store.correction(self._name) if self._name else None
        return self._known_reducer or Reducer(WeightedSample(self._store, correction))

    @functools.cached_property
    def _model(self) -> "Model":
        from ismcmc.model import stored_model

        return stored_model(self._store, self._own_code)

    @property
    def _has_code(self) -> bool:
        return bool(self._own_code) or not self._store.header["own_code"]

    @functools.cached_property
    def _state_reducer(self) -> Reducer:
        """A Laplace chain stores no states, so until it is corrected they are drawn from the approximation."""
        header, sample = self._store.header, self._reducer.sample
        if sample.has_states or not header["laplace"] or not self._has_code:
            return self._reducer
        from ismcmc.cluster.pool import InlinePool
        from ismcmc.phase2.fanout import Corrector
        from ismcmc.phase2.plan import job_for
        from ismcmc.preparation import Run
        from ismcmc.settings import Phase2Settings

        thin = len(sample.holding) * header["rows"] * len(header["states"]) // _APPROXIMATE_NUMBERS + 1
        config = dataclasses.replace(self._model._config, phase2=Phase2Settings("approximate", "psi", thin=thin))
        run = Run.of_store(self._store, config, self._model._posterior, 1)
        correction = self._store.scratch_correction()
        correction.create(*run.plan(header["start"], 0))
        Corrector(self._store, correction, job_for(run.estimators, correction), "auto").run(InlinePool())
        return Reducer(WeightedSample(self._store, correction))

    @functools.cached_property
    def _summary(self) -> dict[str, Any]:
        return self._reducer.summary(self._state_reducer.states(every_row=False))

    @functools.cached_property
    def _all_states(self) -> Estimates:
        return self._state_reducer.states(every_row=True)

    def summary(self, states: bool = False) -> dict[str, Any]:
        """What `--json` prints. With `states`, the estimates cover every row."""
        return self._summary | ({"estimates": self._reducer.parameters | self._all_states} if states else {})

    @property
    def estimates(self) -> Estimates:
        return self._summary["estimates"]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self._summary["diagnostics"]

    @property
    def warnings(self) -> list[str]:
        return self._summary["warnings"]

    def __repr__(self) -> str:
        return "\n".join([summary_text(self._summary), *(f"Warning: {text}" for text in self.warnings)])

    def table(self) -> "pd.DataFrame":
        """The parameters, and the states at the first and last row."""
        from ismcmc.frames import estimates_frame

        return estimates_frame(self.estimates)

    def states(self) -> "pd.DataFrame":
        """Every state at every row, indexed by (state, time)."""
        from ismcmc.frames import states_frame

        self._state_reducer.sample.require_states()
        return states_frame(self._store, self._all_states)

    def draws(self, states: bool = True, thin: int = 1) -> "xr.Dataset":
        """Every `thin`-th weighted draw, with `weight` summing to 1. Unweighted, they are not the posterior."""
        from ismcmc.frames import weighted_draws

        return weighted_draws((self._state_reducer if states else self._reducer).sample, states, thin)

    def resample(self, draws: int = 1000, states: bool = True, seed: int = 0) -> "xr.Dataset":
        """Equally weighted draws, so many for each chain, in ArviZ's (chain, draw) layout."""
        from ismcmc.frames import resampled_draws

        return resampled_draws((self._state_reducer if states else self._reducer).sample, draws, states, seed)

    def to_arviz(self, draws: int = 1000, states: bool = True, seed: int = 0) -> Any:
        """`resample`, as an InferenceData for ArviZ 0.x or a DataTree for 1.x."""
        from ismcmc.frames import for_arviz

        return for_arviz(self.resample(draws, states, seed))

    def expect(self, function: Callable[[dict[str, float], dict[str, Any]], Any]) -> "pd.DataFrame":
        """Estimates of `function(theta, x)`, which returns a number, a vector or a dict of numbers.

        `theta` maps each parameter to its value, and `x` each state to its whole trajectory.
        """
        from ismcmc.frames import estimates_frame
        from ismcmc.reducer.functions import estimate_function

        return estimates_frame(estimate_function(self._state_reducer, function))

    def lag_covariance(self) -> "pd.DataFrame":
        """The posterior covariance of each state with its value one row earlier."""
        from ismcmc.frames import time_index
        from ismcmc.reducer.functions import lag_covariances

        return lag_covariances(self._state_reducer, time_index(self._store))

    def predict(self, horizon: int, future: Any = None, *, seed: int = 0) -> "pd.DataFrame":
        """States, means and observations for the next rows, indexed by (quantity, time).

        `future`, a path or a DataFrame, has those rows' covariates, exposures or trials.
        """
        from ismcmc.forecast import forecast

        return forecast(self._model, self._state_reducer, horizon, future, seed).frame()

    def fitted(self, *, seed: int = 0) -> "pd.DataFrame":
        """The mean of y, and replicated observations, at the rows of the data."""
        from ismcmc.forecast import hindcast

        return hindcast(self._model, self._state_reducer, seed).frame()

    def posterior_predictive(self, horizon: int = 0, future: Any = None, *, seed: int = 0) -> "xr.Dataset":
        """The weighted draws behind `fitted`, or with a horizon those behind `predict`."""
        from ismcmc.forecast import forecast, hindcast

        model, reducer = self._model, self._state_reducer
        return (
            forecast(model, reducer, horizon, future, seed) if horizon else hindcast(model, reducer, seed)
        ).dataset()

    def report(self, out: str | os.PathLike, horizon: int = 0, future: Any = None) -> Path:
        """Write one self-contained HTML page."""
        from ismcmc.report.page import write_report

        return write_report(self, Path(out), horizon, future)

    def export(self, out: str | os.PathLike, table: str = "summary") -> Path:
        """Write `summary`, `states`, `draws` or `fitted` as CSV or Parquet, by the file's ending."""
        from ismcmc.report.export import export

        return export(self, Path(out), table)
