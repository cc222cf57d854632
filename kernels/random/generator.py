"""The `rng` that users' compiled functions are given, and `euler_multinomial`.

A function that runs on lanes gets a `Samplers`, to which this module adds the commoner methods of NumPy's generator. A
function that runs one lane at a time gets a whole `numpy.random.Generator`, which draws from one of our streams.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import intrinsic, overload, overload_method

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.return_values import leaves
from ismcmc.compiler.structs import StructType, call
from ismcmc.compiler.views import ViewType, Words
from ismcmc.kernels.random.samplers import Samplers
from ismcmc.kernels.random.streams import next_word, normals, uniform, uniforms

_STREAM = ViewType(types.uint64, 1)  # the numba type of `Words`


# Named functions, because the linker could confuse two lambdas from different processes.
def _word(stream: Words) -> Any:
    return next_word(stream)


def _half_word(stream: Words) -> Any:
    return np.uint32(next_word(stream) >> np.uint64(32))


def _double(stream: Words) -> float:
    return uniform(stream)


# The function pointers in numba's bit generator, each with our function for it and the type that it returns.
_SOURCES: dict[str, tuple[Any, Any]] = {
    "fnptr_next_uint64": (_word, types.uint64),
    "fnptr_next_uint32": (_half_word, types.uint32),
    "fnptr_next_double": (_double, types.float64),
}


def _c_function(context: Any, builder: Any, name: str) -> Any:
    """The C function that NumPy's samplers call with the stream's address."""
    function, result = _SOURCES[name]
    kind = cgutils.ir.FunctionType(context.get_value_type(result), [cgutils.intp_t])
    c_function = cgutils.get_or_insert_function(builder.module, kind, f"ismcmc_{name}")
    if c_function.is_declaration:
        c_function.linkage = "internal"
        body = cgutils.ir.IRBuilder(c_function.append_basic_block())
        stream = _STREAM.from_words(context, body, [c_function.args[0], cgutils.intp_t(1)])
        compiled = context.compile_subroutine(body, function, result(_STREAM))
        context.add_linking_libs([compiled.library])
        body.ret(context.call_internal_no_propagate(body, compiled.fndesc, result(_STREAM), [stream])[1])
    return builder.ptrtoint(c_function, cgutils.intp_t)


@intrinsic
def _wrap(context: Any, stream: Any) -> Any:
    """Build numba's `Generator` on a bit generator whose state is the stream, and whose functions are `_SOURCES`."""
    kind = context.resolve_value_type(np.random.default_rng(0))

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        bits = cgutils.create_struct_proxy(types.NumPyRandomBitGeneratorType("bit_generator"))(context, builder)
        address = builder.ptrtoint(builder.extract_value(args[0], 0), cgutils.intp_t)
        bits.state = address
        bits.state_address = address
        for name in _SOURCES:
            setattr(bits, name, _c_function(context, builder, name))
        generator = cgutils.create_struct_proxy(kind)(context, builder)
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(_STREAM), emit


@inline
def generator_on(stream: Words) -> np.random.Generator:
    """A NumPy generator, for compiled code, that draws from `stream` and advances it."""
    return _wrap(stream)


def _method(implementation: Callable) -> Callable:
    """A decorator that makes `_draw_NAME` the method `NAME` of a `Samplers` in compiled code."""

    def select(rng: Any, *arguments: Any, **keywords: Any) -> Any:
        return implementation if rng == Samplers.numba_type else None

    select.__wrapped__ = implementation  # type: ignore[attr-defined]
    options = {"forceinline": True, "error_model": "numpy"}
    name = implementation.__name__.removeprefix("_draw_")
    overload_method(StructType, name, strict=False, jit_options=options)(select)
    return implementation


@_method
def _draw_random(rng: Any) -> Lanes:
    return uniforms(rng.noise) + 2.0**-53  # never 0, so that its log is finite


@_method
def _draw_uniform(rng: Any, low: Lanes = 0.0, high: Lanes = 1.0) -> Lanes:
    return low + (high - low) * rng.random()


@_method
def _draw_standard_normal(rng: Any) -> Lanes:
    return normals(rng.noise)


@_method
def _draw_normal(rng: Any, loc: Lanes = 0.0, scale: Lanes = 1.0) -> Lanes:
    return loc + scale * normals(rng.noise)


@_method
def _draw_lognormal(rng: Any, mean: Lanes = 0.0, sigma: Lanes = 1.0) -> Lanes:
    return math.exp(rng.normal(mean, sigma))


@_method
def _draw_exponential(rng: Any, scale: Lanes = 1.0) -> Lanes:
    return -scale * math.log(rng.random())


@_method
def _draw_gamma(rng: Any, shape: Lanes, scale: Lanes = 1.0) -> Lanes:
    return scale * call(rng.gammas, rng.noise, shape)


@_method
def _draw_standard_gamma(rng: Any, shape: Lanes) -> Lanes:
    return rng.gamma(shape)


@_method
def _draw_standard_t(rng: Any, df: Lanes) -> Lanes:
    return normals(rng.noise) / math.sqrt(rng.gamma(0.5 * df, 2.0 / df))


@_method
def _draw_poisson(rng: Any, lam: Lanes = 1.0) -> Lanes:
    return call(rng.poissons, rng.noise, lam)


@_method
def _draw_binomial(rng: Any, n: Lanes, p: Lanes) -> Lanes:
    return call(rng.binomials, rng.noise, n, p)


@_method
def _draw_negative_binomial(rng: Any, n: Lanes, p: Lanes) -> Lanes:
    return rng.poisson(rng.gamma(n, (1.0 - p) / p))


def euler_multinomial(rng: np.random.Generator, n: float, rates: Sequence[float], dt: float) -> tuple[float, ...]:
    """How many of n individuals leave by each of several competing routes, in a step of the length dt.

    Each leaves with the chance 1 − exp(−dt Σ rates), and takes a route in proportion to its rate. It works in plain
    Python and in a `Simulator`'s functions.

    Parameters
    ----------
    rng : numpy.random.Generator
        The function's own ``rng``.
    n : float
        A whole number of individuals.
    rates : tuple of floats
        For one individual and one time unit.
    dt : float
        The length of the step.

    Returns
    -------
    tuple of floats

    Examples
    --------
    >>> import ismcmc, numpy as np
    >>> recovered, died = ismcmc.euler_multinomial(np.random.default_rng(1), 100, (0.5, 0.0), 1000.0)
    >>> recovered, died
    (100.0, 0.0)
    """
    total = sum(rates)
    leaving = rng.binomial(int(n), -math.expm1(-total * dt))
    return tuple((rng.multinomial(leaving, np.divide(rates, total or 1)) * 1.0).tolist())


@overload(euler_multinomial, strict=False, jit_options={"forceinline": True, "error_model": "numpy"})
def _compile_euler_multinomial(rng: Any, n: Any, rates: Any, dt: Any) -> Any:
    """The compiled `euler_multinomial`: a binomial for how many leave, then one for each route but the last."""
    as_number = spread if rng == Samplers.numba_type else np.float64

    def split(rng: Any, n: Lanes, rates: Any, dt: float) -> Any:
        given = leaves(rates, as_number(0.0))
        # These two tuples start as copies only to get the right type. later[j] becomes the sum of the rates from j on.
        counts = given
        later = given
        for j in range(len(given) - 2, -1, -1):
            later = tuple_setitem(later, j, given[j] + later[j + 1])
        left = as_number(rng.binomial(int(n), -math.expm1(-later[0] * dt)))
        for j in range(len(given) - 1):
            counts = tuple_setitem(counts, j, as_number(rng.binomial(int(left), given[j] / later[j])))
            left -= counts[j]
        return tuple_setitem(counts, len(given) - 1, left)

    return split
