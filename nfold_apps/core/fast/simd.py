"""A numba number type that holds one double for each of LANES bricks.

Kernels written with it read like scalar code for one brick, and compile to vector instructions
on any processor. numba's cache does not see edits here: delete the __pycache__ folder after one.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract", "nsz")


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's name for the vector."""


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _indices(places: Any) -> Any:
    chosen = list(places)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)


def _lanewise(emit: Callable[..., Any], result: Any, *operands: Any) -> tuple[Any, Any]:
    """An intrinsic's signature and code, with scalar operands copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != _LANES:
                scalar = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _indices([0] * LANES))
            vectors.append(value)
        return emit(builder, *vectors)

    return result(*operands), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: _lanewise(emit, _LANES, a, b))


def _arithmetic(name: str, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(*_names)


def _sum(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) >= 1:
        halves = (_indices(range(start, start + half)) for start in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, at) for at in halves))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _root(builder: Any, vector: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{LANES}f64")
    return builder.call(root, [vector])


def _keep(builder: Any, value: Any, test: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), value, _VECTOR(None))


def _as_lanes(typing: Any, array: Any) -> tuple[Any, Any]:
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * LANES),
            meminfo=None,
        )
        return view._getvalue()

    return result(array), generate


def _prefetch(typing: Any, array: Any, first: Any, count: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        data = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        for line in range(count.literal_value * LANES // 8):
            address = builder.gep(builder.bitcast(data, byte), [word(64 * line)])
            builder.call(fetch, [address, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp, count), generate


# prefetch(rows, first, count) asks for numbers ahead of their use. Past the end is harmless.
prefetch = intrinsic(prefer_literal=True)(_prefetch)
# A view of a contiguous array of doubles whose last axis, of length LANES, becomes the number.
lanes = intrinsic(_as_lanes)
every = intrinsic(lambda typing, a: _lanewise(lambda builder, a: a, _LANES, a))
total = intrinsic(lambda typing, a: _lanewise(_sum, types.float64, a))
sqrt = intrinsic(lambda typing, a: _lanewise(_root, _LANES, a))
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# kept_if(value, test) is value where test > 0, and 0 elsewhere.
kept_if = _binary(_keep)
