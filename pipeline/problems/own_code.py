"""Users' own latents and families: loading their files, and recognising them again."""

import hashlib
import inspect
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.models.families.base import Family
from ismcmc.models.functions.signatures import describe_failure, is_users_helper, names_used, place_of
from ismcmc.models.latents.base import Latent

_KINDS: dict[str, tuple[tuple[type, ...], Any]] = {
    "latent": ((Latent,), None),
    "family": ((Family,), Family),
}


class OwnDefinition(NamedTuple):
    reference: str  # as the stored config names it: "file.py:name", or "<object>"
    value: Any
    fingerprint: str


def is_own(reference: str) -> bool:
    return ".py:" in reference or reference.startswith("<")


def _source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}. Check the path.") from None


def file_hash(path: Path) -> str:
    return hashlib.sha256(_source(path)).hexdigest()


def _execute(path: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType("_own_model")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # only while it runs: being unimportable makes it travel as code
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None
    except Exception as error:
        raise InputError(describe_failure(error, str(path))) from None
    finally:
        sys.modules.pop(module.__name__, None)
    return module


def _of_kind(value: Any, role: str, label: str) -> Any:
    kinds, from_function = _KINDS[role]
    if from_function and inspect.isfunction(getattr(value, "py_func", value)):
        return from_function(value)
    if not isinstance(value, kinds):
        wanted = (
            "an ismcmc.Family or a log density"
            if role == "family"
            else "an ismcmc.LinearGaussian, NonlinearGaussian, Diffusion, Compartments, Simulator or LatentModel"
        )
        raise InputError(f"model.{role}: {label} is a {type(value).__name__}, and must be {wanted}.")
    return value


def load_own(reference: str, role: str) -> OwnDefinition:
    """Run the user's file, named as file.py:name."""
    location, _, name = reference.rpartition(":")
    path = Path(location)
    source = _source(path)
    names = vars(_execute(path, source))
    if name not in names:
        raise InputError(f"{path} defines no {name!r}. {suggestion(name, [n for n in names if not n.startswith('_')])}")
    return OwnDefinition(
        f"{path.name}:{name}", _of_kind(names[name], role, reference), hashlib.sha256(source).hexdigest()
    )


def _used_by(function: Any, seen: list) -> None:
    """Collect a function, the user's helpers that it calls, and the values that they refer to."""
    seen.append(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell == types.CellType():
            raise InputError(f"{place_of(function)}: {name!r} has no value yet. Set it before you make the model.")
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    for value in [function.__globals__.get(name) for name in names_used(function.__code__)] + cells:
        value = getattr(value, "py_func", value)
        if is_users_helper(value) and not any(value is known for known in seen):
            _used_by(value, seen)
        elif isinstance(value, int | float | str | tuple | list | np.ndarray | np.generic):
            seen.append(value)


def _parts(value: Any) -> list:
    seen: list = []
    for function in value.functions:
        _used_by(function, seen)
    return seen


def _code_text(code: types.CodeType) -> str:
    constants = [_code_text(item) if isinstance(item, types.CodeType) else repr(item) for item in code.co_consts]
    return repr((code.co_code, code.co_names, code.co_varnames, constants))


def _text(part: Any) -> bytes:
    if isinstance(part, np.ndarray):
        return part.tobytes()
    if not inspect.isfunction(part):
        return repr(part).encode()
    try:
        return inspect.getsource(part).encode()
    except OSError:
        return _code_text(part.__code__).encode()


def adopt(value: Any, role: str, label: str) -> OwnDefinition:
    """An object passed from Python. Its fingerprint covers its functions and the values that they use."""
    value = _of_kind(value, role, "the object")
    options = repr([getattr(value, name, None) for name in ("states", "reflect")]).encode()
    options += getattr(value, "definition", "").encode()
    return OwnDefinition(
        f"<{label}>", value, hashlib.sha256(b"\0".join([options, *map(_text, _parts(value))])).hexdigest()
    )


def modules_of(owns: Iterable[OwnDefinition]) -> list[str]:
    """The modules whose code has to travel to the workers."""
    functions = (part for own in owns for part in _parts(own.value) if is_users_helper(part))
    names = {function.__module__ for function in functions if "site-packages" not in function.__code__.co_filename}
    return sorted(filter(None, names))  # code that `exec` made has none


def fingerprints_of(code: Mapping[str, OwnDefinition]) -> dict[str, str]:
    return {reference: own.fingerprint for reference, own in code.items()}
