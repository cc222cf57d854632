"""A `numpy.random.Generator` for users' compiled functions, drawing from one of our streams."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ismcmc.compiler.compile import inline
from ismcmc.compiler.views import ViewType, Words
from ismcmc.kernels.random import next_word, uniform

_STREAM = ViewType(types.uint64, 1)


# Named functions, because the linker could confuse two lambdas from different processes.
def _word(stream: Words) -> Any:
    return next_word(stream)


def _half_word(stream: Words) -> Any:
    return np.uint32(next_word(stream) >> np.uint64(32))


def _double(stream: Words) -> float:
    return uniform(stream)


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
    kind = context.resolve_value_type(np.random.default_rng(0))

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        bits = cgutils.create_struct_proxy(types.NumPyRandomBitGeneratorType("bit_generator"))(context, builder)
        bits.state = bits.state_address = builder.ptrtoint(builder.extract_value(args[0], 0), cgutils.intp_t)
        for name in _SOURCES:
            setattr(bits, name, _c_function(context, builder, name))
        generator = cgutils.create_struct_proxy(kind)(context, builder)
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(_STREAM), emit


@inline
def generator_on(stream: Words) -> np.random.Generator:
    return _wrap(stream)
