"""The LLVM code of the vector type and its operations. Only `intrinsics.py` imports this."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nfold_apps.core.lp.ipm.sparsity_patterns import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORD = ir.IntType(32)
_FLAGS = ("contract", "nsz")


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's name for the vector."""


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _indices(places: Any) -> Any:
    chosen = list(places)
    return ir.Constant(ir.VectorType(_WORD, len(chosen)), chosen)


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> tuple[Any, Any]:
    """An intrinsic's signature and code. Beside a vector, a scalar is copied to every lane."""
    number = _LANES if _LANES in operands else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != _LANES:
                value = context.cast(builder, value, kind, types.float64)
                if number == _LANES:
                    first = builder.insert_element(_VECTOR(None), value, _WORD(0))
                    value = builder.shuffle_vector(first, first, _indices([0] * LANES))
            numbers.append(value)
        return emit(builder, *numbers)

    return (result or number)(*operands), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: _lanewise(emit, a, b))


def _arithmetic(name: str, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(*_names)


def _sum(builder: Any, number: Any) -> Any:
    if number.type != _VECTOR:
        return number
    while (half := number.type.count // 2) >= 1:
        halves = (_indices(range(start, start + half)) for start in (0, half))
        number = builder.fadd(*(builder.shuffle_vector(number, number, at) for at in halves))
    return builder.extract_element(number, _WORD(0))


def _root(builder: Any, number: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f64" if number.type == _VECTOR else "llvm.sqrt.f64"
    signature = ir.FunctionType(number.type, [number.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [number])


def _keep(builder: Any, value: Any, test: Any) -> Any:
    zero = ir.Constant(value.type, None)
    return builder.select(builder.fcmp_ordered(">", test, zero), value, zero)


def _pointer(typing: Any, array: Any, start: Any) -> tuple[Any, Any]:
    is_array = isinstance(array, types.Array)
    result = types.CPointer(_LANES if is_array and array.ndim == 2 else array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = (
            context.make_array(array)(context, builder, values[0]).data if is_array else values[0]
        )
        return builder.gep(builder.bitcast(data, context.get_value_type(result)), [values[1]])

    return result(array, types.intp), generate


def _doubles(typing: Any, numbers: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(numbers), generate


def _width(typing: Any, numbers: Any) -> tuple[Any, Any]:
    count = LANES if numbers.dtype == _LANES else 1
    return types.intp(numbers), lambda context, *_: context.get_constant(types.intp, count)


def _zero(typing: Any, numbers: Any) -> tuple[Any, Any]:
    return numbers.dtype(numbers), lambda context, *_: context.get_value_type(numbers.dtype)(None)


def _prefetch(typing: Any, numbers: Any, count: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _WORD, _WORD, _WORD])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(count.literal_value * (LANES if numbers.dtype == _LANES else 1) // 8):
            address = builder.gep(builder.bitcast(values[0], byte), [_WORD(64 * line)])
            builder.call(fetch, [address, _WORD(0), _WORD(2), _WORD(1)])
        return context.get_dummy_value()

    return types.none(numbers, count), generate


pointer = intrinsic(_pointer)
doubles, width, zero = intrinsic(_doubles), intrinsic(_width), intrinsic(_zero)
prefetch = intrinsic(prefer_literal=True)(_prefetch)
total = intrinsic(lambda typing, a: _lanewise(_sum, a, result=types.float64))
sqrt = intrinsic(lambda typing, a: _lanewise(_root, a))
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
kept_if = _binary(_keep)
