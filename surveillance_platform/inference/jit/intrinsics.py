"""Small operations written directly in LLVM's instructions, which only compiled code can call."""

from typing import Any

from llvmlite import ir
from numba import int64, void
from numba.extending import intrinsic


@intrinsic
def call(typing_context: Any, address: Any, references: Any) -> Any:
    """Call a function from `kernels.addresses`, with a tuple of references as its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.extract_value(arguments[1], index) for index in range(len(references))]
        kind = ir.FunctionType(context.get_value_type(void), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)
        return context.get_dummy_value()

    return void(address, references), generate


@intrinsic
def polynomial(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial by Estrin's scheme, whose steps can overlap, unlike those of Horner's rule."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], index) for index in range(len(coefficients))][::-1]
        power = arguments[1]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) // 2 * 2 :]
            terms = [builder.fadd(builder.fmul(high, power), low) for low, high in pairs] + odd_one
            power = builder.fmul(power, power)
        return terms[0]

    return x(coefficients, x), generate


def _view(context: Any, builder: Any, array_type: Any, array: Any, start: Any, length: Any) -> Any:
    source = context.make_array(array_type)(context, builder, array)
    row = context.make_array(array_type.copy(ndim=1))(context, builder)
    data, size = source.data if start is None else builder.gep(source.data, [start]), source.itemsize
    shape = [source.nitems if length is None else length]
    context.populate_array(row, data=data, shape=shape, strides=[size], itemsize=size, meminfo=None)
    return row._getvalue()


@intrinsic
def flat(typing_context: Any, array: Any) -> Any:
    """A contiguous array as one long row. Unlike `reshape`, this costs nothing at run time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _view(context, builder, array, arguments[0], None, None)

    return (array.copy(ndim=1)(array), generate) if array.layout == "C" else None


@intrinsic
def part(typing_context: Any, array: Any, start: Any, length: Any) -> Any:
    """flat(array)[start : start + length], unchecked, since a slice's checks can outlast a short loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _view(context, builder, array, *arguments)

    return (array.copy(ndim=1)(array, int64, int64), generate) if array.layout == "C" else None
