"""`Assessment`: the public wrapper of the summary of a check, a comparison or an impact."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ismcmc.assessment.outline import finding_text
from ismcmc.base.errors import InputError
from ismcmc.groups.overview import checks_text
from ismcmc.groups.results import stacked
from ismcmc.storage.grouped import GroupedStore, SeriesStore
from ismcmc.storage.store import Store
from ismcmc.tables import Timeline

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ismcmc.report.findings import Finding


class Assessment:
    """What `check`, `compare` and `impact` return. Printing it shows the verdict, the tables and the warnings.

    The examples of its methods go on from this one.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> checked = ismcmc.check(ismcmc.run(model, progress=False), start=4, progress=False)
    >>> checked.warnings
    []
    """

    def __init__(self, kind: str, summary: dict[str, Any], stores: list[Store]) -> None:
        self._kind = kind
        self._summary = summary
        self._stores = stores

    @property
    def _finding(self) -> "Finding":
        from ismcmc.report.findings import Finding

        return Finding(self._kind, self._summary, Timeline(**self._stores[0].timeline()))

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the computed figures. Objections to the model itself are in the verdict."""
        return list(self._summary["warnings"])

    def _text(self) -> str:
        return finding_text(self._kind, self._summary)

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"Warning: {text}" for text in self.warnings)])

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints.

        Returns
        -------
        dict

        Examples
        --------
        >>> -15 < checked.summary()["log_score"] < -12
        True
        """
        return copy.deepcopy(self._summary)

    def table(self) -> "pd.DataFrame":
        """The rows of a check or an impact, or the models of a comparison.

        Returns
        -------
        DataFrame
            Indexed by time, or by the model's name. The names of nested fields are joined by dots.

        Examples
        --------
        >>> list(checked.table()["series.y.observed"])
        [5.0, 4.0, 9.0, 7.0, 6.0]
        """
        return self._finding.table()

    def plot(self) -> "Figure":
        """The figure that the report shows.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> len(checked.plot().axes)
        5
        """
        return self._finding.figure()

    def save(self, out: str | os.PathLike) -> Path:
        """Write the table, the figure or a page.

        Parameters
        ----------
        out : path
            The file. Its ending, .csv, .parquet, .png or .html, chooses what it holds.

        Returns
        -------
        Path

        Examples
        --------
        >>> checked.save("check.html").name
        'check.html'
        """
        return self._finding.write(Path(out), [store.folder for store in self._stores])


class GroupedCheck(Assessment):
    """The checks of many series. Its table stacks theirs, and it has no figure or page."""

    def __init__(self, summary: dict[str, Any], store: GroupedStore) -> None:
        super().__init__("check", summary, [])
        self._store = store

    @property
    def _finding(self) -> "Finding":
        raise InputError("A figure or a page is of one series. Choose it with --group, or check fit[label].")

    def _text(self) -> str:
        return checks_text(self._summary)

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        groups = self._summary["groups"].items()
        return {label: Assessment("check", found, [SeriesStore(self._store, label)]).table() for label, found in groups}

    def table(self) -> "pd.DataFrame":
        return stacked(self._tables(), self._summary["failed"])

    def save(self, out: str | os.PathLike) -> Path:
        from ismcmc.report.export import write_stacked

        if Path(out).suffix.lower() in (".png", ".html"):
            _ = self._finding  # raises the error that says to choose one series
        tables = {label: table.reset_index() for label, table in self._tables().items()}
        return write_stacked(tables, self._summary["failed"], Path(out), self._store.path)


def text_of(assessment: Assessment) -> str:
    """The verdict and the tables as text, without the warnings, which the CLI prints to stderr."""
    return assessment._text()
