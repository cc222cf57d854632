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

#: For each role: the classes that its object may have, and what makes one from a plain function, if anything does.
_KINDS: dict[str, tuple[tuple[type, ...], Any]] = {
    "latent": ((Latent,), None),
    "family": ((Family,), Family),
}


class OwnDefinition(NamedTuple):
    """A latent or a family that the user wrote."""

    reference: str  # as the stored config names it: "file.py:name", or "<object>"
    value: Any  # the `Latent` or `Family`
    fingerprint: str  # a SHA-256 of its code, by which a store recognises it


def is_own(reference: str) -> bool:
    """Whether a name in the config refers to the user's code, and not to a built-in latent or family."""
    return ".py:" in reference or reference.startswith("<")


def _source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}. Check the path.") from None


def file_hash(path: Path) -> str:
    """Return the SHA-256 of a model file, in hex. It is the fingerprint of everything that the file defines."""
    return hashlib.sha256(_source(path)).hexdigest()


def _execute(path: Path, source: bytes) -> types.ModuleType:
    """Run a model file's source, and return it as a module."""
    module = types.ModuleType("_own_model")
    module.__file__ = str(path)
    # The module is registered only while it runs. Since it cannot be imported afterwards, its functions are pickled
    # with their code, and workers do not need the file.
    sys.modules[module.__name__] = module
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
    """Return `value` if it suits the role, and otherwise refuse it. A plain function is wrapped as a `Family`."""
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
    """Run the user's file, named as file.py:name, and return that definition. `role` is "latent" or "family"."""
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
    """Return the functions of a latent or a family, with the helpers and values that they use."""
    seen: list = []
    for function in value.functions:
        _used_by(function, seen)
    return seen


def _code_text(code: types.CodeType) -> str:
    """Return a text that identifies compiled code, for a function whose source cannot be found."""
    constants = [_code_text(item) if isinstance(item, types.CodeType) else repr(item) for item in code.co_consts]
    return repr((code.co_code, code.co_names, code.co_varnames, constants))


def _fingerprint_bytes(part: Any) -> bytes:
    """Return the bytes by which one of the `_parts` goes into a fingerprint."""
    if isinstance(part, np.ndarray):
        return part.tobytes()
    if not inspect.isfunction(part):
        return repr(part).encode()
    try:
        return inspect.getsource(part).encode()
    except OSError:
        return _code_text(part.__code__).encode()


def adopt(value: Any, role: str, label: str) -> OwnDefinition:
    """Return the definition of a latent or a family that was passed from Python, named "<label>".

    Its fingerprint covers its functions and the values that they use.
    """
    value = _of_kind(value, role, "the object")
    options = repr([getattr(value, name, None) for name in ("states", "reflect")]).encode()
    options += getattr(value, "definition", "").encode()
    return OwnDefinition(
        f"<{label}>", value, hashlib.sha256(b"\0".join([options, *map(_fingerprint_bytes, _parts(value))])).hexdigest()
    )


def modules_of(owns: Iterable[OwnDefinition]) -> list[str]:
    """Return the sorted names of the user's modules whose code has to be sent to workers."""
    functions = (part for own in owns for part in _parts(own.value) if is_users_helper(part))
    names = {function.__module__ for function in functions if "site-packages" not in function.__code__.co_filename}
    return sorted(filter(None, names))  # code that `exec` made has none


def fingerprints_of(code: Mapping[str, OwnDefinition]) -> dict[str, str]:
    """Return the fingerprint of each definition, by its name in the config."""
    return {reference: own.fingerprint for reference, own in code.items()}
