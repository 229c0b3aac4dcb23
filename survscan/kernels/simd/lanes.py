"""Vectors of WIDTH floats, a variant in each lane, as LLVM's generic vector types.

LLVM lowers them to AVX-512, AVX2 or NEON. Lanes never mix, so no result depends on WIDTH.
Indices count elements from the start of an array, whatever its shape. A vector of four has a lane for each code,
and one of eight a lane for each of a model's columns.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from survscan.kernels.jit import processor_features

# As wide as leaves room in the registers for four running sums and the operands. A power of 4, for `transpose`.
SIMD_WIDTH = 64 if "+avx512bw" in processor_features() else 16

_INT = ir.IntType(32)
_BYTE = ir.IntType(8)
_WORD = ir.IntType(64)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int = SIMD_WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype} x {width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width))


def _instruction(typer: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(typer)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of args[0].flat[args[1]]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _splat(builder: Any, value: Any, width: int = SIMD_WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, width), None))


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_pointer(context, builder, signature, args, vector), align=1)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{a.type.count}f{32 if a.type.element == ir.FloatType() else 64}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


@_instruction
def load(_: Any, array: Any, index: Any) -> Any:
    """WIDTH elements of a float array, from index on."""
    return _Lanes(array.dtype)(array, types.int64), _load


@_instruction
def load_four(_: Any, array: Any, index: Any) -> Any:
    return _Lanes(array.dtype, 4)(array, types.int64), _load


@_instruction
def load_eight(_: Any, array: Any, index: Any) -> Any:
    return _Lanes(array.dtype, 8)(array, types.int64), _load


@_instruction
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes to a float array, from index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=1)

    return types.none(array, types.int64, _Lanes(array.dtype, lanes.width)), emit


@_instruction
def splat(_: Any, value: Any) -> Any:
    """One float in every lane."""
    return _Lanes(value)(value), lambda context, builder, signature, args: _splat(builder, args[0])


@_instruction
def splat_four(_: Any, value: Any) -> Any:
    return _Lanes(value, 4)(value), lambda context, builder, signature, args: _splat(builder, args[0], 4)


@_instruction
def splat_eight(_: Any, value: Any) -> Any:
    return _Lanes(value, 8)(value), lambda context, builder, signature, args: _splat(builder, args[0], 8)


@_instruction
def lane(_: Any, lanes: Any, index: Any) -> Any:
    return lanes.dtype(lanes, types.int64), lambda context, builder, signature, args: builder.extract_element(*args)


@_instruction
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return a(a, a, a), lambda context, builder, signature, args: _fma(builder, *args)


@_instruction
def widen(_: Any, lanes: Any) -> Any:
    """float32 lanes as float64."""
    wide = ir.VectorType(ir.DoubleType(), lanes.width)
    signature = _Lanes(types.float64, lanes.width)(lanes)
    return signature, lambda context, builder, signature, args: builder.fpext(args[0], wide)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_instruction
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: getattr(builder, instruction)(*args)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@_instruction
def holds_dosages(_: Any, rows: Any) -> Any:
    """Of `GenotypeRows`. It is known when compiling, so a branch on it costs nothing."""
    known = ir.IntType(1)(rows.dtype == types.float32)
    return types.boolean(rows), lambda context, builder, signature, args: known


@_instruction
def shifted_dosages(_: Any, panel: Any, index: Any, offset: Any) -> Any:
    """WIDTH dosages plus `offset`; 0 where they are missing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[2].type, None)
        dosages = builder.load(_pointer(context, builder, signature, args, zero.type), align=1)
        return builder.select(builder.fcmp_ordered(">=", dosages, zero), builder.fadd(dosages, args[2]), zero)

    return offset(panel, types.int64, offset), emit


@_instruction
def shifted_calls(_: Any, panel: Any, index: Any, shift: Any, offset: Any) -> Any:
    """The two bits at `shift` of WIDTH bytes, plus `offset`, as float32; 0 where they are 3, a missing call."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, offsets = builder.trunc(args[2], _INT), args[3]
        packed = builder.load(_pointer(context, builder, signature, args, ir.VectorType(_BYTE, SIMD_WIDTH)), align=1)
        mask = _splat(builder, builder.shl(_INT(3), bits))
        calls = builder.and_(builder.zext(packed, mask.type), mask)
        # The bits stay where they are: the factor 2^-shift, built from its exponent, rides on the addition.
        scale = builder.bitcast(builder.shl(builder.sub(_INT(127), bits), _INT(23)), ir.FloatType())
        values = _fma(builder, builder.sitofp(calls, offsets.type), _splat(builder, scale), offsets)
        return builder.select(builder.icmp_signed("!=", calls, mask), values, ir.Constant(offsets.type, None))

    return offset(panel, types.int64, types.int64, offset), emit


@_instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array.flat[index] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _pointer(context, builder, signature, args, _BYTE)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return types.none(array, types.int64), emit


@_instruction
def load_word(_: Any, array: Any, index: Any) -> Any:
    """Eight bytes from any address, as a uint64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _WORD), align=1)

    return types.uint64(array, types.int64), emit


@_instruction
def count_bits(_: Any, word: Any) -> Any:
    """The bits set in a uint64."""
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@_instruction
def interleave(_: Any, target: Any, index: Any, source: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Write source[a], source[b], source[c], source[d], source[a + 1], ... for 64 bytes from each."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def zipped(x: Any, y: Any) -> Any:
            size = x.type.count
            order = [i // 2 + size * (i % 2) for i in range(2 * size)]
            return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(_INT, 2 * size), order))

        run = ir.VectorType(context.get_value_type(source.dtype), 512 // source.dtype.bitwidth)
        pointers = [_pointer(context, builder, signature, (args[2], at), run) for at in args[3:]]
        a, b, c, d = (builder.load(pointer, align=1) for pointer in pointers)
        mixed = zipped(zipped(a, c), zipped(b, d))
        builder.store(mixed, _pointer(context, builder, signature, args, mixed.type), align=1)

    return types.none(target, types.int64, target, *[types.int64] * 4), emit
