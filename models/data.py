"""The numbers that a model is fitted to."""

from dataclasses import dataclass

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

    @property
    def columns(self) -> dict[str, np.ndarray]:
        names = [*self.series, *self.covariate_names, *self.input_names]
        return dict(zip(names, np.hstack([self.y, self.covariates, self.inputs]).T.copy(), strict=True))

    @property
    def informative(self) -> np.ndarray:
        """y, missing also where there was no exposure or no trial."""
        return np.where(self.size > 0, self.y, np.nan)
