"""A first config for a table of data, with comments, and with more keys on offer in comments."""

import contextlib
import json
import logging
import math
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.describing.binding import column_names, listed, make_data, make_families, make_latent, make_posterior
from ismcmc.describing.config import DEFAULT_SEED, Config, apply_settings, flatten, parse_config
from ismcmc.describing.defaults import resolve
from ismcmc.describing.guesses import (
    beta_sd,
    guess_family,
    guess_season,
    mean_prior,
    rounded,
    scale_of,
    scaled_priors,
)
from ismcmc.describing.misfits import misfits, missing_codes
from ismcmc.describing.own import is_own, load_own
from ismcmc.describing.problem import bind
from ismcmc.models.families import BuiltInFamily
from ismcmc.models.latent import Latent
from ismcmc.reading import Needs, Table, read_table, survey
from ismcmc.storage.output import check_place, write_file

log = logging.getLogger("ismcmc")
_LONGEST_SEASON = 24  # a longer one makes a first run slow, so it is only offered
_MOST_OFFERED = 12
_REMARKS = {
    "seed": "decides every random number",
    "data.path": "relative to this file",
    "data.y": "the observations",
    "model.period": "the rows in one season",
    "model.initial_variance": "of the first state, whose mean is 0",
    "data.missing": "far outside the other values, so taken for a code",
    "data.covariates": "each needs its beta below",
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
        latent = make_latent(self._without_season(), self.own) if config.model.latent else Latent
        self.needs = Needs(latent.continuous, config.model.period, latent.in_time)
        self.table = self._read(column_names(config.data))
        codes = [code for values in self.table.columns.values() for code in missing_codes(values)]
        if codes and "data.missing" not in settings:
            self.guesses["data.missing"] = list(dict.fromkeys(codes))
            log.warning("Note: %s is far outside the other values, so data.missing takes it for a code.", codes[0])
            self.table = self._read(column_names(config.data))
        self._choose_model()
        if self.config.model.period != self.needs.period:
            self.needs = self.needs._replace(period=self.config.model.period)
            self.table = self._read(column_names(config.data))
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
        return read_table(self.path, names, config.data.time, config.table_format, self.needs)

    def _choose_columns(self) -> list[str]:
        """Returns the numeric columns that are left over."""
        data, found = self.config.data, survey(self.path, self.config.table_format)
        roles = (data.y, data.time, data.covariates, data.exposure, data.trials, data.inputs)
        taken = {name.strip().casefold() for role in roles for name in listed(role)}
        free = [name for name in found.numeric if name.casefold() not in taken]
        if not data.y:
            if not free:
                raise InputError(f"{self.path} has no column of numbers to model. Name the observations with --y.")
            if found.months_across:
                raise InputError(
                    f"{self.path} has a column for each month. Give each month a row, as pandas' melt does, or name "
                    "one column with --y for a yearly series."
                )
            self.guesses["data.y"] = free.pop(0)
        if found.time and taken.isdisjoint(name.casefold() for name in listed(found.time)):
            self.guesses["data.time"] = found.time
        return free

    def _choose_model(self) -> None:
        config = self.config
        period = config.model.period or guess_season(self.table.timeline)
        own = self.own.get(config.model.latent or "")
        if not config.model.family and (not own or own.value.needs_family):
            guesses = [guess_family(config, self.table, i, period) for i in range(len(listed(config.data.y)))]
            families = [family for family, _ in guesses]
            self.guesses["model.family"] = families if len(set(families)) > 1 else families[0]
            self.remarks["model.family"] = "; ".join(dict.fromkeys(reason for _, reason in guesses))
        self.is_volatility = set(listed(self.config.model.family)) in ({"sv"}, {"sv_t"}, {"sv", "sv_t"})
        if not config.model.latent:
            stationary = self.is_volatility and not config.model.period
            self.guesses["model.latent"] = "ar1" if stationary else "structural"
            self.remarks["model.latent"] = "a log variance that returns to its mean" if stationary else "a moving level"
        if self.config.model.latent == "arima" and (config.model.order or [])[1:2] == [0]:
            self.guesses["parameters.mu"] = 0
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
        scale = scale_of(signals)
        priors = scaled_priors(scale, self.is_volatility)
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
        if families and not data.covariate_names:
            columns = columns | self._offer_covariates(others, data.y[:, 0], np.isfinite(data.y).any(axis=1))
        # The level or mu has to make up for a covariate that is far from 0, also for one that is only on offer.
        shift = 0.0
        for name in data.covariate_names or self.offers.get("data.covariates", []):
            sd = beta_sd(columns[name], scale)
            (self.guesses if data.covariate_names else self.offers)[f"parameters.beta_{name}"] = f"normal(0, {sd:g})"
            shift = math.hypot(shift, sd * float(np.nanmean(columns[name])))
        if "parameters.mu" in self.guesses and config.model.latent not in self.own:
            is_drift = bool(config.model.order and config.model.order[1])
            self.guesses["parameters.mu"] = (
                f"normal(0, {rounded(2.5 * scale.step):g})"
                if is_drift
                else mean_prior(scale, shift, self.is_volatility)
            )
        if len(latent.start.states) and config.model.initial_variance is None:
            self._choose_start(abs(scale.centre) + 2 * scale.spread + shift / 2)

    def _choose_start(self, reach: float) -> None:
        """Diffuse if the posterior is then proper, with every part on offer too."""
        key = "model.initial_variance"
        parts = {name: value for name, value in self.offers.items() if name.startswith(("model.", "parameters.sd_"))}
        fullest = self.config.overridden(parts | {key: "diffuse"})
        if make_posterior(fullest, make_latent(fullest, self.own), self.own, self.table).opening:
            self.guesses[key], self.remarks[key] = "diffuse", "the data alone decide the first state"
        else:
            self.guesses[key] = rounded(max(3 * reach, 3) ** 2)
            self.remarks[key] += "; these data say too little for a diffuse start"

    def _references(self, families: int) -> list[str | None]:
        """The names of the latent and of each series' family."""
        model = self.config.model
        return [model.latent, *(listed(model.family) * families)[:families]]

    def _readable(self, names: list[str]) -> dict[str, np.ndarray]:
        """All at once if that works, since a workbook is slow to read."""
        try:
            columns = self._read([*listed(self.config.data.y), *names]).columns if names else {}
        except InputError:
            return (
                {}
                if len(names) == 1
                else self._readable(names[: len(names) // 2]) | self._readable(names[len(names) // 2 :])
            )
        return {name: columns[name] for name in names}

    def _offer_covariates(self, names: list[str], y: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
        """Only those that would run: readable, varying, given wherever y is, and not y itself on another scale."""
        offered, seen = dict[str, np.ndarray](), np.isfinite(y)
        for name, values in self._readable(names[:_MOST_OFFERED]).items():
            if len(values) == len(y) and seen.sum() > 2 and np.ptp(values[observed]) > 0 and not missing_codes(values):
                with np.errstate(all="ignore"):
                    offered |= {} if abs(np.corrcoef(values[seen], y[seen])[0, 1]) > 1 - 1e-9 else {name: values}
        if offered:
            self.offers["data.covariates"] = list(offered)
        return offered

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
    for text in misfits(resolve(bind(config, lambda config, needs: draft.table)), asked=False):
        log.warning("Warning: %s", text)
    write_file(draft.text(out.parent).encode(), out)
    season = f" with a season of {config.model.period}" if config.model.period else ""
    family = f", family {', '.join(listed(config.model.family))}" if config.model.family else ""
    return (
        f"Wrote {out}: {', '.join(map(repr, listed(config.data.y)))}, {len(draft.table.places):,} rows, "
        f"latent {config.model.latent}{season}{family}.\n"
        f"Check its guesses, then: {shlex.join(['ismcmc', 'run', str(out), '--store', str(out.with_suffix('.zarr'))])}"
    )
