"""The entry point of a compiled function: from Python for a kernel, or from other compiled code for a routine.

numba's own entry points tie machine code to one version of numba and of Python. Ours use only Python's stable ABI and
the fields of a NumPy array, which have kept their places through NumPy 1 and 2. They are also far smaller and quicker.
"""

from itertools import accumulate, count

from llvmlite import ir
from llvmlite.ir import Value
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.funcdesc import FunctionDescriptor
from numba.np.arrayobj import populate_array

from cholsolve.runtime.signatures import HEADER_SYMBOL, Caller, Category, Constants, Kind

I32, I64, VOID, OBJECT = ir.IntType(32), ir.IntType(64), ir.VoidType(), ir.IntType(8).as_pointer()
C_RESULTS = {  # of the functions that return no object
    **dict.fromkeys(["PyType_IsSubtype", "PyObject_RichCompareBool", "PyObject_IsTrue"], I32),
    **dict.fromkeys(["PyTuple_Size", "PyLong_AsLongLong"], I64),
    **dict.fromkeys(["PyErr_Clear", "PyEval_RestoreThread", "PyMem_RawFree", "Py_IncRef", "free"], VOID),
    "PyFloat_AsDouble": ir.DoubleType(),
}
FIXED_ARGUMENTS = {"Py_BuildValue": 1, "PyErr_Format": 2}  # of the functions that take any number more
SIZES = I64.as_pointer()
# A NumPy array, from the last field of the header that all objects have.
ARRAY_FIELDS = {"type": OBJECT, "data": OBJECT, "ndim": I32, "shape": SIZES, "strides": SIZES}
ARRAY_FIELDS |= {"base": OBJECT, "dtype": OBJECT, "flags": I32}
CONTIGUOUS_AND_ALIGNED, EQUAL, POINTER_BYTES = 0x101, 2, 8
OUT_OF_MEMORY = I32(-99)  # less the megabytes that were refused, it is a status that numba does not use


def numba_type(kind: Kind) -> types.Type:
    match kind.category:
        case Category.TUPLE:
            return types.BaseTuple.from_types([numba_type(member) for member in kind.members], kind.named)
        case Category.ARRAY:
            return types.Array(from_dtype(kind.dtype), kind.number, "C")
        case Category.POINTER:
            return types.CPointer(from_dtype(kind.dtype))
        case Category.CONSTANT:
            return types.literal(kind.number)
    return {Category.INT: types.int64, Category.FLOAT: types.float64, Category.BOOL: types.boolean}[kind.category]


def c_entry(context: BaseContext, module: ir.Module, callee: FunctionDescriptor, kinds: Kind, name: str) -> None:
    """A C function of pointers and integers, which returns nothing. The callee may take them as one named tuple."""
    whole = kinds.members[0] if kinds.members[0].named else kinds
    function = ir.Function(module, ir.FunctionType(VOID, map(context.get_value_type, numba_type(whole))), name)
    builder, pairs = ir.IRBuilder(function.append_basic_block()), zip(whole.members, function.args, strict=True)
    given = [I64(kind.number) if kind.category is Category.CONSTANT else value for kind, value in pairs]
    _call(context, builder, callee, [context.make_tuple(builder, numba_type(whole), given)] if whole.named else given)
    builder.ret_void()


def python_entry(context: BaseContext, module: ir.Module, callee: FunctionDescriptor, kinds: Kind, name: str) -> None:
    """A METH_VARARGS function that releases the GIL. For arguments of other types it returns NotImplemented."""
    function = ir.Function(module, ir.FunctionType(OBJECT, [OBJECT, OBJECT]), name)
    reader = _Reader(context, function)
    builder = reader.builder
    arguments = reader.members(kinds, function.args[1])
    reader.require(cgutils.is_null(builder, call_c(builder, "PyErr_Occurred")))
    thread = call_c(builder, "PyEval_SaveThread")
    status, result = _call(context, builder, callee, arguments)
    call_c(builder, "PyEval_RestoreThread", thread)
    with builder.if_then(builder.icmp_signed("<=", status.code, OUT_OF_MEMORY)):
        text = f"a work array of {callee.qualname.strip('_')} needs %d MB of memory, which the system refused"
        reader.fail("memory_error", text, builder.sub(OUT_OF_MEMORY, status.code))
    with builder.if_then(status.is_error):
        reader.fail("index_error", f"in {callee.qualname}")
    letters, values = _boxed(context, builder, callee.restype, result)
    builder.ret(call_c(builder, "Py_BuildValue", context.insert_const_string(module, letters), *values))


ENTRIES = {Caller.PYTHON: python_entry, Caller.COMPILED_CODE: c_entry}


def _call(context: BaseContext, builder: ir.IRBuilder, callee: FunctionDescriptor, values: list[Value]) -> list[Value]:
    function = context.declare_function(builder.module, callee)
    return context.call_conv.call_function(builder, function, callee.restype, callee.argtypes, values)


def call_c(builder: ir.IRBuilder, name: str, *arguments: Value) -> Value:
    parameters = [argument.type for argument in arguments[: FIXED_ARGUMENTS.get(name)]]
    signature = ir.FunctionType(C_RESULTS.get(name, OBJECT), parameters, var_arg=name in FIXED_ARGUMENTS)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _boxed(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: Value) -> tuple[str, list[Value]]:
    """The format and the arguments for Py_BuildValue."""
    if kind == types.none:
        return "", []
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        parts = [_boxed(context, builder, *member) for member in members]
        return "".join(letters for letters, _ in parts), [value for _, values in parts for value in values]
    if isinstance(kind, types.Float):
        return "d", [context.cast(builder, value, kind, types.float64)]
    integer = context.cast(builder, value, kind, types.int64)
    if isinstance(kind, types.Boolean):
        return "N", [call_c(builder, "PyBool_FromLong", integer)]
    return "L", [integer]


class _Reader:
    """Emits the code that checks a call's arguments, and turns them into numba's values."""

    def __init__(self, context: BaseContext, function: ir.Function) -> None:
        self._context, self._self, self._dtypes = context, function.args[0], count(len(Constants()))
        start, self._mismatch = function.append_basic_block(), function.append_basic_block()
        self.builder = ir.IRBuilder(self._mismatch)
        call_c(self.builder, "PyErr_Clear")
        call_c(self.builder, "Py_IncRef", answer := self.constant("mismatch"))
        self.builder.ret(answer)
        self.builder.position_at_end(start)
        self._is_array = _array_test(function.module)

    def constant(self, name: str) -> Value:
        return call_c(self.builder, "PyTuple_GetItem", self._self, I64(Constants._fields.index(name)))

    def fail(self, error: str, text: str, *values: Value) -> None:
        message = self._context.insert_const_string(self.builder.module, text)
        self.builder.ret(call_c(self.builder, "PyErr_Format", self.constant(error), message, *values))

    def require(self, condition: Value) -> None:
        self.builder.cbranch(condition, onward := self.builder.append_basic_block(), self._mismatch)
        self.builder.position_at_end(onward)

    def members(self, kind: Kind, given: Value) -> list[Value]:
        builder = self.builder
        self.require(builder.icmp_signed("==", call_c(builder, "PyTuple_Size", given), I64(len(kind.members))))
        return [self._value(m, call_c(builder, "PyTuple_GetItem", given, I64(k))) for k, m in enumerate(kind.members)]

    def _value(self, kind: Kind, given: Value) -> Value:
        builder, context = self.builder, self._context
        if kind.category is Category.TUPLE:
            return context.make_tuple(builder, numba_type(kind), self.members(kind, given))
        if kind.category is Category.BOOL:
            return builder.icmp_signed("!=", call_c(builder, "PyObject_IsTrue", given), I32(0))
        if kind.category is not Category.ARRAY:
            convert = "PyLong_AsLongLong" if kind.category is Category.INT else "PyFloat_AsDouble"
            return call_c(builder, convert, given)
        self.require(builder.call(self._is_array, [given, self._self, I64(next(self._dtypes)), I32(kind.number)]))
        shape = _field(builder, given, "shape")
        sizes = [builder.load(builder.gep(shape, [I64(k)])) for k in range(kind.number)]
        return array_at(context, builder, numba_type(kind), _field(builder, given, "data"), sizes)


def array_at(context: BaseContext, builder: ir.IRBuilder, kind: types.Array, data: Value, sizes: list[Value]) -> Value:
    """numba's descriptor of a contiguous array."""
    item = context.get_data_type(kind.dtype)
    strides = list(accumulate(sizes[:0:-1], builder.mul, initial=I64(context.get_abi_sizeof(item))))[::-1]
    array = context.make_array(kind)(context, builder)
    populate_array(array, builder.bitcast(data, item.as_pointer()), sizes, strides, strides[-1], None)
    return array._getvalue()  # noqa: SLF001  (numba's manual for extensions prescribes it)


def _field(builder: ir.IRBuilder, array: Value, name: str) -> Value:
    header = builder.module.globals.get(HEADER_SYMBOL) or ir.GlobalVariable(builder.module, I64, HEADER_SYMBOL)
    start = builder.gep(array, [builder.sub(builder.load(header), I64(POINTER_BYTES))])
    record = builder.bitcast(start, ir.LiteralStructType(ARRAY_FIELDS.values()).as_pointer())
    return builder.load(builder.gep(record, [I32(0), I32(list(ARRAY_FIELDS).index(name))]))


def _array_test(module: ir.Module) -> ir.Function:
    """Whether an object is a contiguous array with the given dimensions, and the dtype at a given place of `self`."""
    function = ir.Function(module, ir.FunctionType(ir.IntType(1), [OBJECT, OBJECT, I64, I32]), "is_array")
    function.attributes.add("noinline")
    builder, (given, constants, place, dimensions) = ir.IRBuilder(function.append_basic_block()), function.args
    places = I64(Constants._fields.index("ndarray")), place
    ndarray, dtype = (call_c(builder, "PyTuple_GetItem", constants, k) for k in places)
    is_array = call_c(builder, "PyType_IsSubtype", _field(builder, given, "type"), ndarray)
    with builder.if_then(builder.icmp_signed("==", is_array, I32(0))):
        builder.ret(cgutils.false_bit)
    pairs = [
        (_field(builder, given, "ndim"), dimensions),
        (builder.and_(_field(builder, given, "flags"), I32(CONTIGUOUS_AND_ALIGNED)), I32(CONTIGUOUS_AND_ALIGNED)),
        (call_c(builder, "PyObject_RichCompareBool", _field(builder, given, "dtype"), dtype, I32(EQUAL)), I32(1)),
    ]
    first, second, third = (builder.icmp_signed("==", *pair) for pair in pairs)
    builder.ret(builder.and_(builder.and_(first, second), third))
    return function
