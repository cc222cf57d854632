"""A first config for a table of data: a family, a season and priors guessed from the numbers, with comments."""

import contextlib
import json
import math
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.describing.binding import column_names, listed, make_data, make_families, make_latent
from ismcmc.describing.config import DEFAULT_SEED, Config, apply_settings, flatten, parse_config
from ismcmc.describing.defaults import resolve
from ismcmc.describing.own import is_own, load_own
from ismcmc.describing.problem import bind
from ismcmc.models.families import BuiltInFamily
from ismcmc.reading import Table, Timeline, read_table, survey
from ismcmc.storage.output import check_place, write_file

_HOUR, _DAY = 3600, 86_400
_LONGEST_SEASON = 24  # a longer one makes a first run slow, so it is only offered
_MOST_OFFERED = 12
_REMARKS = {
    "seed": "decides every random number",
    "data.path": "relative to this file",
    "data.y": "the observations",
    "model.period": "the rows in one season",
    "model.initial_variance": "of the first state, whose mean is 0; wide enough for these data",
    "parameters.sd_level": "how far the level moves from one row to the next",
    "parameters.sd_slope": "lets the level follow a changing trend",
    "parameters.sd_seasonal": "how fast the seasonal pattern changes; 0 fixes it",
    "parameters.sd_obs": "the noise in each observation",
    "parameters.dispersion": "the variance is mean + mean^2 / dispersion",
    "parameters.shape": "the variance is mean^2 / shape",
    "parameters.mu": "the long-run mean of the state",
    "parameters.rho": "the state's correlation from one row to the next",
    "parameters.sigma": "the size of the state's shocks",
    "phase1.target_ess": "the run goes on until it has so many effective draws",
    "phase2.particles": "for each accepted state",
}


class _Scale(NamedTuple):
    """Of the signal, which is on the scale of the family's link."""

    centre: float
    spread: float
    step: float  # the size of a change from one row to the next


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _correlation_with_last(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1.0))


def _looks_like_returns(name: str, y: np.ndarray) -> bool:
    """Centred on 0 and without memory, but with calm and wild spells."""
    if len(y) < 30 or y.min() >= 0 or abs(y.mean()) > 0.3 * y.std() or abs(_correlation_with_last(y)) > 0.25:
        return False
    return "return" in name.lower() or _correlation_with_last(np.abs(y - y.mean())) > 2.5 / math.sqrt(len(y))


def _dispersion_index(y: np.ndarray, size: np.ndarray, period: int | None) -> float:
    """Variance over mean, from pairs of counts a row or a season apart, which a trend hardly affects."""
    indices = []
    for lag in (1, period or 1):
        total, share = y[lag:] + y[:-lag], size[lag:] / (size[lag:] + size[:-lag])
        if (usable := total > 0).any():  # given their total, one of two Poisson counts is binomial
            total, share = total[usable], share[usable]
            indices.append(float(np.mean((y[lag:][usable] - total * share) ** 2 / (total * share * (1 - share)))))
    return min(indices, default=1.0)


def _guess_family(config: Config, table: Table, series: int, period: int | None) -> tuple[str, str]:
    """The family, and the reason for it."""

    def column(names: str | list[str] | None) -> str:
        found = listed(names) or [""]
        return found[min(series, len(found) - 1)]

    name, exposure = column(config.data.y), column(config.data.exposure)
    size = table.columns[exposure] if exposure else np.ones(len(table.places))
    values = np.where(size > 0, table.columns[name], np.nan)
    y = values[np.isfinite(values)]
    if column(config.data.trials):
        return "binomial", "successes out of trials"
    if not exposure and np.isin(y, (0, 1)).all():
        return "binomial", "every value is 0 or 1"
    if (y >= 0).all() and (y == y.round()).all():
        index = _dispersion_index(values, size, period)
        if index > 1.5:
            return "negative_binomial", f"counts that vary about {_rounded(index):g} times as much as Poisson counts"
        if index > 0.3 or y.mean() < 20:
            return "poisson", "counts"
    if exposure or (y.min() > 0 and y.max() > 3 * y.min()):
        return "gamma", "positive values whose noise is taken to grow with their size"
    if _looks_like_returns(name, y):
        return "sv", "values around 0 with a changing volatility, like returns"
    return "gaussian", "real values"


def _season(timeline: Timeline) -> int | None:
    """The rows in a year, a week or a day, where the data hold two of them."""
    step = timeline.step
    if timeline.kind in ("month", "quarter"):
        rows = 12 / step
    elif timeline.kind in ("date", "instant"):
        rows = 52 if step == 7 * _DAY else 7 if step == _DAY else _DAY / step if step >= _HOUR / 4 else 0
    else:
        return None
    return int(rows) if timeline.regular and rows == int(rows) and 2 <= rows <= len(timeline.labels) / 2 else None


def _scale(signals: list[np.ndarray]) -> _Scale:
    pooled = np.concatenate([np.zeros(0), *signals])
    if not len(pooled):
        return _Scale(0.0, 1.0, 1.0)
    changes = np.concatenate([np.diff(signal) for signal in signals])
    centre = float(pooled.mean())
    spread = float(pooled.std()) if np.ptp(pooled) else 0.1 * abs(centre) or 1.0
    return _Scale(centre, spread, math.sqrt(np.mean(changes**2)) if changes.any() else spread)


def _scaled_priors(scale: _Scale, is_volatility: bool) -> dict[str, str]:
    if is_volatility:  # single returns say little about the size of the log variance's moves
        scale = scale._replace(spread=2.0, step=1.0)
    step, reach = _rounded(scale.step), _rounded(2.5 * scale.spread)
    return dict.fromkeys(("sd_level", "sd_seasonal", "sd_noise", "sd_obs", "sigma"), f"halfnormal({step:g})") | {
        "sd_slope": f"halfnormal({step / 10:g})",
        "mu": f"normal({round(scale.centre, 1 - math.floor(math.log10(reach))) + 0.0:.12g}, {reach:g})",
        "rho": "uniform(-0.9999, 0.9999)",
        "dispersion": "lognormal(3, 2)",
        "shape": "lognormal(3, 2.5)",
    }


def _beta_sd(covariate: np.ndarray, scale: _Scale) -> float:
    """Lets a usual change in the covariate move the signal across its range."""
    values = covariate[np.isfinite(covariate)]
    return _rounded(2.5 * scale.spread / (values.std() if np.ptp(values) else abs(values[0]) or 1.0))


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(folder: Path, path: str) -> str:
    target = Path(path).expanduser().absolute()
    target = target.parent.resolve() / target.name
    with contextlib.suppress(ValueError):  # another drive
        relative = Path(os.path.relpath(target, folder.resolve())).as_posix()
        if not relative.startswith(("~", "../../..")):
            return relative
    return target.as_posix()


class _Draft:
    """The keys chosen so far. The user's settings win over every guess, and an empty one leaves its key out."""

    def __init__(self, data: Path, settings: Mapping[str, Any]) -> None:
        self.settings, self.remarks = settings, dict(_REMARKS)
        self.guesses: dict[str, Any] = {"seed": DEFAULT_SEED, "data.path": str(data)}
        self.offers: dict[str, Any] = {"phase1.target_ess": 1000, "phase2.particles": "auto"}
        self.path = Path(self.config.data.path or data)
        others = self._choose_columns()
        config = self.config
        self.own = {
            reference: load_own(reference, role)
            for role in ("latent", "family")
            for reference in filter(is_own, listed(getattr(config.model, role)))
        }
        self.continuous = bool(config.model.latent) and make_latent(self._without_season(), self.own).continuous
        self.table = self._read(column_names(config.data))
        self._choose_model()
        self._choose_priors(others)

    @property
    def raw(self) -> dict[str, Any]:
        return apply_settings({"data": {}, "model": {}, "parameters": {}}, self.guesses | dict(self.settings))

    @property
    def config(self) -> Config:
        return parse_config(self.raw)

    def _without_season(self) -> Config:
        return self.config.overridden({"model.period": None, "parameters.sd_seasonal": None})

    def _read(self, names: list[str]) -> Table:
        config = self.config
        return read_table(self.path, names, config.data.time, config.table_format, continuous=self.continuous)

    def _choose_columns(self) -> list[str]:
        """Returns the numeric columns that are left over."""
        data, found = self.config.data, survey(self.path, self.config.table_format)
        roles = (data.y, data.time, data.covariates, data.exposure, data.trials, data.inputs)
        taken = {name.strip().casefold() for role in roles for name in listed(role)}
        free = [name for name in found.numeric if name.casefold() not in taken]
        if not data.y:
            if not free:
                raise InputError(f"{self.path} has no column of numbers to model. Name the observations with --y.")
            self.guesses["data.y"] = free.pop(0)
        if found.time and found.time.casefold() not in taken:
            self.guesses["data.time"] = found.time
        return free

    def _choose_model(self) -> None:
        config = self.config
        period = config.model.period or _season(self.table.timeline)
        own = self.own.get(config.model.latent or "")
        if not config.model.family and (not own or own.value.needs_family):
            guesses = [_guess_family(config, self.table, i, period) for i in range(len(listed(config.data.y)))]
            families = [family for family, _ in guesses]
            self.guesses["model.family"] = families if len(set(families)) > 1 else families[0]
            self.remarks["model.family"] = "; ".join(dict.fromkeys(reason for _, reason in guesses))
        self.is_volatility = set(listed(self.config.model.family)) in ({"sv"}, {"sv_t"}, {"sv", "sv_t"})
        if not config.model.latent:
            stationary = self.is_volatility and not config.model.period
            self.guesses["model.latent"] = "ar1" if stationary else "structural"
            self.remarks["model.latent"] = "a log variance that returns to its mean" if stationary else "a moving level"
        if self.config.model.latent != "structural":
            return
        self.offers["parameters.sd_slope"] = None
        declined = any(self.settings.get(key, True) is None for key in ("model.period", "parameters.sd_seasonal"))
        if period and not declined:
            wanted = config.model.period or period <= _LONGEST_SEASON or "sd_seasonal" in config.parameters
            (self.guesses if wanted else self.offers).update({"model.period": period, "parameters.sd_seasonal": 0})
            if not wanted:
                self.remarks["model.period"] += "; needs sd_seasonal, and makes the run slower"

    def _choose_priors(self, others: list[str]) -> None:
        config, columns = self.config, self.table.columns
        latent = make_latent(config, self.own)
        families = make_families(config, latent, self.own)
        data = make_data(config.data, families, columns, self.table.timeline.positions)
        signals = []
        for family, y, size in zip(families, data.informative.T, data.size.T, strict=False):
            if isinstance(family, BuiltInFamily) and (seen := np.isfinite(y)).any():
                with np.errstate(all="ignore"):  # a value that the family refuses is named when the draft is checked
                    signal = family.first_guess(y[seen], size[seen], {})
                signals.append(signal[np.isfinite(signal)])
        scale = _scale(signals)
        priors = _scaled_priors(scale, self.is_volatility)
        self.guesses.pop("parameters.sd_seasonal", None)
        parts: list[Any] = [latent, *families]
        for part, reference in zip(parts, self._references(len(families)), strict=True):
            for name, domain in part.domains.items():
                if reference in self.own:
                    self.remarks[f"parameters.{name}"] = "a placeholder: give a prior on this parameter's own range"
                if name not in getattr(part, "preset", ()):
                    scaled = None if reference in self.own else priors.get(name)
                    self.guesses[f"parameters.{name}"] = scaled or domain.example
        for key in self.offers.keys() & {"parameters.sd_slope", "parameters.sd_seasonal"}:
            self.offers[key] = priors[key.removeprefix("parameters.")]
        reach = abs(scale.centre) + 2 * scale.spread
        for name in data.covariate_names:
            sd = _beta_sd(columns[name], scale)
            self.guesses[f"parameters.beta_{name}"] = f"normal(0, {sd:g})"
            reach += sd * abs(float(np.nanmean(columns[name]))) / 2  # the level makes up for a covariate far from 0
        if len(latent.start.states) and config.model.initial_variance is None:
            self.guesses["model.initial_variance"] = _rounded(max(3 * reach, 3) ** 2)
        if families and not data.covariate_names:
            self._offer_covariates(others, np.isfinite(data.y).any(axis=1), scale)

    def _references(self, families: int) -> list[str | None]:
        """The names of the latent and of each series' family."""
        model = self.config.model
        return [model.latent, *(listed(model.family) * families)[:families]]

    def _offer_covariates(self, names: list[str], observed: np.ndarray, scale: _Scale) -> None:
        """Only those that would run: readable, varying, and given wherever y is."""
        for name in names[:_MOST_OFFERED]:
            with contextlib.suppress(InputError):
                values = self._read([*listed(self.config.data.y), name]).columns[name]
                if len(values) == len(observed) and observed.any() and np.ptp(values[observed]) > 0:
                    self.offers.setdefault("data.covariates", []).append(name)
                    self.offers[f"parameters.beta_{name}"] = f"normal(0, {_beta_sd(values, scale):g})"
        self.remarks["data.covariates"] = "each needs its beta below"

    def text(self, folder: Path) -> str:
        def anchored(key: str, value: Any) -> Any:
            if isinstance(value, list):
                return [anchored(key, item) for item in value]
            is_path = key == "data.path" or (key in ("model.latent", "model.family") and is_own(value))
            return _path_from(folder, value) if is_path else value

        chosen = flatten(self.raw)
        sections: dict[str, list[str]] = {name: [] for name in ("", "data", "model", "parameters", "phase1", "phase2")}
        sections[""].append("# A first guess from the data. Check the family, the season and the priors.")
        sections["parameters"].append("# Each is a prior, or a number that fixes the parameter.")
        for key in sorted({**chosen, **self.offers}, key=lambda key: key not in ("data.path", "model.latent")):
            section, name = key.split(".", 1) if "." in key else ("", key)
            name = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
            value = anchored(key, chosen[key]) if key in chosen else self.offers[key]
            remark = f"  # {self.remarks[key]}" if key in self.remarks else ""
            sections[section].append(f"{'' if key in chosen else '# '}{name} = {_toml(value)}{remark}")
        parts = ("\n".join([f"[{name}]"] * bool(name) + lines) for name, lines in sections.items())
        return "\n\n".join(parts) + "\n"


def write_starter(data: Path, out: Path | None, settings: Mapping[str, Any], overwrite: bool) -> str:
    """Write a config that runs as it stands, and return what to tell the user. `settings` holds dotted keys."""
    draft = _Draft(data, settings)
    out = out or draft.path.with_suffix(".toml")
    check_place(out)
    if out.exists() and out.samefile(draft.path):
        raise InputError(f"{out} is the data. Choose another --out.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or replace it with --overwrite.")
    config = draft.config
    resolve(bind(config, lambda config, continuous: draft.table))
    write_file(draft.text(out.parent).encode(), out)
    season = f" with a season of {config.model.period}" if config.model.period else ""
    family = f", family {', '.join(listed(config.model.family))}" if config.model.family else ""
    return (
        f"Wrote {out}: {', '.join(map(repr, listed(config.data.y)))}, {len(draft.table.places):,} rows, "
        f"latent {config.model.latent}{season}{family}.\n"
        f"Check its guesses, then: {shlex.join(['ismcmc', 'run', str(out), '--store', str(out.with_suffix('.zarr'))])}"
    )
