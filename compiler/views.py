"""Arrays as kernels see them: a pointer and a shape, with no reference counts or negative indexes.

A view of `Lanes` wraps a NumPy array whose last axis has length 8. `a[i]` is then eight numbers and
`a[i, lane]` one. NUMBA_BOUNDSCHECK=1 checks every index.
"""

import ctypes
import math
import operator
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    unbox,
)

from ismcmc.compiler.lanes import BITS, REALS, WIDTH, LanesType

_word_at = ctypes.c_ssize_t.from_address


def address_of(array: np.ndarray) -> int:
    """The address of the array's data.

    It reads the field `data` of NumPy's C structure, which follows the Python object's header. `array.ctypes` takes
    four times as long.
    """
    return _word_at(id(array) + object.__basicsize__).value


class ViewType(types.Type):
    """The numba type of a view with `ndim` axes, whose items are numbers or lanes. The lanes are not an axis."""

    def __init__(self, item: Any, ndim: int) -> None:
        self.item = item
        self.ndim = ndim
        self.has_lanes = isinstance(item, LanesType)
        self.number = item.element if self.has_lanes else item
        self._dtype = np.dtype(self.number.name)
        self._lane_shape = (WIDTH,) if self.has_lanes else ()  # what follows the view's axes in a NumPy array's shape
        super().__init__(f"view({item}, {ndim})")

    def words(self, array: np.ndarray) -> tuple[int, ...]:
        """(address, *extents) of the array, as a kernel takes it. Raises TypeError if it does not fit this type."""
        shape = array.shape
        fits = (
            isinstance(array, np.ndarray)
            and array.dtype == self._dtype
            and len(shape) >= self.ndim
            and shape[self.ndim :] == self._lane_shape
            and array.flags.c_contiguous
        )
        if not fits:
            raise TypeError(f"a {array.dtype} array of shape {array.shape} is no {self}")
        return (address_of(array), *shape[: self.ndim])

    def indexed(self, count: int) -> Any:
        """The type of the view after `count` indexes: a smaller view, an item, or one lane's number."""
        if count < self.ndim:
            return ViewType(self.item, self.ndim - count)
        return self.item if count == self.ndim else self.number

    def from_words(self, context: Any, builder: Any, words: list) -> Any:
        """Emit the code that makes a view from the LLVM integers (address, *extents)."""
        pointer = builder.inttoptr(words[0], context.get_value_type(types.CPointer(self.number)))
        return _assemble(context, builder, self, pointer, words[1:])


Floats: TypeAlias = Annotated[Any, ViewType(types.float64, 1)]
Floats2: TypeAlias = Annotated[Any, ViewType(types.float64, 2)]
Floats3: TypeAlias = Annotated[Any, ViewType(types.float64, 3)]
Singles2: TypeAlias = Annotated[Any, ViewType(types.float32, 2)]
Ints: TypeAlias = Annotated[Any, ViewType(types.int64, 1)]
Ints2: TypeAlias = Annotated[Any, ViewType(types.int64, 2)]
Words: TypeAlias = Annotated[Any, ViewType(types.uint64, 1)]
WordLanes: TypeAlias = Annotated[Any, ViewType(BITS, 1)]
Lanes1: TypeAlias = Annotated[Any, ViewType(REALS, 1)]
Lanes2: TypeAlias = Annotated[Any, ViewType(REALS, 2)]


def lanes_array(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros of shape (*shape, 8), each `Lanes` on a cache line of its own."""
    size = math.prod(shape) * WIDTH
    padded = np.zeros(size + WIDTH, dtype)
    skip = -address_of(padded) % 64 // 8  # the 8-byte numbers before the next boundary of a 64-byte cache line
    return padded[skip : skip + size].reshape(*shape, WIDTH)


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: ViewType) -> None:
        members = [("data", types.CPointer(view.number)), ("shape", types.UniTuple(types.int64, view.ndim))]
        super().__init__(manager, view, members)


make_attribute_wrapper(ViewType, "shape", "shape")


@unbox(ViewType)
def _unbox_view(view: ViewType, words: Any, c: Any) -> Any:
    native = c.unbox(types.UniTuple(types.int64, view.ndim + 1), words)
    value = view.from_words(c.context, c.builder, cgutils.unpack_tuple(c.builder, native.value))
    return NativeValue(value, is_error=native.is_error)


def _assemble(context: Any, builder: Any, view: ViewType, pointer: Any, shape: list) -> Any:
    """The LLVM value of a view, from its pointer and its extents."""
    value = builder.insert_value(ir.Constant(context.get_value_type(view), ir.Undefined), pointer, 0)
    for axis, extent in enumerate(shape):
        value = builder.insert_value(value, extent, [1, axis])
    return value


def _split(builder: Any, view: Any) -> tuple[Any, list]:
    """The pointer and the list of extents in the LLVM value of a view."""
    pointer = builder.extract_value(view, 0)
    ndim = view.type.elements[1].count
    return pointer, [builder.extract_value(view, [1, axis]) for axis in range(ndim)]


def _index_types(index: Any) -> list:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


def _locate(context: Any, builder: Any, signature: Any, args: list) -> tuple[Any, Any, list]:
    """The type, address and remaining shape of `view[index]`."""
    view, index = signature.args[:2]
    pointer, shape = _split(builder, args[0])
    given = cgutils.unpack_tuple(builder, args[1]) if isinstance(index, types.BaseTuple) else [args[1]]
    kinds = _index_types(index)
    extents = [*shape, cgutils.intp_t(WIDTH)] if view.has_lanes else shape
    offset = None  # in numbers, built up axis by axis in row-major order
    for axis, extent in enumerate(extents):
        offset = builder.mul(offset, extent) if axis else None
        if axis < len(given):
            position = context.cast(builder, given[axis], kinds[axis], types.int64)
            if config.BOUNDSCHECK:
                cgutils.do_boundscheck(context, builder, position, extent, axis)
            offset = builder.add(offset, position) if axis else position
    return view.indexed(len(given)), builder.gep(pointer, [offset], inbounds=True), shape[len(given) :]


def _item_type(view: Any, index: Any) -> Any:
    """The type of `view[index]` for these types, or None if that is no valid indexing of a view."""
    kinds = _index_types(index)
    if isinstance(view, ViewType) and all(isinstance(kind, types.Integer) for kind in kinds):
        most_indexes = view.ndim + 1 if view.has_lanes else view.ndim
        if len(kinds) <= most_indexes:
            return view.indexed(len(kinds))
    return None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: tuple, keywords: dict) -> Any:
        item = _item_type(*args)
        return None if item is None else item(*args)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: tuple, keywords: dict) -> Any:
        item = _item_type(*args[:2])
        return None if item is None or isinstance(item, ViewType) else types.none(*args[:2], item)


@infer_global(len)
class _Len(AbstractTemplate):
    def generic(self, args: tuple, keywords: dict) -> Any:
        return types.int64(*args) if isinstance(args[0], ViewType) else None


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: list) -> Any:
    item, pointer, shape = _locate(context, builder, signature, args)
    if isinstance(item, ViewType):
        return _assemble(context, builder, item, pointer, shape)
    return builder.load(builder.bitcast(pointer, context.get_value_type(item).as_pointer()), align=4)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: list) -> Any:
    _, pointer, _ = _locate(context, builder, signature, args)
    builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=4)
    return context.get_dummy_value()


@lower_builtin(len, ViewType)
def _len(context: Any, builder: Any, signature: Any, args: list) -> Any:
    return _split(builder, args[0])[1][0]


@intrinsic
def flat(context: Any, view: Any) -> Any:
    """A one-dimensional view of all the numbers of a view, with each lane as a number of its own."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        pointer, shape = _split(builder, args[0])
        size = cgutils.intp_t(WIDTH if view.has_lanes else 1)
        for extent in shape:
            size = builder.mul(size, extent)
        return _assemble(context, builder, signature.return_type, pointer, [size])

    return ViewType(view.number, 1)(view), emit


@intrinsic
def window(context: Any, view: Any, start: Any, shape: Any) -> Any:
    """The items of a one-dimensional view from `start` on, seen with a new shape."""
    result = ViewType(view.item, len(shape))

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        skip = builder.mul(args[1], cgutils.intp_t(WIDTH if view.has_lanes else 1))
        pointer = builder.gep(_split(builder, args[0])[0], [skip], inbounds=True)
        return _assemble(context, builder, result, pointer, cgutils.unpack_tuple(builder, args[2]))

    return result(view, types.int64, types.UniTuple(types.int64, len(shape))), emit


def _on_stack(context: Any, builder: Any, view: ViewType, extent: int) -> Any:
    """A view of uninitialised `Lanes` on the stack, with the length `extent` on every axis."""
    space = cgutils.alloca_once(builder, ir.ArrayType(context.get_value_type(REALS), extent**view.ndim))
    pointer = builder.bitcast(space, context.get_value_type(types.CPointer(types.float64)))
    return _assemble(context, builder, view, pointer, [cgutils.intp_t(extent)] * view.ndim)


@intrinsic(prefer_literal=True)
def stack_lanes(context: Any, count: Any) -> Any:
    """Scratch space for a constant number of `Lanes`, which the compiler keeps in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    view = ViewType(REALS, 1)
    return view(count), lambda context, builder, signature, args: _on_stack(context, builder, view, count.literal_value)


@intrinsic(prefer_literal=True)
def scratch(context: Any, view: Any, extent: Any) -> Any:
    """Scratch space of the shape of `view`, whose axes all have the length `extent`.

    If `extent` is a compile-time constant, it is new space that can stay in registers. Otherwise it is `view` itself.
    So its contents are undefined at first, and a result has to be copied into `view` if it is to be kept.
    """

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        fixed = isinstance(extent, types.IntegerLiteral)
        return _on_stack(context, builder, view, extent.literal_value) if fixed else args[0]

    return view(view, extent), emit
