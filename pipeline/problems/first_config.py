"""Writes the config of `ismcmc init`: a first guess from a table of data, with optional keys commented out."""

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
from ismcmc.base.settings import listed
from ismcmc.models.data import Data
from ismcmc.models.families.base import Family
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.models.latents.base import Latent
from ismcmc.problems.config import DEFAULT_SEED, Config, apply_settings, flatten, names_code, parse_config
from ismcmc.problems.data_warnings import data_warnings, missing_codes
from ismcmc.problems.defaults import resolve
from ismcmc.problems.grouped import grouped_problem
from ismcmc.problems.guesses import (
    LONGEST_SEASON,
    SignalScale,
    beta_sd,
    family_for_all,
    guess_harmonics,
    guess_season,
    mean_prior,
    rounded,
    scale_of,
    scaled_priors,
)
from ismcmc.problems.own_code import is_own, load_own
from ismcmc.problems.posterior import (
    code_references,
    column_names,
    make_data,
    make_families,
    make_latent,
    make_posterior,
    needs_of,
)
from ismcmc.problems.problem import bind
from ismcmc.storage.output import check_place, write_file
from ismcmc.tables import Groups, LongTableError, Table, level_columns, read_groups, read_table, survey, with_holidays

log = logging.getLogger("ismcmc")
# Both limits are round figures by judgement. Higher ones would look at more of the table, and take longer.
_MOST_OFFERED = 12  # the most unused columns that are tried as covariates
_MOST_SERIES = 100  # the most series of a long table that the guesses are made from
#: The comment that follows each key in the written file.
_REMARKS = {
    "seed": "decides every random number",
    "data.path": "relative to this file",
    "data.y": "the observations",
    "data.group": "each of its series is fitted by itself",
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
    "phase2.particles": "for each accepted draw",
}


def _toml(value: Any) -> str:
    """Return a value as TOML text."""
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _section_and_name(key: str) -> tuple[str, str]:
    """Split a dotted key into its TOML table, which is "" at the top level, and its name there."""
    if "." not in key:
        return "", key
    section, name = key.split(".", 1)
    if section == "components":
        section, name = key.rsplit(".", 1)
    return section, name


def _path_from(folder: Path, path: str) -> str:
    """Return `path` relative to `folder`, or absolute if it is three or more folders up or on another drive."""
    target = Path(path).expanduser().absolute()
    target = target.parent.resolve() / target.name
    with contextlib.suppress(ValueError):  # another drive
        relative = Path(os.path.relpath(target, folder.resolve())).as_posix()
        if not relative.startswith(("~", "../../..")):
            return relative
    return target.as_posix()


def _some_series(groups: Groups) -> list[Table]:
    """Read an evenly spaced sample of the series, and return those that can be read, the longest first."""
    tables = []
    errors = []
    stride = len(groups.tables) // _MOST_SERIES + 1
    for read in list(groups.tables.values())[::stride]:
        try:
            tables.append(read())
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return sorted(tables, key=lambda table: -len(table.places))


class _Draft:
    """A config that is guessed in stages: the columns, then the model, then the priors.

    There are three dicts of dotted keys. `settings` are the user's: they win over every guess, and a value of None
    leaves its key out. `guesses` are written as keys, and `offers` as keys that are commented out. `tables` holds the
    series that the guesses are made from, and `table` is the longest of them.
    """

    def __init__(self, data: Path, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.remarks = dict(_REMARKS)
        self.guesses: dict[str, Any] = {"seed": DEFAULT_SEED, "data.path": str(data)}
        self.offers: dict[str, Any] = {"phase1.target_ess": 1000, "phase2.particles": "auto"}
        self.tables: list[Table] = []
        self.path = Path(self.config.data.path or data)
        others = self._choose_columns()
        config = self.config
        self.own = {
            reference: load_own(reference, role)
            for reference, role in code_references(config).items()
            if is_own(reference)
        }
        latent = make_latent(self._without_season(), self.own) if config.model.latent else Latent
        self.needs = needs_of(config, latent)
        try:
            self.table = self._read(column_names(config))
        except LongTableError as error:  # if one column labels the series, fit each by itself
            if len(error.columns) > 1 or "data.group" in settings:
                raise
            self.guesses["data.group"] = error.columns[0]
            self.guesses.pop("data.y", None)
            self.guesses.pop("data.time", None)
            others = self._choose_columns()
            config = self.config
            self.table = self._read(column_names(config))
        columns = [values for table in self.tables for values in table.columns.values()]
        codes = [code for values in columns for code in missing_codes(values)]
        if codes and "data.missing" not in settings:
            self.guesses["data.missing"] = list(dict.fromkeys(codes))
            log.warning("Note: %s is far outside the other values, so data.missing takes it for a code.", codes[0])
            self.table = self._read(column_names(config))
        self._choose_model()
        # A guessed season can change how the rows are laid out, so the table may have to be read again.
        if (needs := needs_of(self.config, latent)) != self.needs:
            self.needs = needs
            self.table = self._read(column_names(config))
        if config.data.holidays:
            self.tables = [with_holidays(table, config.data.holidays) for table in self.tables]
            self.table = self.tables[0]
        self._choose_priors(others)

    @property
    def raw(self) -> dict[str, Any]:
        """The guesses so far, overridden by the user's settings, as nested dicts."""
        return apply_settings({"data": {}, "model": {}, "parameters": {}}, self.guesses | dict(self.settings))

    @property
    def config(self) -> Config:
        """The guesses so far, overridden by the user's settings, as a checked config."""
        return parse_config(self.raw)

    def _without_season(self) -> Config:
        return self.config.overridden({"model.period": None, "parameters.sd_seasonal": None})

    def _read(self, names: list[str], covariates: list[str] | None = None) -> Table:
        """Read the columns `names`, and return their table or, with `data.group`, that of the longest series.

        `covariates` names those columns that are only being tried as covariates. If there are none, `self.tables` is
        updated.
        """
        config = self.config
        needs = self.needs._replace(may_be_text=covariates or self.needs.may_be_text)
        if config.data.group:
            groups = read_groups(self.path, config.data.group, names, config.data.time, config.table_format, needs)
            tables = _some_series(groups)
            self.groups = len(groups.tables)
        else:
            tables = [read_table(self.path, names, config.data.time, config.table_format, needs)]
        if not covariates:
            self.tables = tables
        return tables[0]

    def _choose_columns(self) -> list[str]:
        """Guess `data.y` and `data.time`, and return the unused columns that could be covariates."""
        data = self.config.data
        found = survey(self.path, self.config.table_format)
        roles: list[str | list[str] | None] = [
            data.y,
            data.time,
            data.covariates,
            data.exposure,
            data.trials,
            data.inputs,
            data.mean_covariates,
            data.group,
            *(component.column for component in self.config.components.values()),
        ]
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
        return free + [name for name in found.texts if name.casefold() not in taken]

    def _choose_model(self) -> None:
        """Guess the family, the latent and its seasons, where the user has not set them."""
        config = self.config
        period = config.model.period or guess_season(self.table.timeline)
        own = self.own.get(config.model.latent or "")
        if not config.model.family and (not own or own.value.needs_family):
            guesses = [family_for_all(config, self.tables, i, period) for i in range(len(listed(config.data.y)))]
            families = [family for family, _ in guesses]
            self.guesses["model.family"] = families if len(set(families)) > 1 else families[0]
            self.remarks["model.family"] = "; ".join(dict.fromkeys(reason for _, reason in guesses))
        self.is_volatility = set(listed(self.config.model.family)) in ({"sv"}, {"sv_t"}, {"sv", "sv_t"})
        if not config.model.latent:
            stationary = self.is_volatility and not config.model.period
            self.guesses["model.latent"] = "ar1" if stationary else "structural"
            self.remarks["model.latent"] = "a log variance that returns to its mean" if stationary else "a moving level"
        if self.config.model.latent == "arima" and (config.model.order or [])[1:2] == [0]:
            self.guesses["parameters.mu"] = "normal(0, 1)"
        if self.config.model.latent != "structural":
            return
        self.offers["parameters.sd_slope"] = None
        self._choose_seasons(config, period)

    def _choose_seasons(self, config: Config, period: int | None) -> None:
        """Guess the seasons of a structural latent: `period` if it is short or asked for, and harmonics for long ones.

        A long season that the data do not cover twice is only offered.
        """
        declined = any(self.settings.get(key, True) is None for key in ("model.period", "parameters.sd_seasonal"))
        if declined or config.components:
            return
        is_asked = config.model.period or "sd_seasonal" in config.parameters
        if period and (is_asked or period <= LONGEST_SEASON):
            self.guesses |= {"model.period": period, "parameters.sd_seasonal": 0}
        for name, (rows, count, is_sure) in guess_harmonics(self.table.timeline).items():
            if self.config.model.period and rows < self.config.model.period * 1.05:
                continue  # the season of `model.period` is about as long or longer
            target = self.guesses if is_sure else self.offers
            target[f"components.{name}.kind"] = "harmonics"
            target[f"components.{name}.period"] = rows
            target[f"components.{name}.harmonics"] = count
            target[f"parameters.sd_{name}"] = 0
            self.remarks[f"components.{name}.period"] = f"the rows in a {name}"
            self.remarks[f"components.{name}.harmonics"] = "more allow a sharper pattern"
            self.remarks[f"parameters.sd_{name}"] = f"a prior here lets the pattern of the {name} change"

    def _signal_scale(self, config: Config, families: list[Family]) -> SignalScale:
        """Return the scale of the signal, from each built-in family's first guess at it in all the series."""
        signals = []
        for table in self.tables:
            data = make_data(config, families, table)
            for family, y, size in zip(families, data.informative.T, data.size.T, strict=False):
                if isinstance(family, BuiltInFamily) and (seen := np.isfinite(y)).any():
                    with np.errstate(all="ignore"):  # a value that the family refuses is named later
                        signal = family.first_guess(y[seen], size[seen], {})
                    signals.append(signal[np.isfinite(signal)])
        return scale_of(signals)

    def _choose_coefficients(
        self, config: Config, data: Data, columns: Mapping[str, np.ndarray], scale: SignalScale
    ) -> float:
        """Give a prior to the coefficient of each covariate, stated or offered, and return the shift that they imply.

        The shift is sqrt(Σ (sd_j × mean of covariate j)²), the prior sd of their summed mean effect on the signal.
        The level or mu has to make up for it, so its prior must be wider where a covariate is far from 0.
        """
        if "beta" in config.parameters:
            return 0.0
        stated = [*dict.fromkeys(data.groups.get(name, name) for name in data.covariate_names), *data.mean_covariates]
        target = self.guesses if stated else self.offers
        shift = 0.0
        for name in stated or self.offers.get("data.covariates", []):
            values = columns.get(name, np.array([0.0, 1.0]))  # the levels of a category share one prior
            sd = beta_sd(values, scale)
            target[f"parameters.beta_{name}"] = f"normal(0, {sd:g})"
            shift = math.hypot(shift, sd * float(np.nanmean(values)))
        return shift

    def _choose_priors(self, others: list[str]) -> None:
        """Give every parameter a prior on the data's scale, and offer the columns `others` as covariates."""
        config = self.config
        columns = self.table.columns
        latent = make_latent(config, self.own)
        families = make_families(config, latent, self.own)
        data = make_data(config, families, self.table)
        scale = self._signal_scale(config, families)
        priors = scaled_priors(scale, self.is_volatility)
        self.guesses.pop("parameters.sd_seasonal", None)
        parts: list[Any] = [latent, *families]
        for part, reference in zip(parts, self._references(len(families)), strict=True):
            for name, domain in part.domains.items():
                if reference in self.own:
                    self.remarks[f"parameters.{name}"] = "a placeholder: give a prior on this parameter's own range"
                if name not in getattr(part, "preset", ()) and self.guesses.get(f"parameters.{name}") != 0:
                    scaled = None if reference in self.own else priors.get(name)
                    self.guesses[f"parameters.{name}"] = scaled or domain.example
        for key in self.offers.keys() & {"parameters.sd_slope", "parameters.sd_seasonal"}:
            self.offers[key] = priors[key.removeprefix("parameters.")]
        if families and not (data.covariate_names or data.mean_covariates):
            columns = columns | self._offer_covariates(others, data.y[:, 0], np.isfinite(data.y).any(axis=1))
        shift = self._choose_coefficients(config, data, columns, scale)
        if "parameters.mu" in self.guesses and config.model.latent not in self.own:
            is_drift = bool(config.model.order and config.model.order[1])  # in a differenced arima, mu is a step
            self.guesses["parameters.mu"] = (
                f"normal(0, {rounded(2.5 * scale.step):g})"
                if is_drift
                else mean_prior(scale, shift, self.is_volatility)
            )
        if len(latent.start.states) and config.model.initial_variance is None:
            self._choose_start(abs(scale.centre) + 2 * scale.spread + shift / 2)

    def _choose_start(self, reach: float) -> None:
        """Guess `model.initial_variance`. `reach` is about how far from 0 the first latent state may be.

        The start is diffuse if the posterior is then proper, even with every offered part switched on. Otherwise its sd
        is 3 × `reach`, and at least 3.
        """
        key = "model.initial_variance"
        parts = {
            name: value
            for name, value in self.offers.items()
            if name.startswith(("model.", "components.", "parameters.sd_"))
        }
        fullest = self.config.overridden(parts | {key: "diffuse"})
        latent = make_latent(fullest, self.own)
        openings = []
        for table in self.tables:
            try:
                openings.append(make_posterior(fullest, latent, self.own, table).diffuse_rows)
            except InputError:
                if not fullest.data.group:  # among groups, a bad series fails alone when it is run
                    raise
        if all(openings):
            self.guesses[key] = "diffuse"
            self.remarks[key] = "the data alone decide the first state"
        else:
            self.guesses[key] = rounded(max(3 * reach, 3) ** 2)
            self.remarks[key] += "; these data say too little for a diffuse start"

    def _references(self, families: int) -> list[str | None]:
        """The names of the latent and of each series' family."""
        model = self.config.model
        per_series = (listed(model.family) * families)[:families]  # one name may stand for every series
        return [model.latent, *per_series]

    def _readable(self, names: list[str]) -> dict[str, np.ndarray]:
        """Return the (row,) values of those columns in `names` that can be read.

        All are read at once, since a workbook is slow to read. If that fails, each half is tried in turn.
        """
        try:
            table = self._read([*listed(self.config.data.y), *names], names) if names else self.table
        except InputError:
            if len(names) == 1:
                return {}
            half = len(names) // 2
            return self._readable(names[:half]) | self._readable(names[half:])
        levels = table.levels  # a column of categories is judged by its first indicator
        return {name: table.columns[level_columns(name, levels[name])[0] if name in levels else name] for name in names}

    def _offer_covariates(self, names: list[str], y: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
        """Offer those of the columns `names` that would run as covariates, and return their values.

        Each must be readable, vary, be given in every `observed` row, hold no code for missing values, and not be y
        itself on another scale.
        """
        offered = dict[str, np.ndarray]()
        seen = np.isfinite(y)
        for name, values in self._readable(names[:_MOST_OFFERED]).items():
            if len(values) == len(y) and seen.sum() > 2 and np.ptp(values[observed]) > 0 and not missing_codes(values):
                with np.errstate(all="ignore"):
                    is_y_rescaled = abs(np.corrcoef(values[seen], y[seen])[0, 1]) > 1 - 1e-9
                if not is_y_rescaled:
                    offered[name] = values
        if offered:
            self.offers["data.covariates"] = list(offered)
        return offered

    def text(self, folder: Path) -> str:
        """Return the config as TOML, for a file in `folder`, with the offers commented out."""

        def anchored(key: str, value: Any) -> Any:
            if isinstance(value, list):
                return [anchored(key, item) for item in value]
            is_path = key == "data.path" or (names_code(key) and is_own(value))
            return _path_from(folder, value) if is_path else value

        chosen = flatten(self.raw)
        components = [key.rpartition(".")[0] for key in {**chosen, **self.offers} if key.startswith("components.")]
        order = ("", "data", "model", *components, "parameters", "phase1", "phase2")
        sections: dict[str, list[str]] = {name: [] for name in order}
        sections[""].append("# A first guess from the data. Check the family, the season and the priors.")
        sections["parameters"].append("# Each is a prior, or a number that fixes the parameter.")
        for key in sorted({**chosen, **self.offers}, key=lambda key: key not in ("data.path", "model.latent")):
            section, name = _section_and_name(key)
            name = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
            value = anchored(key, chosen[key]) if key in chosen else self.offers[key]
            remark = f"  # {self.remarks[key]}" if key in self.remarks else ""
            sections[section].append(f"{'' if key in chosen else '# '}{name} = {_toml(value)}{remark}")
        blocks = []
        for section, lines in sections.items():
            is_only_offered = section in components and f"{section}.kind" not in chosen
            header = f"# [{section}]" if is_only_offered else f"[{section}]"
            blocks.append("\n".join([header, *lines] if section else lines))
        return "\n\n".join(blocks) + "\n"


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
    problem = grouped_problem(config).example() if config.data.group else resolve(bind(config, lambda *_: draft.table))
    for text in data_warnings(problem, asked=False):
        log.warning("Warning: %s", text)
    write_file(draft.text(out.parent).encode(), out)
    periods = " and of ".join(f"{period:g}" for period in config.periods.values())
    season = f" with a season of {periods}" if periods else ""
    series = f"{draft.groups:,} series by {config.data.group!r}, of up to " if config.data.group else ""
    family = f", family {', '.join(listed(config.model.family))}" if config.model.family else ""
    return (
        f"Wrote {out}: {', '.join(map(repr, listed(config.data.y)))}, {series}{len(draft.table.places):,} rows, "
        f"latent {config.model.latent}{season}{family}.\n"
        f"Check its guesses, then: {shlex.join(['ismcmc', 'run', str(out), '--store', str(out.with_suffix('.zarr'))])}"
    )
