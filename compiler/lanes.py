"""`Lanes`: eight numbers in SIMD registers, with the operators of one number.

The lanes hold eight values of θ in the Kalman recursions and eight particles in a filter. No lane
depends on another, so a result is the same to the last bit whatever shares its registers.
"""

import math
import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 8  # the number of lanes: eight doubles fill one 512-bit register. Kernels assume this value
_LANE = ir.IntType(32)  # the LLVM type of a lane's index


class LanesType(types.Type):
    """The numba type of eight values of the type `element`."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """A scalar converts by being repeated, though a number never to a mask. A mask converts to 1.0 and 0.0."""
        is_number = isinstance(other, types.Number) and self != MASK
        if is_number or isinstance(other, types.Boolean) or (self, other) == (REALS, MASK):
            return Conversion.safe
        return None

    def unify(self, context: Any, other: Any) -> Any:
        if self == MASK and isinstance(other, types.Number):
            return REALS
        return self if self.can_convert_from(context, other) else None


REALS = LanesType(types.float64)
BITS = LanesType(types.uint64)
MASK = LanesType(types.boolean)  # what a comparison of lanes gives
Lanes: TypeAlias = Annotated[Any, REALS]


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Lanes are an LLVM vector. In a list they are stored as an array, because the heap does not align a vector."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))

    def get_data_type(self) -> Any:
        return ir.ArrayType(self.be_type.element, WIDTH)

    def as_data(self, builder: Any, value: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_element(value, _LANE(lane)) for lane in range(WIDTH)])

    def from_data(self, builder: Any, data: Any) -> Any:
        value = ir.Constant(self.be_type, ir.Undefined)
        for lane in range(WIDTH):
            value = builder.insert_element(value, builder.extract_value(data, lane), _LANE(lane))
        return value


@lower_builtin(operator.is_, LanesType, types.Any)
def _refuse_identity(context: Any, builder: Any, signature: Any, args: list) -> Any:
    """Allow `is` on lanes only with None. numba would silently find `mask is True` false in every lane."""
    if signature.args[1] != types.none:
        raise TypeError("`is` has no meaning for lanes")
    return cgutils.false_bit


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """The vector whose lane i is the element order[i] of `first` and `second` joined."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order))


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, lanes: LanesType, value: Any) -> Any:
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    element = context.cast(builder, value, source, lanes.element)
    return _shuffle(builder, builder.insert_element(empty, element, ir.IntType(32)(0)), empty, [0] * WIDTH)


@lower_cast(LanesType, LanesType)
def _ones_and_zeros(context: Any, builder: Any, source: Any, lanes: LanesType, mask: Any) -> Any:
    return builder.uitofp(mask, context.get_value_type(lanes))


def _define(functions: list[Any], arity: int, emitters: dict[LanesType, Callable], result: Any = None) -> None:
    """Register `functions` of `arity` arguments for lanes. A plain number among the arguments is repeated.

    `emitters` has, for each type of lanes that they take, the function that emits the LLVM code. The result has that
    same type, unless `result` gives another.
    """

    def resolve(self: Any, args: tuple, keywords: dict) -> Any:
        kinds = {arg for arg in args if not isinstance(arg, types.Number | types.Boolean)}
        if MASK in kinds and MASK not in emitters:  # True counts as 1
            kinds = kinds - {MASK} | {REALS}
        if len(args) != arity or len(kinds) != 1:
            return None
        kind = kinds.pop()
        if kind not in emitters:
            return None
        return (result or kind)(*[kind] * arity)

    def lower(context: Any, builder: Any, signature: Any, args: list) -> Any:
        return emitters[signature.args[0]](builder, *args)

    for function in functions:
        infer_global(function)(type("OnLanes", (AbstractTemplate,), {"generic": resolve}))
        lower_builtin(function, *[LanesType] * arity)(lower)


def _instruction(name: str, **options: Any) -> Callable:
    """An emitter of the LLVM instruction with this name."""
    return lambda builder, *args: getattr(builder, name)(*args, **options)


def _llvm(name: str) -> Callable:
    """An emitter of a call of the LLVM intrinsic with this name, on eight doubles."""

    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(x.type, [x.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), [x])

    return emit


def _comparison(symbol: str) -> Callable:
    """An emitter of a comparison. As in Python, only != is true of NaN."""
    compare = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
    return lambda builder, a, b: getattr(builder, compare)(symbol, a, b)


def _extreme(symbol: str) -> Callable:
    """An emitter of `max` for ">", or of `min` for "<". As in Python, the first argument wins where either is NaN."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _with_in_place(name: str) -> list[Any]:
    """The operator with this name and its in-place form, such as + and +=."""
    return [getattr(operator, name), getattr(operator, "i" + name.rstrip("_"))]


# The flag "contract" lets LLVM fuse a multiplication and an addition into one instruction, with one rounding.
for _name, _real in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _emitters = {REALS: _instruction(_real, flags=("contract",))}
    if _name == "add":
        _emitters[BITS] = _instruction("add")
    _define(_with_in_place(_name), 2, _emitters)
for _name in ("and_", "or_", "xor"):
    _define(_with_in_place(_name), 2, {BITS: _instruction(_name), MASK: _instruction(_name)})
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define([getattr(operator, _name)], 2, {REALS: _comparison(_symbol)}, MASK)
_define([operator.lshift], 2, {BITS: _instruction("shl")})
_define([operator.rshift], 2, {BITS: _instruction("lshr")})
_define([operator.invert], 1, {MASK: _instruction("not_")})
_define([operator.neg], 1, {REALS: _instruction("fneg")})
_define([abs, math.fabs], 1, {REALS: _llvm("fabs")})
_define([math.sqrt], 1, {REALS: _llvm("sqrt")})
_define([math.floor, np.floor], 1, {REALS: _llvm("floor")})
_define([math.ceil, np.ceil], 1, {REALS: _llvm("ceil")})
_define([int, math.trunc, np.trunc], 1, {REALS: _llvm("trunc")})
_define([round, np.rint, np.round], 1, {REALS: _llvm("rint")})
_define([float, operator.pos], 1, {REALS: lambda builder, x: x})
_define([max], 2, {REALS: _extreme(">")})
_define([min], 2, {REALS: _extreme("<")})


@intrinsic
def where(context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """In each lane, `chosen` if the mask is true, or else `other`. Both have been computed in every lane."""
    return REALS(MASK, REALS, REALS), lambda context, builder, signature, args: builder.select(*args)


@intrinsic
def spread(context: Any, value: Any) -> Any:
    """`Lanes` with this number in every lane. A value that is already `Lanes` is returned as it is."""
    return REALS(REALS), lambda context, builder, signature, args: args[0]


def _bitcast(context: Any, builder: Any, signature: Any, args: list) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(context: Any, x: Any) -> Any:
    """The bit pattern of each lane's double, as a uint64."""
    return BITS(REALS), _bitcast


@intrinsic
def from_bits(context: Any, x: Any) -> Any:
    """The double that has each lane's bit pattern."""
    return REALS(BITS), _bitcast


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    """Whether the mask is true in some lane, as one bool that `if` can take."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(args[0], ir.IntType(WIDTH)))

    return types.boolean(MASK), emit


def _reduction(combine: Callable) -> Any:
    """A compiled function that combines the eight lanes into one number, pairwise in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        x = args[0]
        for distance in (4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, x, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    def reduce_lanes(context: Any, x: Any) -> Any:
        return types.float64(REALS), emit

    return intrinsic(reduce_lanes)


lane_sum = _reduction(_instruction("fadd"))
lane_max = _reduction(_extreme(">"))


@intrinsic
def interleave(context: Any, a: Any, b: Any) -> Any:
    """The two `Lanes` (a0, b0, a2, b2, a4, b4, a6, b6) and (a1, b1, a3, b3, a5, b5, a7, b7)."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        orders = [[i + shift for i in range(odd, WIDTH, 2) for shift in (0, WIDTH)] for odd in (0, 1)]
        halves = [_shuffle(builder, args[0], args[1], order) for order in orders]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(REALS, 2)(REALS, REALS), emit
