"""SIMD vectors for kernels: several floats that one instruction works on at once.

Each float of a vector is in a "lane". Most vectors have SIMD_WIDTH lanes, with a variant or a permutation in each.
A vector of four has a lane for each genotype code, and a vector of eight a lane for each of eight columns of a model.
Vectors take +, −, * and /, lane by lane. Lanes never mix, so no result depends on SIMD_WIDTH.

They are LLVM's generic vector types, which it lowers to AVX-512, AVX2 or NEON. The public functions are numba
intrinsics, which only compiled code can call. numba runs each when it compiles a call, with a typing context (`_`) and
the types of the arguments. The function returns the call's signature, and a function that emits its LLVM instructions.

An index counts elements from the start of an array, whatever its shape, and is never checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from survscan.kernels.jit import processor_features

# As wide as leaves room in the registers for four running sums and the operands. `transpose_rows` needs a power of 4.
SIMD_WIDTH = 64 if "+avx512bw" in processor_features() else 16

_INT8 = ir.IntType(8)
_INT32 = ir.IntType(32)
_FLOAT32_EXPONENT_BIAS = 127
_FLOAT32_MANTISSA_BITS = 23


class _Vector(types.Type):  # type: ignore[misc]
    """The numba type of a vector with `width` lanes of `dtype`."""

    def __init__(self, dtype: Any, width: int = SIMD_WIDTH) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Vector({dtype} x {width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's decorator, with a type for mypy."""
    return intrinsic(definition)


def _emit_address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of args[0].flat[args[1]], as a pointer to the LLVM type `pointee`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Read a value of the signature's return type from args[0].flat[args[1]], which need not be aligned."""
    loaded_type = context.get_value_type(signature.return_type)
    return builder.load(_emit_address(context, builder, signature, args, loaded_type), align=1)


def _repeat_in_lanes(builder: Any, value: Any, width: int = SIMD_WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    in_first_lane = builder.insert_element(empty, value, _INT32(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_INT32, width), None)
    return builder.shuffle_vector(in_first_lane, empty, all_from_first_lane)


def _emit_broadcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _repeat_in_lanes(builder, args[0], signature.return_type.width)


def _call_multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    vector_type = left.type
    bits = 32 if vector_type.element == ir.FloatType() else 64
    name = f"llvm.fmuladd.v{vector_type.count}f{bits}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector_type, [vector_type] * 3), name)
    return builder.call(function, [left, right, addend])


# Making vectors and reading them


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The SIMD_WIDTH elements of a float array from `index` on, as a vector."""
    return _Vector(array.dtype)(array, types.int64), _emit_load


@_intrinsic
def load_four(_: Any, array: Any, index: Any) -> Any:
    """As `load`, for a vector of four."""
    return _Vector(array.dtype, 4)(array, types.int64), _emit_load


@_intrinsic
def load_eight(_: Any, array: Any, index: Any) -> Any:
    """As `load`, for a vector of eight."""
    return _Vector(array.dtype, 8)(array, types.int64), _emit_load


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector of any width to a float array, from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = args[2]
        builder.store(values, _emit_address(context, builder, signature, args, values.type), align=1)

    return types.none(array, types.int64, _Vector(array.dtype, vector.width)), emit


@_intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """A vector with the same float in all SIMD_WIDTH lanes. It has the precision of that float."""
    return _Vector(value)(value), _emit_broadcast


@_intrinsic
def broadcast_four(_: Any, value: Any) -> Any:
    """As `broadcast`, for a vector of four."""
    return _Vector(value, 4)(value), _emit_broadcast


@_intrinsic
def broadcast_eight(_: Any, value: Any) -> Any:
    """As `broadcast`, for a vector of eight."""
    return _Vector(value, 8)(value), _emit_broadcast


@_intrinsic
def get_lane(_: Any, vector: Any, lane: Any) -> Any:
    """The float in one lane of a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.int64), emit


# Arithmetic


@_intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left × right + addend, for vectors of one type. It is rounded only once where the processor can fuse the two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_multiply_add(builder, *args)

    return left(left, left, left), emit


@_intrinsic
def to_float64(_: Any, vector: Any) -> Any:
    """A vector of float32 as a vector of float64."""
    double_vector = ir.VectorType(ir.DoubleType(), vector.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], double_vector)

    return _Vector(types.float64, vector.width)(vector), emit


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on two vectors compile to this LLVM instruction."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), emit

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def implementation_for(left: Any, right: Any) -> Any:  # numba needs the same parameters and annotations on both
        return implementation if isinstance(left, _Vector) else None

    overload(operation)(implementation_for)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# Genotypes


@_intrinsic
def holds_dosages(_: Any, genotypes: Any) -> Any:
    """Whether `GenotypeRows` are dosages. This is known when compiling, so a branch on it costs nothing."""
    answer = ir.IntType(1)(genotypes.dtype == types.float32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return answer

    return types.boolean(genotypes), emit


@_intrinsic
def load_dosages_plus(_: Any, panel: Any, index: Any, offsets: Any) -> Any:
    """The SIMD_WIDTH dosages from `index` on, plus the vector `offsets`. A missing dosage gives 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        offset_vector = args[2]
        zero = ir.Constant(offset_vector.type, None)
        dosages = _emit_load(context, builder, signature, args)
        is_called = builder.fcmp_ordered(">=", dosages, zero)
        return builder.select(is_called, builder.fadd(dosages, offset_vector), zero)

    return offsets(panel, types.int64, offsets), emit


@_intrinsic
def load_calls_plus(_: Any, panel: Any, index: Any, shift: Any, offsets: Any) -> Any:
    """The allele counts in the SIMD_WIDTH bytes from `index` on, as float32, plus the vector `offsets`.

    A count is the two bits of a byte from bit `shift` up. The value 3 marks a missing call, and gives 0.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift_bits = builder.trunc(args[2], _INT32)
        offset_vector = args[3]
        address = _emit_address(context, builder, signature, args, ir.VectorType(_INT8, SIMD_WIDTH))
        packed = builder.load(address, align=1)
        mask = _repeat_in_lanes(builder, builder.shl(_INT32(3), shift_bits))
        unshifted = builder.and_(builder.zext(packed, mask.type), mask)
        # The bits are not shifted down. They are multiplied by 2^−shift, which is free in the instruction that adds the
        # offsets. That factor is built by writing the exponent of a float32.
        exponent = builder.sub(_INT32(_FLOAT32_EXPONENT_BIAS), shift_bits)
        scale = builder.bitcast(builder.shl(exponent, _INT32(_FLOAT32_MANTISSA_BITS)), ir.FloatType())
        as_floats = builder.sitofp(unshifted, offset_vector.type)
        values = _call_multiply_add(builder, as_floats, _repeat_in_lanes(builder, scale), offset_vector)
        is_called = builder.icmp_signed("!=", unshifted, mask)
        return builder.select(is_called, values, ir.Constant(offset_vector.type, None))

    return offsets(panel, types.int64, types.int64, offsets), emit


# Memory and bits


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array.flat[index] into the processor's cache. An index beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _emit_address(context, builder, signature, args, _INT8)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading = _INT32(0)
        into_every_level = _INT32(3)
        as_data = _INT32(1)
        builder.call(function, [address, for_reading, into_every_level, as_data])

    return types.none(array, types.int64), emit


@_intrinsic
def load_word(_: Any, array: Any, index: Any) -> Any:
    """The eight bytes from `index` on, as a uint64. They need not be aligned."""
    return types.uint64(array, types.int64), _emit_load


@_intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """The number of bits that are set in a uint64, as an int64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@_intrinsic
def interleave(_: Any, target: Any, index: Any, source: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Interleave four runs of 64 bytes of `source`, element by element, and write them to `target` from `index` on.

    The result is source[first], source[second], source[third], source[fourth], source[first + 1], and so on.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def alternate(left: Any, right: Any) -> Any:
            size = left.type.count
            order = [i // 2 + size * (i % 2) for i in range(2 * size)]
            return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, 2 * size), order))

        run_type = ir.VectorType(context.get_value_type(source.dtype), 64 * 8 // source.dtype.bitwidth)
        source_array = args[2]
        addresses = [_emit_address(context, builder, signature, (source_array, start), run_type) for start in args[3:]]
        runs = [builder.load(address, align=1) for address in addresses]
        interleaved = alternate(alternate(runs[0], runs[2]), alternate(runs[1], runs[3]))
        builder.store(interleaved, _emit_address(context, builder, signature, args, interleaved.type), align=1)

    return types.none(target, types.int64, target, types.int64, types.int64, types.int64, types.int64), emit
