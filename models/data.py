"""The numbers that a model is fitted to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Data:
    series: list[str]
    y: np.ndarray  # (time, series), NaN where missing
    size: np.ndarray  # (time, series): the exposure or the trials
    covariate_names: list[str]
    covariates: np.ndarray  # (time, covariate); NaN only in rows with no observation
    input_names: list[str]
    inputs: np.ndarray  # (time, input): columns for a user's own functions
    times: np.ndarray
    groups: dict[str, str] = field(default_factory=dict)  # for a covariate that marks a category, its column
    multipliers: dict[str, np.ndarray] = field(default_factory=dict)  # the columns of coefficients that move
    mean_covariates: dict[str, np.ndarray] = field(default_factory=dict)  # of the mean of returns

    def has_design_of(self, other: "Data") -> bool:
        """Whether a latent compiled for the other serves here."""
        ours, theirs = ((data.times, data.inputs, *data.multipliers.values()) for data in (self, other))
        return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))

    def until(self, known: int, rows: int | None = None) -> "Data":
        """The first `rows`, by default all, with y missing after the first `known`."""
        y = self.y[:rows].copy()
        y[known:] = np.nan
        arrays: dict[str, Any] = {
            name: getattr(self, name)[:rows] for name in ("size", "covariates", "inputs", "times")
        }
        for name in ("multipliers", "mean_covariates"):
            arrays[name] = {column: values[:rows] for column, values in getattr(self, name).items()}
        return replace(self, y=y, **arrays)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        names = [*self.series, *self.covariate_names, *self.input_names]
        return dict(zip(names, np.hstack([self.y, self.covariates, self.inputs]).T.copy(), strict=True))

    @property
    def informative(self) -> np.ndarray:
        """y, missing also where there was no exposure or no trial."""
        return np.where(self.size > 0, self.y, np.nan)
