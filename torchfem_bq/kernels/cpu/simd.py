"""SIMD vectors and compile-time sizes for numba, which has neither.

LLVM splits a vector into whatever registers the processor has, so this runs on any machine that numba does.
"""

import hashlib
import operator
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin, lower_getattr_generic
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from torchfem_bq.compiling import compiled

VECTOR_BYTES = 64
# LLVM may not reorder or fuse arithmetic on its own. It would choose differently in freshly compiled code than in the
# copy that numba caches, and a resumed run would then differ from the unbroken one.
_FLAGS = ("nsz",)

Vectors: TypeAlias = Any  # inside a kernel: a pointer to SIMD vectors, which can be indexed and offset
inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
kernel = partial(compiled, parallel=True)


class Sizes:
    """Named whole numbers. A kernel is compiled, and cached on disk, for their values, so that its loops unroll."""

    def __init__(self, **sizes: int) -> None:
        self._sizes = {name: int(size) for name, size in sizes.items()}
        self._numba_type_ = _SizesType(tuple(self._sizes.items()), _source_digest())

    def __getattr__(self, name: str) -> int:
        if name.startswith("_") or name not in self._sizes:
            raise AttributeError(name)
        return self._sizes[name]


@cache
def _source_digest() -> str:
    """numba's cache only watches the file of the outermost function. In a type, this makes it watch them all."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class _SizesType(types.Type):
    def __init__(self, sizes: tuple[tuple[str, int], ...], digest: str) -> None:
        self.sizes = dict(sizes)
        super().__init__(f"Sizes_{hashlib.sha256(repr((sizes, digest)).encode()).hexdigest()[:16]}")


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector_{dtype}")


class _PointerType(types.Type):
    """A pointer to vectors, whose lanes are stored as `stored`."""

    def __init__(self, vector: _VectorType, stored: Any) -> None:
        self.vector = vector
        self.stored = stored
        super().__init__(f"Pointer_{vector}_{stored}")


def _register(kind: type, layout: Any) -> None:
    @register_model(kind)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, this: Any) -> None:
            super().__init__(manager, this, layout(this, lambda dtype: manager.lookup(dtype).get_value_type()))


_register(_SizesType, lambda this, scalar: ir.IntType(8))
_register(_VectorType, lambda this, scalar: ir.VectorType(scalar(this.dtype), this.lanes))
_register(_PointerType, lambda this, scalar: ir.VectorType(scalar(this.stored), this.vector.lanes).as_pointer())
unbox(_SizesType)(lambda this, value, context: NativeValue(ir.IntType(8)(0)))


@infer_getattr
class _SizesAttributes(AttributeTemplate):
    key = _SizesType

    def generic_resolve(self, this: _SizesType, name: str) -> Any:
        return types.IntegerLiteral(this.sizes[name]) if name in this.sizes else None


@lower_getattr_generic(_SizesType)
def _size(context: Any, builder: Any, this: _SizesType, value: Any, name: str) -> Any:
    return context.get_constant(types.intp, this.sizes[name])


def _data(context: Any, builder: Any, kind: Any, array: Any, offset: Any = None) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return data if offset is None else builder.gep(data, [offset])


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    if kind == vector:
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None))


@intrinsic
def vectors(typing: Any, array: Any, batch: Any, like: Any) -> Any:
    """`array[batch]`, whose last axis runs over the lanes, as vectors in the dtype of the array `like`."""
    result = _PointerType(_VectorType(like.dtype), array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(fields.strides, 0))
        return cgutils.pointer_add(builder, fields.data, offset, context.get_value_type(result))

    return result(array, types.intp, like), generate


@intrinsic(prefer_literal=True)
def scratch(typing: Any, count: Any, like: Any) -> Any:
    """Room on the stack for `count` vectors, which must be one of the `Sizes`, in the dtype of the array `like`."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    result = _PointerType(_VectorType(like.dtype), like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            room = builder.alloca(ir.ArrayType(context.get_value_type(result.vector), max(count.literal_value, 1)))
        room.align = VECTOR_BYTES
        return builder.bitcast(room, context.get_value_type(result))

    return result(count, like), generate


@intrinsic
def zero(typing: Any, like: Any) -> Any:
    """A vector of zeros, like those that the pointer `like` gives."""
    return like.vector(like), lambda context, builder, *_: ir.Constant(context.get_value_type(like.vector), None)


@intrinsic
def gather(typing: Any, array: Any, offset: Any, indices: Any, start: Any) -> Any:
    """The vector of `array.flat[offset + indices.flat[start + lane]]`."""
    vector = _VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, array, arguments[0], arguments[1])
        places = _data(context, builder, indices, arguments[2], arguments[3])
        result = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane in map(ir.IntType(32), range(vector.lanes)):
            value = builder.load(builder.gep(data, [builder.load(builder.gep(places, [lane]))]))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(array, types.intp, indices, types.intp), generate


@intrinsic
def scatter(typing: Any, array: Any, offset: Any, indices: Any, start: Any, vector: Any) -> Any:
    """Add each lane to `array.flat[offset + indices.flat[start + lane]]`, one after the other."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, array, arguments[0], arguments[1])
        places = _data(context, builder, indices, arguments[2], arguments[3])
        for lane in map(ir.IntType(32), range(vector.lanes)):
            place = builder.gep(data, [builder.load(builder.gep(places, [lane]))])
            builder.store(builder.fadd(builder.load(place), builder.extract_element(arguments[4], lane)), place)
        return context.get_dummy_value()

    return types.none(array, types.intp, indices, types.intp, vector), generate


@intrinsic
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Start loading `pointer[index]` into the second-level cache. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.intp), generate


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the test for a negative index that keeps loops from being simplified."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_data(context, builder, array, *arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def offset(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` vectors further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


def _define(operation: Any, result_type: Any, *kinds: Any) -> Any:
    """Give numba an operation on these types. Lowering it in place compiles much faster than an overload."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = len(arguments) == len(kinds) and all(map(isinstance, arguments, kinds))
            return result_type(*arguments)(*map(unliteral, arguments)) if fits else None

    return lower_builtin(operation, *kinds)


@_define(operator.getitem, lambda pointer, index: pointer.vector, _PointerType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = signature.args[0]
    value = builder.load(builder.gep(arguments[0], [arguments[1]]), align=pointer.stored.bitwidth // 8)
    if pointer.stored == pointer.vector.dtype:
        return value
    return builder.sitofp(value, context.get_value_type(pointer.vector))


@_define(operator.setitem, lambda *arguments: types.none, _PointerType, types.Integer, _VectorType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], builder.gep(arguments[0], [arguments[1]]), align=signature.args[0].stored.bitwidth // 8)
    return context.get_dummy_value()


def _arithmetic(instruction: str, *operations: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (_broadcast(context, builder, *pair, signature.return_type) for pair in zip(arguments, signature.args))
        if instruction == "fmul" or getattr(b, "opname", None) != "fmul":
            return getattr(builder, instruction)(a, b, flags=_FLAGS)
        # a + x * y and a - x * y become one fused instruction.
        x, y = b.operands
        name = f"llvm.fmuladd.v{a.type.count}f{signature.return_type.dtype.bitwidth}"
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
        return builder.call(fused, [x if instruction == "fadd" else builder.fneg(x), y, a], fastmath=_FLAGS)

    for operation in operations:
        _define(operation, lambda a, b: a, _VectorType, _VectorType)(generate)
        _define(operation, lambda a, b: b, types.Float, _VectorType)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
