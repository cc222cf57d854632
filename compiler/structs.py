"""Records and function pointers that Python and the kernels share.

A kernel takes a model as a record of arrays and function pointers. So each algorithm is compiled
once, for every model, and can be cached on disk; only a model's own small functions are compiled anew.
"""

import dataclasses
import hashlib
import inspect
import struct
import typing
from typing import Annotated, Any, ClassVar, TypeAlias, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, lower_cast, lower_getattr_generic, models, register_model, unbox

from ismcmc.compiler.views import ViewType, address_of

#: A record of any class. The function that it is handed to knows which.
Context: TypeAlias = Annotated[Any, types.int64]


class StructType(types.Type):
    """The numba type of a record, whose value in compiled code is the address of its 64-bit words.

    A view takes one word for its address and one for each axis, and any other field takes one. `fields` gives each
    field's (offset in words, type). A *fixed* type, named `Class#digest`, also has `constants`: for an array field,
    either the list of its values, or the tuple of its extents, with None for one that is not fixed.
    """

    def __init__(self, name: str, fields: dict[str, Any], constants: dict[str, Any] | None = None) -> None:
        self.fields: dict[str, tuple[int, Any]] = {}
        self.constants = constants or {}
        offset = 0
        for field, kind in fields.items():
            self.fields[field] = (offset, kind)
            offset += 1 + (kind.ndim if isinstance(kind, ViewType) else 0)
        super().__init__(name)

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """A fixed type converts to the general type of its class, because both have the same layout."""
        same = isinstance(other, StructType) and other.name == self.name.partition("#")[0]
        return Conversion.safe if same else None


class PointerType(types.Type):
    """The numba type of the address of a kernel with this signature."""

    def __init__(self, signature: Any) -> None:
        self.signature = signature
        super().__init__(f"pointer({signature})")


@register_model(StructType)
@register_model(PointerType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.IntType(64))


def native_type(annotation: Any) -> Any:
    """The numba type that an annotation stands for."""
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([native_type(item) for item in typing.get_args(annotation)])
    plain = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
    return getattr(annotation, "numba_type", None) or plain[annotation]


def pointer(result: Any, *arguments: Any) -> PointerType:
    """The type of a field that holds a kernel with this signature."""
    return PointerType(native_type(result)(*map(native_type, arguments)))


class Pointee:
    """Something that a record can point to before its address is known, as a kernel that is not yet compiled."""

    def write_address(self, word: np.ndarray) -> None:
        """Write the address into word[0], now or once it is known."""
        raise NotImplementedError


# Together these give a double's bit pattern as an integer.
_pack_double = struct.Struct("d").pack
_unpack_word = struct.Struct("q").unpack
_fixed_types: dict[tuple, StructType] = {}  # by the key that `Struct._fixed` gives


@dataclass_transform(frozen_default=True)
class Struct:
    """A frozen dataclass that kernels read by address. What changes lives in its arrays."""

    numba_type: ClassVar[StructType]
    #: What `fixed_type` turns into constants: a field's "value", its "shape", or its "width" (all axes but the first).
    fixable: ClassVar[dict[str, str]] = {}
    address: int
    _memory: np.ndarray

    def __init_subclass__(cls) -> None:
        # dataclass is told to generate no methods and no docstring, which would take a tenth of the package's import.
        cls.__doc__ = cls.__doc__ or cls.__name__
        dataclasses.dataclass(init=False, eq=False, repr=False, match_args=False)(cls)
        hints = inspect.get_annotations(cls)
        fields = {field.name: native_type(hints[field.name]) for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        cls.numba_type = StructType(cls.__name__, fields)
        if list(cls.numba_type.fields) != list(fields):
            raise TypeError(f"numba tells types by name, and another record is called {cls.__name__}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(name)

    def __init__(self, *positional: Any, **named: Any) -> None:
        """Set the fields, and lay them out as the words that kernels read. A field that is None becomes 0."""
        words = list[int]()
        pointees = []
        values = vars(self)
        fields = self.numba_type.fields
        values.update(zip(fields, positional, strict=False), **named)
        if len(values) != len(positional) + len(named) or not named.keys() <= fields.keys():
            raise TypeError(f"a {type(self).__name__} takes each of these once: {', '.join(fields)}")
        for name, (offset, kind) in fields.items():
            value = getattr(self, name)
            if type(kind) is ViewType:
                words += kind.words(value)
            elif kind is types.float64:
                words += _unpack_word(_pack_double(value))
            elif isinstance(value, Pointee):
                words.append(0)
                pointees.append((offset, value))
            else:  # another record or anything else with an address, an integer, a bool, or None
                words.append(int(getattr(value, "address", value or 0)))
        memory = np.array(words, np.int64)
        values["_memory"] = memory
        values["address"] = address_of(memory)
        for offset, value in pointees:
            value.write_address(memory[offset:])

    def _fixed(self) -> tuple:
        """The class and the values of what is `fixable`. Records with equal keys share one fixed type."""
        found: list[Any] = [type(self)]
        for name, what in self.fixable.items():
            if isinstance(value := getattr(self, name), Struct):
                found.append(value.fixed_type().name)
            elif what == "value":
                found.append(tuple(value.tolist()) if isinstance(value, np.ndarray) else int(value))
            elif what == "width":
                found.append(value.shape[1:])
            else:
                found.append(value.shape)
        return tuple(found)

    def _new_fixed_type(self) -> StructType:
        fields = {}
        constants = {}
        for name, (_, kind) in self.numba_type.fields.items():
            value = getattr(self, name)
            what = self.fixable.get(name)
            fields[name] = value.fixed_type() if what and isinstance(kind, StructType) else kind
            if what == "value" and isinstance(kind, ViewType):
                constants[name] = value.tolist()
            elif what == "value" and not isinstance(kind, StructType):
                fields[name] = types.literal(int(value))
            elif what in ("shape", "width"):
                constants[name] = (value.shape[0] if what == "shape" else None, *value.shape[1 : kind.ndim])
        digest = hashlib.sha256(repr((fields, constants)).encode()).hexdigest()[:12]
        return StructType(f"{self.numba_type.name}#{digest}", fields, constants)

    def fixed_type(self) -> StructType:
        """A type that holds this record's sizes as constants, so that the loops over them unroll."""
        values = vars(self)
        if "_fixed_type" not in values:
            key = self._fixed()
            if key not in _fixed_types:
                _fixed_types[key] = self._new_fixed_type()
            values["_fixed_type"] = _fixed_types[key]
        return values["_fixed_type"]


@lower_cast(StructType, StructType)
@lower_cast(StructType, types.Integer)
def _same_address(context: Any, builder: Any, source: Any, target: Any, address: Any) -> Any:
    return address


@unbox(StructType)
def _unbox_struct(kind: StructType, address: Any, c: Any) -> NativeValue:
    return c.unbox(types.int64, address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, record: StructType, name: str) -> Any:
        return record.fields[name][1] if name in record.fields else None


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, record: StructType, address: Any, name: str) -> Any:
    """Emit the code for `record.name`: loads of the field's words, or constants where the type fixes them."""
    offset, kind = record.fields[name]
    base = builder.inttoptr(address, ir.IntType(64).as_pointer())

    def word(position: int) -> Any:
        value = builder.load(cgutils.gep_inbounds(builder, base, offset + position))
        # Records are frozen, so the compiler may keep a field in a register across stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, types.Literal):
        return cgutils.intp_t(kind.literal_value)
    if isinstance(kind, ViewType):
        words = [word(position) for position in range(kind.ndim + 1)]
        known = record.constants.get(name, ())
        if isinstance(known, list):  # the array's values are fixed
            table = cgutils.global_constant(builder, "table", ir.ArrayType(cgutils.intp_t, len(known))(known))
            return kind.from_words(context, builder, [table.ptrtoint(cgutils.intp_t), cgutils.intp_t(len(known))])
        for axis, extent in enumerate(known):
            if extent is not None:
                words[1 + axis] = cgutils.intp_t(extent)
        return kind.from_words(context, builder, words)
    if kind == types.boolean:
        return cgutils.is_not_null(builder, word(0))
    return builder.bitcast(word(0), context.get_value_type(kind))


@intrinsic
def call(context: Any, function: Any, *arguments: Any) -> Any:
    """Call a kernel through its pointer. Unlike with a `cfunc`, its exceptions reach Python."""
    callee = function.signature

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], callee.args, strict=True)
        values = [context.cast(builder, value, source, target) for value, source, target in given]
        convention = context.call_conv
        kind = convention.get_function_type(callee.return_type, callee.args)
        code = builder.inttoptr(args[0], kind.as_pointer())
        status, result = convention.call_function(builder, code, callee.return_type, callee.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return callee.return_type(function, types.StarArgTuple.from_types(arguments)), emit


def pointer_at(kind: types.Type) -> Any:
    """A compiled function that reads an address, kept in an array of integers, as a pointer of this type."""

    def as_pointer(context: Any, address: Any) -> Any:
        return kind(types.int64), lambda context, builder, signature, args: args[0]

    return intrinsic(as_pointer)


def record_at(kind: type[Struct]) -> Any:
    """A compiled function that reads an address, kept as an integer, as a record of this class."""
    return pointer_at(kind.numba_type)


@intrinsic
def call_c(context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function at `address`, which takes three 64-bit integers and returns one."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int64(*[types.int64] * 4), emit
