"""Reading TOML into frozen dataclasses, with messages that name the key and the mend."""

import dataclasses
import math
import reprlib
import sys
import tomllib
import types
import typing
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeVar

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.text_encoding import decode_text

Section = TypeVar("Section")
_NO_FIT, _DEEPEST = object(), 20
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 120
_WORDS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}


def _depth(value: Any, room: int) -> int:
    """How deep lists and tables are nested, counted no further than `room`."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    return 1 + max((_depth(item, room - 1) for item in items), default=0) if room else 0


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """As `tomllib.loads`, which takes more than the code after it could."""
    try:
        parsed = tomllib.loads(text)
        if _depth(parsed, _DEEPEST) < _DEEPEST:
            return parsed
    except RecursionError:
        pass
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(f"{name} has a number with thousands of digits. Correct it.") from None
    raise InputError(f"{name} has lists or tables nested {_DEEPEST} deep or more. No key takes that: correct it.")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        return parse_toml(decode_text(raw, str(path)).replace("\r\n", "\n").replace("\r", "\n"), str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text and priors need straight quotes, decimals need a point, "
            "and a path takes / between folders."
        ) from None


def _alternatives(hint: Any) -> tuple:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _describe(hint: Any) -> str:
    if len(options := _alternatives(hint)) > 1:
        return " or ".join(map(_describe, options))
    if typing.get_origin(hint) is Literal:
        return " or ".join(f'"{choice}"' for choice in typing.get_args(hint))
    if typing.get_origin(hint) is list:
        return f"a list, each item {_describe(typing.get_args(hint)[0])}"
    return _WORDS.get(hint, "a table")


def _convert(value: Any, hint: Any) -> Any:
    if len(options := _alternatives(hint)) > 1:
        return next((result for option in options if (result := _convert(value, option)) is not _NO_FIT), _NO_FIT)
    if typing.get_origin(hint) is Literal:
        return value if isinstance(value, str) and value in typing.get_args(hint) else _NO_FIT
    if typing.get_origin(hint) is list:
        if not isinstance(value, list | tuple):
            return _NO_FIT
        items = [_convert(item, typing.get_args(hint)[0]) for item in value]
        return _NO_FIT if any(item is _NO_FIT for item in items) else items
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        if hint is float or (hint is int and value == math.floor(value)):
            return float(value) if hint is float else math.floor(value)
        return str(value) if hint is str else _NO_FIT  # a column named 2020
    kind = typing.get_origin(hint) or hint
    return value if kind is Any or (kind not in (int, float) and isinstance(value, kind)) else _NO_FIT


def checked(key: str, value: Any, hint: Any, limits: Mapping[str, float] | None = None) -> Any:
    if any(
        isinstance(n, int) and abs(n) > sys.float_info.max
        for n in (value if isinstance(value, list | tuple) else [value])
    ):
        raise InputError(f"{key} has a number of over 300 digits, which is out of range. Correct it.")
    options = _alternatives(hint)
    result = _convert(value, hint)
    if result is _NO_FIT:
        choices = [c for option in options if typing.get_origin(option) is Literal for c in typing.get_args(option)]
        wanted = ", or ".join(_describe(option) for option in options if option is not type(None))
        hint_text = suggestion(value, choices) if isinstance(value, str) and len(choices) > 1 else ""
        raise InputError(
            f"{key} = {_BRIEF.repr(value)} must be {wanted}. {hint_text if hint_text.startswith('Did') else ''}".strip()
        )
    for number in result if isinstance(result, list) else [result]:
        if limits and isinstance(number, int | float) and not limits["low"] <= number <= limits["high"]:
            side, limit = ("least", limits["low"]) if number < limits["low"] else ("most", limits["high"])
            raise InputError(f"{key} = {value!r} is out of range. It must be at {side} {limit:,.10g}.")
    return result


def field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def refuse_unknown(section: str, given: Any, known: list[str], elsewhere: Mapping[str, str] | None = None) -> None:
    """`elsewhere` maps a key that belongs to another table to its full name."""
    if not isinstance(given, Mapping):
        raise InputError(f"{section} must be a table: write [{section}] on a line, with its keys below.")
    for key in given:
        if key not in known:
            mend = (
                f"Did you mean {elsewhere[key]!r}?" if elsewhere and key in elsewhere else suggestion(str(key), known)
            )
            raise InputError(f"{f'{section}.' if section else ''}{key} is not a known key. {mend}")


def build(kind: type[Section], section: str, given: Mapping[str, Any]) -> Section:
    """The dataclass from those keys of `given` that it has."""
    hints = typing.get_type_hints(kind)
    values = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        key = f"{section}.{field.name}" if section else field.name
        if given.get(field.name) is not None:
            values[field.name] = checked(key, given[field.name], hints[field.name], field.metadata)
        elif field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            raise InputError(f"{key} is missing. Add it.")
    return kind(**values)
