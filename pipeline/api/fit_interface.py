"""What the result of one series and the result of many have in common. `Fit` documents each method in full."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class FitInterface(ABC):
    """The methods of both `Fit` and `GroupedFit`. The latter's tables have the label as their first index level."""

    @property
    @abstractmethod
    def path(self) -> Path | None:
        """The store's folder."""

    @property
    @abstractmethod
    def warnings(self) -> list[str]:
        """Reasons for doubt, each with its remedy."""

    @abstractmethod
    def summary(self, states: bool = False) -> dict[str, Any]:
        """What ``--json`` prints."""

    @abstractmethod
    def table(self) -> "pd.DataFrame":
        """The parameters, and the latent states at the first and last row."""

    @abstractmethod
    def states(self) -> "pd.DataFrame":
        """The estimates of every latent state at every row."""

    @abstractmethod
    def expect(self, function: Callable[[dict[str, float], dict[str, Any]], Any]) -> "pd.DataFrame":
        """Estimates of any function of the parameters and the trajectory."""

    @abstractmethod
    def predict(self, horizon: int, future: Any = None, *, seed: int = 0) -> "pd.DataFrame":
        """Forecast the latent states, the means and the observations."""

    @abstractmethod
    def fitted(self, *, seed: int = 0) -> "pd.DataFrame":
        """The mean of y, and replicated observations, at the rows of the data."""

    @abstractmethod
    def report(self, out: str | os.PathLike, horizon: int = 0, future: Any = None) -> Path:
        """Write one self-contained HTML page."""

    @abstractmethod
    def export(self, out: str | os.PathLike, table: str = "summary") -> Path:
        """Write a table."""

    __iter__ = None  # not iterable; otherwise Python would try fit[0], fit[1], ... through `__getitem__`
