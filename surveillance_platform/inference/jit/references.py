"""Named tuples that compiled code takes by reference.

Numba passes a tuple of arrays as all their pointers, shapes and strides, which for a chain is some 600 words
at each call. That is slow to compile and to run. A reference is one pointer, to a table of the same words.
"""

import hashlib
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Record = TypeVar("Record", bound=tuple[Any, ...])
_Form = tuple[Any, ...]  # a record's class and its fields' forms, or an array's dtype and dimensions
_WORD = ir.IntType(64)


class _ReferenceType(types.Type):
    def __init__(self, title: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {name: (kind, place) for name, kind, place in fields}
        super().__init__(f"{title}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:8]}")


class _Reference:
    def __init__(self, record: tuple[Any, ...]) -> None:
        words: list[int] = []
        vars(self).update(cast(Any, record)._asdict())
        self.record, self.kind = record, _type_of(_pack(record, words))[0]
        self.words = np.array(words, np.int64)
        self.address = self.words.ctypes.data

    def __getattr__(self, name: str) -> Any:
        return getattr(self.record, name)


def by_reference(record: Record) -> Record:
    """Wrap a named tuple in a proxy that shares its arrays. A proxy is returned as it is."""
    return record if isinstance(record, _Reference) else cast(Record, _Reference(record))


def _pack(record: Any, words: list[int]) -> _Form:
    """Append the record's words, and return its form."""
    forms: list[Any] = [type(record)]
    for value in record:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise ValueError("an array that is passed by reference must be contiguous")
            words += value.ctypes.data, *value.shape
            forms.append((value.dtype.char, value.ndim))
        elif isinstance(value, tuple):
            forms.append(_pack(value, words))
        elif isinstance(value, float | np.floating):
            words.append(int(np.float64(value).view(np.int64)))
            forms.append("d")
        else:
            words.append(int(value))
            forms.append("q")
    return tuple(forms)


@cache
def _type_of(form: _Form | str) -> tuple[Any, int]:
    """The Numba type of a form, and its number of words."""
    if isinstance(form, str):
        return numba.from_dtype(np.dtype(form)), 1
    if isinstance(form[0], str):
        return types.Array(numba.from_dtype(np.dtype(form[0])), form[1], "C"), 1 + form[1]
    fields, size = [], 0
    for name, (kind, length) in zip(form[0]._fields, map(_type_of, form[1:]), strict=True):
        fields.append((name, kind, size))
        size += length
    return _ReferenceType(form[0].__name__, tuple(fields)), size


register_model(_ReferenceType)(models.OpaqueModel)
typeof_impl.register(_Reference)(lambda reference, context: reference.kind)


@unbox(_ReferenceType)
def _unbox(kind: Any, reference: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(reference, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.fields[name][0] if name in kind.fields else None


@lower_getattr_generic(_ReferenceType)
def _field(context: Any, builder: Any, owner: Any, table: Any, name: str) -> Any:
    kind, place = owner.fields[name]

    def word(offset: int) -> Any:
        return builder.gep(builder.bitcast(table, _WORD.as_pointer()), [_WORD(place + offset)])

    def load(offset: int, stored: Any) -> Any:
        value = builder.load(builder.bitcast(word(offset), stored.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops can hoist it
        return value

    if isinstance(kind, _ReferenceType):
        return builder.bitcast(word(0), table.type)
    if not isinstance(kind, types.Array):
        return load(0, context.get_value_type(kind))
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape = [load(1 + axis, _WORD) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = load(0, element.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
