"""The HTML report of one fit. Each section is a function that yields its HTML, and `write_report` joins them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.base.settings import listed
from ismcmc.inference.paths import can_observe
from ismcmc.problems.config import flatten
from ismcmc.reducer.summary import APPROXIMATE
from ismcmc.report import figures, html
from ismcmc.report.findings import stored_sections
from ismcmc.report.variance import advice, is_weighted, variance_shares, weight_efficiency
from ismcmc.results.display import ESTIMATE_COLUMNS, diagnostic_lines, estimate_cells
from ismcmc.results.result import Result, stored_kind
from ismcmc.storage.grouped import SeriesStore
from ismcmc.storage.output import check_place

_MOST_PANELS = 24  # in one figure, which bounds the size of the page
_MOST_INTERVALS = 150  # coefficients in the figure of their intervals
_MOST_DENSITIES = 3  # with more coefficients than this, they get intervals alone, and no densities or traces


def _shown(names: list[str], most: int = _MOST_PANELS) -> tuple[list[str], str]:
    """The names to plot, and a sentence about any others."""
    rest = f" These are the first {most} of {len(names)}; `ismcmc.plots` draws any."
    return names[:most], rest if len(names) > most else ""


def _series(result: Result) -> list[str]:
    return listed(result.store.header.config["data"]["y"])


def _verdict(result: Result) -> Iterator[str]:
    warnings = [text for text in result.summary()["warnings"] if text != APPROXIMATE]
    yield html.heading("Verdict")
    if not result.summary()["exact"]:
        yield html.callout(f"APPROXIMATE posterior. {APPROXIMATE}", "warning")
    elif warnings:
        count = "the warning" if len(warnings) == 1 else f"the {len(warnings)} warnings"
        yield html.callout(f"Exact posterior, but read {count} below before you rely on it.", "warning")
    else:
        yield html.callout(
            "Exact posterior, up to Monte Carlo error. The checks of the sampling gave no warning; "
            "whether the model suits the data is for `ismcmc check` and the plots to show.",
            "good",
        )
    yield from (html.callout(f"Warning: {text}", "warning") for text in warnings)
    yield html.paragraph(advice(result))
    yield from (html.paragraph(f"Note: {text}") for text in result.summary()["notes"])


def _why_no_band(result: Result) -> str | None:
    """Why the fitted band cannot be drawn, as the end of a sentence; None if it can."""
    header = result.store.header
    if not stored_kind(result.store).traits.has_dynamics:
        return "a LatentModel has no dynamics to simulate from."
    if not result.has_code:
        return (
            f"it needs your own code ({', '.join(header.own_code)}), and none is run unless you name it, "
            "with --model FILE or, in Python, model=…."
        )
    if not can_observe(result.problem.posterior):
        return "it needs a `simulate` function beside your own log density."
    return None


def _data(result: Result, horizon: int, future: Any) -> Iterator[str]:
    names, rest = _shown(_series(result))
    yield html.heading("Data and fit")
    if reason := _why_no_band(result):
        yield html.figure(figures.data(result, names), f"The observations of {', '.join(names)}.{rest}")
        yield html.paragraph(f"The fitted band is left out{', and the forecast with it' if horizon else ''}: {reason}")
        return
    ahead = f" The forecast covers the next {horizon:,} row(s)." if horizon else ""
    caption = (
        f"The observations of {', '.join(names)} and the fit to them. The band of replicated observations is where "
        f"the model would put new data at the same times, and should hold nearly all the points.{ahead}{rest}"
    )
    yield html.figure(figures.fitted(result, horizon, future, names), caption)


def _states(result: Result) -> Iterator[str]:
    yield html.heading("States")
    if not result.with_states().sample.has_states:
        yield html.paragraph("The states are left out: this store has none until `ismcmc phase2` is run on it.")
        return
    names, rest = _shown(result.store.header.states)
    yield html.figure(figures.states(result, names), f"Each state given all the data: {', '.join(names)}.{rest}")


def _parameters(result: Result) -> Iterator[str]:
    betas = figures.coefficient_names(result)
    known = result.reducer.sample.names
    names, rest = _shown(known if len(betas) <= _MOST_DENSITIES else [name for name in known if name not in betas])
    yield html.heading("Parameters")
    if betas:
        shown, others = _shown(betas, _MOST_INTERVALS)
        caption = f"The coefficients, each for one unit of its covariate, on the scale of the signal.{others}"
        yield html.figure(figures.coefficients(result, shown), caption)
    if not names:
        if not betas:
            yield html.paragraph("Every parameter is fixed, so there are no posteriors or traces to show.")
        return
    gap = " The gap between the two posteriors is the bias that the correction removed." if is_weighted(result) else ""
    caption = f"Densities over the range of each posterior. A wide prior is magnified, as its panel says.{gap}{rest}"
    yield html.figure(figures.parameters(result, names), caption)
    caption = f"The traces after burn-in. They should not drift, and every chain should cover the same range.{rest}"
    yield html.figure(figures.traces(result, names), caption)


def _estimates(result: Result) -> Iterator[str]:
    if result.summary()["estimates"]:
        yield html.heading("Estimates" if result.summary()["exact"] else "Approximate estimates")
        yield html.table(
            ESTIMATE_COLUMNS, [estimate_cells(name, row) for name, row in result.summary()["estimates"].items()]
        )
        yield html.paragraph(
            "States are given at the first and the last row. The quantiles describe the posterior; mcse is the Monte "
            "Carlo standard error of the mean, and ESS the number of independent draws that would match it."
        )


def _monte_carlo_error(result: Result) -> Iterator[str]:
    yield html.heading("Monte Carlo error")
    yield from map(html.paragraph, diagnostic_lines(result.summary()))
    if is_weighted(result):
        caption = (
            f"The importance weights, which keep {weight_efficiency(result):.0%} of the sample. "
            "They do best close to 1; a few far above the rest make the estimates unreliable."
        )
        yield html.figure(figures.weights(result), caption)
    names, rest = _shown(list(variance_shares(result)))
    if names:
        caption = "The variance decomposition: the IS share, then autocorrelation. More iterations shrink every part."
        if is_weighted(result):
            caption += (
                " More particles shrink the filter noise and, for a state, also some of the spread. "
                "The split within the IS share is rough."
            )
        yield html.figure(figures.variance(result, names), caption + rest)


def _settings(result: Result) -> Iterator[str]:
    header = result.store.header
    correction = result.reducer.sample.correction
    settings = flatten(header.config)
    settings["phase1.burnin"] = result.store.burnin
    if correction:  # it may have been made later, with other settings than the run's
        settings |= flatten({"phase2": vars(correction.record.settings)})
        if correction.record.seed != settings["seed"]:
            settings["seed of the correction"] = correction.record.seed
    elif not header.filter:
        settings = {key: value for key, value in settings.items() if not key.startswith("phase2.")}
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in settings.items()
        if value is not None
    ]
    yield html.heading("Model and settings")
    yield html.table(["key", "value"], rows, text_columns=2)
    yield html.paragraph(f"Run by ismcmc {header.versions['ismcmc']}. Data checksum: {header.data_sha256[:16]}.")


def _title(result: Result) -> str:
    """The series, and then the model's latent, components and families."""
    series = _series(result)
    model = result.store.header.config["model"]
    subject = ", ".join(series) if len(series) <= 3 else f"{len(series)} series"
    if isinstance(result.store, SeriesStore):
        subject += f" of {result.store.group_label}"
    parts = [model["latent"], *result.store.header.config.get("components", ()), *listed(model["family"])]
    return f"{subject}: {', '.join(dict.fromkeys(parts))}"


def check_page(out: Path, store: Path | None) -> None:
    """Raise an `InputError` unless `out` is the name of an HTML file outside the store."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the report is an HTML page. End the name in .html.")
    check_place(out, store)


def write_report(result: Result, out: Path, horizon: int = 0, future: Any = None) -> Path:
    """Write the report as one HTML file that needs no other, and return the path.

    A user's own code is run only if the result was given it.
    """
    check_page(out, result.store.folder)
    if future is not None and not horizon:
        raise InputError("--future has no use without a forecast. Give its number of rows with --horizon.")
    sections = (
        _verdict(result),
        _data(result, horizon, future),
        stored_sections(result.store),
        _states(result),
        _parameters(result),
        _estimates(result),
        _monte_carlo_error(result),
        _settings(result),
    )
    return html.write_page(html.document(_title(result), [part for section in sections for part in section]), out)
