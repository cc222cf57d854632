"""The config: reading it, overriding keys, and telling two apart."""

import copy
import dataclasses
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.base.schema import build, checked, field_names, parse_toml, read_toml, refuse_unknown
from ismcmc.base.settings import ComponentSettings, DataSettings, ModelSettings, Phase1Settings, Phase2Settings
from ismcmc.tables import TableFormat

DEFAULT_SEED = 1  # fixed, so that a config with no seed still gives the same results each time
_TOP_LEVEL = ("target_ess", "max_seconds")  # keys of [phase1] that may also stand before the tables
#: The keys that each table of the config takes.
_KEYS = {
    "data": field_names(DataSettings) + field_names(TableFormat),
    "model": field_names(ModelSettings),
    "phase1": field_names(Phase1Settings),
    "phase2": field_names(Phase2Settings),
}
#: Where each key belongs, to suggest when it is found in the wrong table.
_FULL_NAMES = {"seed": "seed, above the first table"} | {
    key: f"{section}.{key}" for section, keys in _KEYS.items() for key in keys
}


@dataclass(frozen=True)
class Config:
    """A checked config, with a field for each table. The keys of `[data]` are split over `data` and `table_format`."""

    seed: int
    data: DataSettings
    table_format: TableFormat
    model: ModelSettings
    parameters: dict[str, str | float]  # for each, the text of its prior or the number that fixes it
    phase1: Phase1Settings
    phase2: Phase2Settings
    components: dict[str, ComponentSettings]

    @property
    def periods(self) -> dict[str, float]:
        """The rows in each of the model's seasons, by the dotted key that sets it."""
        periods = {f"components.{name}.period": part.period for name, part in self.components.items()}
        return {key: period for key, period in ({"model.period": self.model.period} | periods).items() if period}

    def to_dict(self) -> dict[str, Any]:
        """Return the config as nested dicts, in the form that `parse_config` reads."""
        whole = dataclasses.asdict(self)
        whole["data"] |= whole.pop("table_format")
        return whole

    def overridden(self, settings: Mapping[str, Any]) -> "Config":
        """Return a checked copy with these dotted keys set. A value of None removes its key."""
        return parse_config(apply_settings(self.to_dict(), settings))


def _components(raw: Any) -> dict[str, ComponentSettings]:
    """Check the `[components.NAME]` tables, and return their settings by name."""
    not_a_table = "Each component is a table with a name: write [components.week], with its keys below."
    if not isinstance(raw, Mapping):
        raise InputError(not_a_table)
    for name, table in raw.items():
        if not isinstance(table, Mapping):
            raise InputError(not_a_table)
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)):
            raise InputError(f"components.{name}: a name takes letters, digits and _, and starts with a letter.")
        refuse_unknown(f"components.{name}", table, field_names(ComponentSettings))
    return {name: build(ComponentSettings, f"components.{name}", table) for name, table in raw.items()}


def parse_config(raw: Mapping[str, Any]) -> Config:
    """Check the keys and values of nested dicts, as read from TOML, and return them as a `Config`."""
    refuse_unknown("", raw, ["seed", *_TOP_LEVEL, "parameters", "components", *_KEYS], _FULL_NAMES)
    for section in ("data", "model", "parameters"):
        if section not in raw:
            raise InputError(f"The table [{section}] is missing. Add it; `ismcmc init DATA` writes a whole config.")
    tables = {section: raw.get(section, {}) for section in _KEYS}
    for section, keys in _KEYS.items():
        refuse_unknown(section, tables[section], keys, _FULL_NAMES)
    # Any name is allowed here, so this checks only that [parameters] is a table.
    refuse_unknown(
        "parameters",
        raw["parameters"],
        list(raw["parameters"]) if isinstance(raw["parameters"], Mapping) else [],
    )
    tables["phase1"] = {**tables["phase1"], **{key: raw[key] for key in _TOP_LEVEL if raw.get(key) is not None}}
    seed = DEFAULT_SEED if raw.get("seed") is None else raw["seed"]
    return Config(
        seed=checked("seed", seed, int, {"low": 0, "high": 2**64}),
        data=build(DataSettings, "data", tables["data"]),
        table_format=build(TableFormat, "data", tables["data"]),
        model=build(ModelSettings, "model", tables["model"]),
        parameters={
            name: checked(f"parameters.{name}", value, float | str) for name, value in raw["parameters"].items()
        },
        phase1=build(Phase1Settings, "phase1", tables["phase1"]),
        phase2=build(Phase2Settings, "phase2", tables["phase2"]),
        components=_components(raw.get("components") or {}),
    )


def parse_settings(items: Iterable[str]) -> dict[str, Any]:
    """Return the values of `--set section.key=value` items, by dotted key.

    A value that is not TOML is taken as text. An empty one becomes None, which removes the key.
    """
    settings: dict[str, Any] = {}
    for item in items:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"--set {item}: write section.key=value, such as --set phase2.particles=200.")
        try:
            settings[key] = parse_toml(f"value = {text}", f"--set {key}")["value"] if text else None
        except tomllib.TOMLDecodeError:
            is_list = text.startswith("[") and text.endswith("]")  # a list whose quotes the shell removed
            settings[key] = [word.strip() for word in text[1:-1].split(",")] if is_list else text
    return settings


def apply_settings(raw: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the nested dicts `raw` with these dotted keys set. A value of None removes its key."""
    result = copy.deepcopy(dict(raw))
    for key, value in settings.items():
        section, dot, name = key.partition(".")
        if section == "phase1" and name in _TOP_LEVEL:
            result.pop(name, None)  # the same key at the top level would win over this setting
        table = result.setdefault(section, {}) if dot else result
        if section == "components" and "." in name and isinstance(table, dict):
            section, _, name = name.partition(".")
            table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {key}: {section} is no table.")
        if value is None:
            table.pop(name or section, None)
        else:
            table[name or section] = value
    return result


def names_code(key: str) -> bool:
    """Whether the value of this dotted key may be a user's file.py:name."""
    return bool(re.fullmatch(r"model\.latent|model\.family|components\.\w+\.kind", key))


def paths_from_folder(raw: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return those dotted keys of `raw` that may hold paths, with each relative path joined to `folder`."""

    def in_folder(reference: Any) -> Any:
        if isinstance(reference, list):
            return [in_folder(item) for item in reference]
        if isinstance(reference, str) and ".py:" in reference:
            return str(folder / Path(reference).expanduser())
        return reference

    paths = {key: in_folder(value) for key, value in raw.items() if names_code(key) and value}
    if isinstance(raw.get("data.path"), str):
        paths["data.path"] = str(folder / Path(raw["data.path"]).expanduser())
    return paths


def load_config(path: Path, settings: Mapping[str, Any]) -> Config:
    """Read a config file, and return it with the dotted keys in `settings` applied.

    Paths in the file are relative to the file, and those in `settings` to the working folder.
    """
    raw = read_toml(path)
    try:
        return parse_config(apply_settings(raw, paths_from_folder(flatten(raw), path.parent) | dict(settings)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def flatten(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested dicts as one dict with dotted keys, such as "phase2.particles"."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{key}": item for key, item in flatten(value).items()}
        else:
            flat[name] = value
    return flat


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Return a phrase for each dotted key whose value differs. It calls `stored` "there", and `given` "here"."""

    def shown(value: Any) -> str:
        return "not set" if value is None else repr(value)

    keys = [key for key in {**stored, **given} if stored.get(key) != given.get(key)]
    return [f"{key} is {shown(stored.get(key))} there and {shown(given.get(key))} here" for key in keys]
