"""Reading TOML into frozen dataclasses, with messages that name the wrong key and say how to correct it."""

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
_MISMATCH = object()  # what `_convert` returns for a value that does not have the wanted type
_MAX_DEPTH = 20  # of nesting; a round figure, above what any key needs and far below Python's limit on recursion
_BRIEF = reprlib.Repr()  # shortens a long value for a message
_BRIEF.maxstring = 120
_BRIEF.maxother = 120
_TYPE_DESCRIPTIONS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}


def _depth(value: Any, limit: int) -> int:
    """Return how deeply lists and tables are nested, counting no further than `limit`. A scalar has depth 1."""
    if not limit:
        return 0
    if isinstance(value, dict):
        value = list(value.values())
    items = value if isinstance(value, list) else []
    return 1 + max((_depth(item, limit - 1) for item in items), default=0)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Return `tomllib.loads(text)`, but refuse very deep nesting and huge integers, which later code cannot handle.

    `name` is what messages call the text. A syntax error is left to the caller, as a `TOMLDecodeError`.
    """
    try:
        parsed = tomllib.loads(text)
        if _depth(parsed, _MAX_DEPTH) < _MAX_DEPTH:
            return parsed
    except RecursionError:
        pass
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python limits the digits of an integer that it will parse
        raise InputError(f"{name} has a number with thousands of digits. Correct it.") from None
    raise InputError(f"{name} has lists or tables nested {_MAX_DEPTH} deep or more. No key takes that: correct it.")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the contents of a TOML file, whatever its encoding and line endings. Raises `InputError`."""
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
    """Return the members of a union type, or any other type hint as a tuple of one."""
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _describe(hint: Any) -> str:
    """Return a type hint in a user's words, such as "a list, each item a number"."""
    if len(options := _alternatives(hint)) > 1:
        return " or ".join(map(_describe, options))
    if typing.get_origin(hint) is Literal:
        return " or ".join(f'"{choice}"' for choice in typing.get_args(hint))
    if typing.get_origin(hint) is list:
        return f"a list, each item {_describe(typing.get_args(hint)[0])}"
    return _TYPE_DESCRIPTIONS.get(hint, "a table")


def _convert(value: Any, hint: Any) -> Any:
    """Return `value` as the type `hint`, or `_MISMATCH`. Of a union, the first member that fits is taken."""
    options = _alternatives(hint)
    if len(options) > 1:
        for option in options:
            result = _convert(value, option)
            if result is not _MISMATCH:
                return result
        return _MISMATCH
    if typing.get_origin(hint) is Literal:
        return value if isinstance(value, str) and value in typing.get_args(hint) else _MISMATCH
    if typing.get_origin(hint) is list:
        if not isinstance(value, list | tuple):
            return _MISMATCH
        items = [_convert(item, typing.get_args(hint)[0]) for item in value]
        return _MISMATCH if any(item is _MISMATCH for item in items) else items
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return _convert_number(value, hint)
    kind = typing.get_origin(hint) or hint
    if kind in (int, float):  # a bool, an infinity or NaN would pass the test below
        return _MISMATCH
    return value if kind is Any or isinstance(value, kind) else _MISMATCH


def _convert_number(value: Real, hint: Any) -> Any:
    """Return a finite number as the type `hint`, or `_MISMATCH`."""
    if hint is float:
        return float(value)
    if hint is int and value == math.floor(value):
        return math.floor(value)
    if hint is str:  # a column may be named 2020
        return str(value)
    return _MISMATCH


def _type_error(key: str, value: Any, hint: Any) -> InputError:
    """Return the error for a value of the wrong type. It suggests the nearest choice for a misspelt one."""
    options = _alternatives(hint)
    wanted = ", or ".join(_describe(option) for option in options if option is not type(None))
    message = f"{key} = {_BRIEF.repr(value)} must be {wanted}."
    literals = [option for option in options if typing.get_origin(option) is Literal]
    choices = [choice for literal in literals for choice in typing.get_args(literal)]
    if isinstance(value, str) and len(choices) > 1:
        advice = suggestion(value, choices)
        if advice.startswith("Did"):  # any other advice lists the choices, as the message already does
            message += f" {advice}"
    return InputError(message.strip())


def checked(key: str, value: Any, hint: Any, limits: Mapping[str, float] | None = None) -> Any:
    """Return `value` converted to the type `hint`, or raise an `InputError` that names `key`.

    `limits` has the inclusive bounds "low" and "high", which apply to a number or to each number in a list.
    """
    items = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, int) and abs(item) > sys.float_info.max for item in items):
        raise InputError(f"{key} has a number of over 300 digits, which is out of range. Correct it.")
    result = _convert(value, hint)
    if result is _MISMATCH:
        raise _type_error(key, value, hint)
    for number in result if isinstance(result, list) else [result]:
        if limits and isinstance(number, int | float) and not limits["low"] <= number <= limits["high"]:
            side, limit = ("least", limits["low"]) if number < limits["low"] else ("most", limits["high"])
            raise InputError(f"{key} = {value!r} is out of range. It must be at {side} {limit:,.10g}.")
    return result


def field_names(kind: Any) -> list[str]:
    """Return the names of a dataclass's fields, in order."""
    return [field.name for field in dataclasses.fields(kind)]


def _full_key(section: str, key: str) -> str:
    """Return a key as messages name it, such as "phase1.chains". The top level has the section ""."""
    return f"{section}.{key}" if section else f"{key}"


def refuse_unknown(section: str, given: Any, known: list[str], elsewhere: Mapping[str, str] | None = None) -> None:
    """Raise `InputError` unless `given` is a table whose keys are all `known`.

    `elsewhere` maps a key that belongs to another table to its full name, which the message then suggests.
    """
    if not isinstance(given, Mapping):
        raise InputError(f"{section} must be a table: write [{section}] on a line, with its keys below.")
    for key in given:
        if key in known:
            continue
        advice = f"Did you mean {elsewhere[key]!r}?" if elsewhere and key in elsewhere else suggestion(str(key), known)
        raise InputError(f"{_full_key(section, key)} is not a known key. {advice}")


def build(kind: type[Section], section: str, given: Mapping[str, Any]) -> Section:
    """Return the dataclass `kind`, with each field taken from `given` and checked against its type and limits.

    A key that is absent or None gets the field's default. Keys that are not fields are ignored: `refuse_unknown`
    reports those.
    """
    hints = typing.get_type_hints(kind)
    values = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        key = _full_key(section, field.name)
        if given.get(field.name) is not None:
            values[field.name] = checked(key, given[field.name], hints[field.name], field.metadata)
        elif field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            raise InputError(f"{key} is missing. Add it.")
    return kind(**values)
