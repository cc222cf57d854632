"""`Data`: the observations, covariates and times that a model is fitted to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Data:
    """A table of data as arrays, with one row for each time."""

    series: list[str]
    y: np.ndarray  # (time, series), NaN where missing
    size: np.ndarray  # (time, series): the exposure or the trials
    covariate_names: list[str]
    covariates: np.ndarray  # (time, covariate); NaN only in rows with no observation
    input_names: list[str]
    inputs: np.ndarray  # (time, input): columns for a user's own functions
    times: np.ndarray  # (time,)
    #: For each covariate that is the indicator of one category, the name of the categorical column that it came from.
    groups: dict[str, str] = field(default_factory=dict)
    #: The columns, (time,), that are multiplied by a time-varying coefficient.
    multipliers: dict[str, np.ndarray] = field(default_factory=dict)
    #: The columns, (time,), of a regression in the mean of returns.
    mean_covariates: dict[str, np.ndarray] = field(default_factory=dict)

    def has_design_of(self, other: "Data") -> bool:
        """Whether the times, inputs and multipliers are equal, so that a latent compiled for `other` serves here."""
        ours = (self.times, self.inputs, *self.multipliers.values())
        theirs = (other.times, other.inputs, *other.multipliers.values())
        return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))

    def until(self, known: int, rows: int | None = None) -> "Data":
        """Return the first `rows` rows, by default all, with y missing after the first `known` of them."""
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
        """A copy of each series, covariate and input, (time,), by its name."""
        names = [*self.series, *self.covariate_names, *self.input_names]
        return dict(zip(names, np.hstack([self.y, self.covariates, self.inputs]).T.copy(), strict=True))

    @property
    def informative(self) -> np.ndarray:
        """(time, series): y, with NaN also where the exposure or the number of trials is 0."""
        return np.where(self.size > 0, self.y, np.nan)
