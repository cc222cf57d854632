"""The report of one fit."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ismcmc import plots
from ismcmc.binding import listed
from ismcmc.config import flatten
from ismcmc.display import ESTIMATE_COLUMNS, diagnostic_lines, estimate_cells
from ismcmc.errors import InputError
from ismcmc.fit import Fit
from ismcmc.models.paths import can_observe
from ismcmc.reducer.summary import APPROXIMATE
from ismcmc.report import html
from ismcmc.report.output import check_place
from ismcmc.report.variance import advice, is_weighted, variance_shares, weight_efficiency

_MOST_PANELS = 24  # in one figure, which bounds the size of the page


def _shown(names: list[str]) -> tuple[list[str], str]:
    """The names to plot, and a sentence about any others."""
    rest = f" These are the first {_MOST_PANELS} of {len(names)}; `ismcmc.plots` draws any."
    return names[:_MOST_PANELS], rest if len(names) > _MOST_PANELS else ""


def _series(fit: Fit) -> list[str]:
    return listed(fit._store.header["config"]["data"]["y"])


def _verdict(fit: Fit) -> Iterator[str]:
    warnings = [text for text in fit.warnings if text != APPROXIMATE]
    yield html.heading("Verdict")
    if not fit.summary()["exact"]:
        yield html.callout(f"APPROXIMATE posterior. {APPROXIMATE}", "warning")
    elif warnings:
        count = "the warning" if len(warnings) == 1 else f"the {len(warnings)} warnings"
        yield html.callout(f"Exact posterior, but read {count} below before you rely on it.", "warning")
    else:
        yield html.callout(
            "Exact posterior, up to Monte Carlo error. The checks of the sampling gave no warning; "
            "whether the model suits the data is for the plots to show.",
            "good",
        )
    yield from (html.callout(f"Warning: {text}", "warning") for text in warnings)
    yield html.paragraph(advice(fit))
    yield from (html.paragraph(f"Note: {text}") for text in fit.summary()["notes"])


def _why_no_band(fit: Fit) -> str | None:
    header = fit._store.header
    if header["config"]["phase2"]["weighting"] == "own":
        return "a LatentModel has no dynamics to simulate from."
    if not fit._has_code:
        return (
            f"it needs your own code ({', '.join(header['own_code'])}), and none is run unless you name it, "
            "with --model FILE or, in Python, model=…."
        )
    if not can_observe(fit._model._posterior):
        return "it needs a `simulate` function beside your own log density."
    return None


def _data(fit: Fit, horizon: int, future: Any) -> Iterator[str]:
    names, rest = _shown(_series(fit))
    yield html.heading("Data and fit")
    if reason := _why_no_band(fit):
        yield html.figure(plots.data(fit, names), f"The observations of {', '.join(names)}.{rest}")
        yield html.paragraph(f"The fitted band is left out{', and the forecast with it' if horizon else ''}: {reason}")
        return
    ahead = f" The forecast covers the next {horizon:,} row(s)." if horizon else ""
    caption = (
        f"The observations of {', '.join(names)} and the fit to them. The band of replicated observations is where "
        f"the model would put new data at the same times, and should hold nearly all the points.{ahead}{rest}"
    )
    yield html.figure(plots.fitted(fit, horizon, future, names), caption)


def _states(fit: Fit) -> Iterator[str]:
    yield html.heading("States")
    if not fit._state_reducer.sample.has_states:
        yield html.paragraph("The states are left out: this store has none until `ismcmc phase2` is run on it.")
        return
    names, rest = _shown(fit._store.header["states"])
    yield html.figure(plots.states(fit, names), f"Each state given all the data: {', '.join(names)}.{rest}")


def _parameters(fit: Fit) -> Iterator[str]:
    names, rest = _shown(fit._store.header["parameters"])
    yield html.heading("Parameters")
    if not names:
        yield html.paragraph("Every parameter is fixed, so there are no posteriors or traces to show.")
        return
    gap = " The gap between the two posteriors is the bias that the correction removed." if is_weighted(fit) else ""
    caption = f"Densities over the range of each posterior. A wide prior is magnified, as its panel says.{gap}{rest}"
    yield html.figure(plots.parameters(fit, names), caption)
    caption = f"The traces after burn-in. They should not drift, and every chain should cover the same range.{rest}"
    yield html.figure(plots.traces(fit, names), caption)


def _estimates(fit: Fit) -> Iterator[str]:
    if fit.estimates:
        yield html.heading("Estimates" if fit.summary()["exact"] else "Approximate estimates")
        yield html.table(ESTIMATE_COLUMNS, [estimate_cells(name, row) for name, row in fit.estimates.items()])
        yield html.paragraph(
            "States are given at the first and the last row. The quantiles describe the posterior; mcse is the Monte "
            "Carlo standard error of the mean, and ESS the number of independent draws that would match it."
        )


def _precision(fit: Fit) -> Iterator[str]:
    yield html.heading("Monte Carlo error")
    yield from map(html.paragraph, diagnostic_lines(fit.summary()))
    if is_weighted(fit):
        caption = (
            f"The importance weights, which keep {weight_efficiency(fit):.0%} of the sample. "
            "They do best close to 1; a few far above the rest make the estimates unreliable."
        )
        yield html.figure(plots.weights(fit), caption)
    names, rest = _shown(list(variance_shares(fit)))
    if names:
        caption = "The variance decomposition: the IS share, then autocorrelation. More iterations shrink every part."
        if is_weighted(fit):
            caption += (
                " More particles shrink the filter noise and, for a state, also some of the spread. "
                "The split within the IS share is rough."
            )
        yield html.figure(plots.variance(fit, names), caption + rest)


def _settings(fit: Fit) -> Iterator[str]:
    header, correction = fit._store.header, fit._reducer.sample.correction
    settings = flatten(header["config"])
    if correction:  # it may have been made later, with other settings than the run's
        settings |= flatten({"phase2": correction.record["settings"]})
        if correction.record["seed"] != settings["seed"]:
            settings["seed of the correction"] = correction.record["seed"]
    elif not header["filter"]:
        settings = {key: value for key, value in settings.items() if not key.startswith("phase2.")}
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in settings.items()
        if value is not None
    ]
    yield html.heading("Model and settings")
    yield html.table(["key", "value"], rows, text_columns=2)
    yield html.paragraph(f"Run by ismcmc {header['versions']['ismcmc']}. Data checksum: {header['data_sha256'][:16]}.")


def _title(fit: Fit) -> str:
    series, model = _series(fit), fit._store.header["config"]["model"]
    subject = ", ".join(series) if len(series) <= 3 else f"{len(series)} series"
    return f"{subject}: {', '.join(dict.fromkeys([model['latent'], *listed(model['family'])]))}"


def write_report(fit: Fit, out: Path, horizon: int = 0, future: Any = None) -> Path:
    """One HTML file that needs no other. A user's own code is run only if the fit was given it."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the report is an HTML page. End the name in .html.")
    if future is not None and not horizon:
        raise InputError("--future has no use without a forecast. Give its number of rows with --horizon.")
    check_place(out, fit.path)
    sections = (
        _verdict(fit),
        _data(fit, horizon, future),
        _states(fit),
        _parameters(fit),
        _estimates(fit),
        _precision(fit),
        _settings(fit),
    )
    return html.write_page(html.document(_title(fit), [part for section in sections for part in section]), out)
