"""The entry point of a compiled function: from Python for a kernel, or from other compiled code for a routine.

numba's own entry points tie machine code to one version of numba and of Python. Ours use only Python's stable ABI and
the fields of a NumPy array, which have kept their places through NumPy 1 and 2. They are also far smaller and quicker.
"""

from collections.abc import Callable
from itertools import count

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.funcdesc import FunctionDescriptor

from cholsolve.runtime.signatures import Kind, numba_type

I32, I64, DOUBLE, OBJECT = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.IntType(8).as_pointer()
HEADER_WORDS = object.__basicsize__ // 8  # a Python object's header ends in its type
# A NumPy array: the header, data, dimensions, shape, strides, base, dtype and flags.
ARRAY = ir.LiteralStructType(
    [ir.ArrayType(OBJECT, HEADER_WORDS), OBJECT, I32, I64.as_pointer(), I64.as_pointer(), OBJECT, OBJECT, I32]
)
CONTIGUOUS_AND_ALIGNED, EQUAL = 0x101, 2
# The places in the tuple that a kernel has as its `self`. The dtypes of its arrays follow, in order.
NDARRAY, MISMATCH, INDEX_ERROR, MEMORY_ERROR, FIRST_DTYPE = range(5)
OUT_OF_MEMORY = I32(-99)  # a status that numba does not use
PYTHON_API = {
    "PyTuple_GetItem": (OBJECT, [OBJECT, I64]),
    "PyTuple_Size": (I64, [OBJECT]),
    "PyType_IsSubtype": (I32, [OBJECT, OBJECT]),
    "PyObject_RichCompareBool": (I32, [OBJECT, OBJECT, I32]),
    "PyObject_IsTrue": (I32, [OBJECT]),
    "PyLong_AsLongLong": (I64, [OBJECT]),
    "PyFloat_AsDouble": (DOUBLE, [OBJECT]),
    "PyBool_FromLong": (OBJECT, [I64]),
    "PyErr_Occurred": (OBJECT, []),
    "PyErr_Clear": (ir.VoidType(), []),
    "PyErr_SetString": (ir.VoidType(), [OBJECT, OBJECT]),
    "PyEval_SaveThread": (OBJECT, []),
    "PyEval_RestoreThread": (ir.VoidType(), [OBJECT]),
    "PyMem_RawMalloc": (OBJECT, [I64]),
    "PyMem_RawFree": (ir.VoidType(), [OBJECT]),
    "Py_IncRef": (ir.VoidType(), [OBJECT]),
    "Py_BuildValue": (OBJECT, [OBJECT]),
}

Entry = Callable[[BaseContext, ir.Module, FunctionDescriptor, Kind, str], None]


def c_entry(context: BaseContext, module: ir.Module, callee: FunctionDescriptor, _: Kind, name: str) -> None:
    """A C function of pointers and integers, which returns nothing."""
    signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in callee.argtypes])
    function = ir.Function(module, signature, name)
    builder = ir.IRBuilder(function.append_basic_block())
    _call(context, builder, callee, list(function.args))
    builder.ret_void()


def python_entry(context: BaseContext, module: ir.Module, callee: FunctionDescriptor, kinds: Kind, name: str) -> None:
    """A METH_VARARGS function that releases the GIL. For arguments of other types it returns NotImplemented."""
    function = ir.Function(module, ir.FunctionType(OBJECT, [OBJECT, OBJECT]), name)
    reader = _Reader(context, function)
    builder = reader.builder
    arguments = reader.members(kinds, function.args[1])
    reader.require(cgutils.is_null(builder, call_python(builder, "PyErr_Occurred")))
    thread = call_python(builder, "PyEval_SaveThread")
    status, result = _call(context, builder, callee, arguments)
    call_python(builder, "PyEval_RestoreThread", thread)
    with builder.if_then(status.is_error):
        is_memory = builder.icmp_signed("==", status.code, OUT_OF_MEMORY)
        error = builder.select(is_memory, reader.constant(MEMORY_ERROR), reader.constant(INDEX_ERROR))
        call_python(builder, "PyErr_SetString", error, context.insert_const_string(module, f"in {callee.qualname}"))
        builder.ret(OBJECT(None))
    letters, values = _boxed(context, builder, callee.restype, result)
    builder.ret(call_python(builder, "Py_BuildValue", context.insert_const_string(module, letters), *values))


def _call(
    context: BaseContext, builder: ir.IRBuilder, callee: FunctionDescriptor, arguments: list[ir.Value]
) -> tuple[ir.Value, ir.Value]:
    function = context.declare_function(builder.module, callee)
    return context.call_conv.call_function(builder, function, callee.restype, callee.argtypes, arguments)


def call_python(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(*PYTHON_API[name], var_arg=name == "Py_BuildValue")
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _boxed(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> tuple[str, list[ir.Value]]:
    """The format and the arguments for Py_BuildValue."""
    if kind == types.none:
        return "", []
    if isinstance(kind, types.BaseTuple):
        parts = [
            _boxed(context, builder, *pair) for pair in zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        ]
        return "".join(letters for letters, _ in parts), [value for _, values in parts for value in values]
    if isinstance(kind, types.Float):
        return "d", [context.cast(builder, value, kind, types.float64)]
    integer = context.cast(builder, value, kind, types.int64)
    return (
        ("N", [call_python(builder, "PyBool_FromLong", integer)])
        if isinstance(kind, types.Boolean)
        else ("L", [integer])
    )


class _Reader:
    """Emits the code that checks a call's arguments, and turns them into numba's values."""

    def __init__(self, context: BaseContext, function: ir.Function) -> None:
        self._context, self._self, self._dtypes = context, function.args[0], count(FIRST_DTYPE)
        start, self._mismatch = function.append_basic_block(), function.append_basic_block()
        self.builder = ir.IRBuilder(self._mismatch)
        call_python(self.builder, "PyErr_Clear")
        call_python(self.builder, "Py_IncRef", answer := self.constant(MISMATCH))
        self.builder.ret(answer)
        self.builder.position_at_end(start)
        self._is_array = _array_test(function.module)

    def constant(self, place: int) -> ir.Value:
        return call_python(self.builder, "PyTuple_GetItem", self._self, I64(place))

    def require(self, condition: ir.Value) -> None:
        self.builder.cbranch(condition, onward := self.builder.append_basic_block(), self._mismatch)
        self.builder.position_at_end(onward)

    def members(self, kind: Kind, given: ir.Value) -> list[ir.Value]:
        builder = self.builder
        self.require(builder.icmp_signed("==", call_python(builder, "PyTuple_Size", given), I64(len(kind.members))))
        return [
            self._value(m, call_python(builder, "PyTuple_GetItem", given, I64(k))) for k, m in enumerate(kind.members)
        ]

    def _value(self, kind: Kind, given: ir.Value) -> ir.Value:
        builder, context = self.builder, self._context
        if kind.name == "tuple":
            return context.make_tuple(builder, numba_type(kind), self.members(kind, given))
        if kind.name == "bool":
            return builder.icmp_signed("!=", call_python(builder, "PyObject_IsTrue", given), I32(0))
        if kind.name != "array":
            return call_python(builder, "PyLong_AsLongLong" if kind.name == "int" else "PyFloat_AsDouble", given)
        self.require(builder.call(self._is_array, [given, self._self, I64(next(self._dtypes)), I32(kind.number)]))
        model, data, shape = context.data_model_manager[numba_type(kind)], *(_field(builder, given, k) for k in (1, 3))
        sizes = [builder.load(builder.gep(shape, [I64(k)])) for k in range(kind.number)]
        assert kind.dtype is not None
        strides = [I64(kind.dtype.itemsize)]
        for size in sizes[::-1]:
            strides.insert(0, builder.mul(strides[0], size))
        fields = {
            "data": builder.bitcast(data, context.get_value_type(model.get_type("data"))),
            "nitems": builder.udiv(strides[0], strides[-1]),
            "itemsize": strides[-1],
            "shape": cgutils.pack_array(builder, sizes),
            "strides": cgutils.pack_array(builder, strides[1:]),
        }
        array = model.get_value_type()(None)
        for name, value in fields.items():
            array = builder.insert_value(array, value, model.get_field_position(name))
        return array


def _field(builder: ir.IRBuilder, array: ir.Value, *place: int) -> ir.Value:
    return builder.load(builder.gep(builder.bitcast(array, ARRAY.as_pointer()), [I32(0), *map(I32, place)]))


def _array_test(module: ir.Module) -> ir.Function:
    """Whether an object is a contiguous array with the given dimensions, and the dtype at a given place of `self`."""
    function = ir.Function(module, ir.FunctionType(ir.IntType(1), [OBJECT, OBJECT, I64, I32]), "is_array")
    function.attributes.add("noinline")
    builder, (given, constants, place, dimensions) = ir.IRBuilder(function.append_basic_block()), function.args
    ndarray, dtype = (call_python(builder, "PyTuple_GetItem", constants, k) for k in (I64(NDARRAY), place))
    is_array = call_python(builder, "PyType_IsSubtype", _field(builder, given, 0, HEADER_WORDS - 1), ndarray)
    with builder.if_then(builder.icmp_signed("==", is_array, I32(0))):
        builder.ret(cgutils.false_bit)
    pairs = [
        (_field(builder, given, 2), dimensions),
        (builder.and_(_field(builder, given, 7), I32(CONTIGUOUS_AND_ALIGNED)), I32(CONTIGUOUS_AND_ALIGNED)),
        (call_python(builder, "PyObject_RichCompareBool", _field(builder, given, 6), dtype, I32(EQUAL)), I32(1)),
    ]
    first, second, third = (builder.icmp_signed("==", *pair) for pair in pairs)
    builder.ret(builder.and_(builder.and_(first, second), third))
    return function
