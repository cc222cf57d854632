"""`GroupedFit`: the public wrapper of a `GroupedResult`."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ismcmc.api.fit import Fit, log_warnings, needs_one_series
from ismcmc.api.fit_interface import FitInterface
from ismcmc.groups.overview import summaries_text
from ismcmc.groups.results import GroupedResult, stacked

if TYPE_CHECKING:
    import pandas as pd


@Fit.register  # `run` is released as giving a `Fit`, so `isinstance` has to hold
class GroupedFit(FitInterface):
    """The result of a model with ``group``. ``fit[label]`` is the `Fit` of one series.

    `table`, `states`, `expect`, `predict` and `fitted` cover all the series, with the label as the first level of the
    index; `summary`, `warnings`, `report` and `export` cover them too. The rest needs one series.

    Examples
    --------
    >>> import ismcmc
    >>> table = {"shop": ["a"] * 4 + ["b"] * 3 + ["c"], "sold": [2, 0, 3, 5, 14, 19, 17, -1]}
    >>> options = {"latent": "structural", "family": "poisson", "parameters": {"sd_level": "halfnormal(0.5)"}}
    >>> fit = ismcmc.run(ismcmc.Model(table, y="sold", group="shop", **options), progress=False)
    >>> fit.labels, list(fit.failed)
    (['a', 'b'], ['c'])
    >>> list(fit["b"].estimates)
    ['sd_level', 'level[1]', 'level[3]']
    """

    def __init__(self, groups: GroupedResult) -> None:
        self._groups = groups

    def __getattr__(self, name: str) -> Any:
        """Say what to do where a user asks for something that only one series has."""
        if not name.startswith("_") and hasattr(Fit, name):
            raise needs_one_series()
        raise AttributeError(f"'GroupedFit' object has no attribute {name!r}")

    def __getitem__(self, label: Any) -> Fit:
        return Fit(self._groups.one(str(label)))

    @functools.cached_property
    def _summary(self) -> dict[str, Any]:
        return self._groups.summary()

    @property
    def path(self) -> Path:
        return self._groups.store.path

    @property
    def labels(self) -> list[str]:
        """The labels of the series that have a result, in the order of the table."""
        return list(self._summary["groups"])

    @property
    def failed(self) -> dict[str, str]:
        """The reason why each of the other series has no result, by label."""
        return dict(self._summary["failed"])

    @property
    def warnings(self) -> list[str]:
        return list(self._summary["warnings"])

    def __repr__(self) -> str:
        return "\n".join([summaries_text(self._summary), *(f"Warning: {text}" for text in self.warnings)])

    def summary(self, states: bool = False) -> dict[str, Any]:
        return self._groups.summary(every_row=True) if states else dict(self._summary)

    def _stacked(self, table: Callable[[Fit], "pd.DataFrame"]) -> "pd.DataFrame":
        """`table(fit)` of every series, as one table. A series on which it fails is left out, with a warning."""
        frames, failed = self._groups.each(lambda result: table(Fit(result)))
        return log_warnings(stacked(frames, failed))

    def table(self) -> "pd.DataFrame":
        from ismcmc.results.frames import estimates_frame

        groups = self._summary["groups"]
        return stacked({label: estimates_frame(found["estimates"]) for label, found in groups.items()}, self.failed)

    def states(self) -> "pd.DataFrame":
        return self._stacked(Fit.states)

    def expect(self, function: Callable[[dict[str, float], dict[str, Any]], Any]) -> "pd.DataFrame":
        return self._stacked(lambda fit: fit.expect(function))

    def predict(self, horizon: int, future: Any = None, *, seed: int = 0) -> "pd.DataFrame":
        from ismcmc.results.forecast import by_group

        future = by_group(future, self._groups.store)
        return self._stacked(lambda fit: fit.predict(horizon, future, seed=seed))

    def fitted(self, *, seed: int = 0) -> "pd.DataFrame":
        return self._stacked(lambda fit: fit.fitted(seed=seed))

    def report(self, out: str | os.PathLike, horizon: int = 0, future: Any = None) -> Path:
        from ismcmc.report.overview import write_overview

        return write_overview(self._groups, Path(out), horizon, future)

    def export(self, out: str | os.PathLike, table: str = "summary") -> Path:
        from ismcmc.report.export import export_groups

        for label, reason in export_groups(self._groups, Path(out), table).items():
            logging.getLogger("ismcmc").warning("Warning: Group %r is left out: %s", label, reason)
        return Path(out)


def grouped_result_of(fit: GroupedFit) -> GroupedResult:
    """The `GroupedResult` that a `GroupedFit` wraps."""
    return fit._groups


def grouped_fit(result: GroupedResult) -> Fit:
    """A `GroupedFit`, typed as `run` gives it. Type checkers do not follow `Fit.register`."""
    return cast(Fit, GroupedFit(result))
