"""Short cuts through numba's typing and lowering, for the operations that make up most of a kernel.

They change how long compiling takes, and not what the code computes. Anything else takes numba's own path.
"""

import copy
import operator
from collections.abc import Callable
from functools import cache, reduce
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import models
from numba.core.ir import Block, Expr, Var
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic, register_model

_OPERATORS: dict[tuple[object, ...], Any] = {}  # what emits each one's code, by the types of its operands


@cache
def typing_context() -> Any:
    """A copy of numba's that remembers each call's type. The original tries every overload anew at each use."""
    context = copy.copy(cpu_target.typing_context)
    resolve, known = context.resolve_function_type, {}

    def resolve_once(function: object, arguments: tuple[types.Type, ...], keywords: dict[str, Any]) -> Signature:
        if keywords or not isinstance(function, types.Type):
            return resolve(function, arguments, keywords)
        if (key := (function, *arguments)) not in known:
            known[key] = resolve(function, arguments, keywords)
        return known[key]

    context.resolve_function_type = resolve_once
    return context


def _extremum(beats: Callable[..., object]) -> Any:
    """`min` or `max` of several numbers. As in Python, a NaN neither beats another nor is beaten."""

    def definition(typing: Any, *given: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
        kind = types.unliteral(typing.unify_types(*given))

        def generate(context: Any, builder: ir.IRBuilder, _: Signature, arguments: list[ir.Value]) -> ir.Value:
            compare = context.get_function(beats, types.boolean(kind, kind))
            numbers = cgutils.unpack_tuple(builder, arguments[0])
            return reduce(lambda best, number: builder.select(compare(builder, (number, best)), number, best), numbers)

        return kind(types.StarArgTuple.from_types([kind] * len(given))), generate

    return intrinsic(definition)


_BUILTINS = {"min": _extremum(operator.lt), "max": _extremum(operator.gt)}  # numba builds a library for each use


def with_quick_names(function: Any) -> FunctionType:
    """A copy of a function that sees our `min` and `max`, and the compiled twin of each `hybrid`."""
    used = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    twins = {name: value.compiled for name, value in used.items() if hasattr(value, "compiled")}
    names = _BUILTINS | function.__globals__ | twins
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


class _Whole(types.Type):  # type: ignore[misc]  # numba is untyped
    """An argument that is passed as one value. numba would take it apart at each call, and put it together again."""

    def __init__(self, kind: types.Type) -> None:
        super().__init__(f"whole {kind}")
        self.kind = kind

    @property
    def key(self) -> types.Type:
        return self.kind


register_model(_Whole)(lambda known, whole: models.PrimitiveModel(known, whole, known[whole.kind].get_value_type()))


class _Lower(lowering.Lower):  # type: ignore[misc]
    def init(self) -> None:
        super().init()
        self.fndesc.argtypes = tuple(map(_Whole, self.fndesc.argtypes))

    def lower_block(self, block: Block) -> None:
        """Kernels handle no exceptions and count no references, so a block is only its statements."""
        for statement in block.body:
            self.loc = statement.loc
            self.lower_inst(statement)

    def storevar(self, value: ir.Value, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def alloca_lltype(self, name: str, lltype: ir.Type, datamodel: object = None) -> ir.Value:
        return cgutils.alloca_once(self.builder, lltype)

    def lower_expr(self, result: types.Type, expression: Expr) -> ir.Value:
        if expression.op in ("getiter", "iternext", "pair_first", "pair_second"):
            kind, value = self.typeof(expression.value.name), self.loadvar(expression.value.name)
            if isinstance(kind, types.RangeType):
                return self._start_loop(value)
            if isinstance(kind, types.RangeIteratorType) and expression.op == "iternext":
                return self._next_turn(value)
            if isinstance(kind, types.Pair):
                place = int(expression.op == "pair_second")
                member = self.builder.extract_value(value, place)
                return self.context.cast(self.builder, member, (kind.first_type, kind.second_type)[place], result)
        return super().lower_expr(result, expression)

    def _start_loop(self, span: ir.Value) -> ir.Value:
        """numba's iterator over a range, without its branches: the next item, the stop, the step and the turns left."""
        builder = self.builder
        start, stop, step = cgutils.unpack_tuple(builder, span, 3)
        cgutils.guard_null(self.context, builder, step, (ValueError,))
        sign = builder.select(builder.icmp_signed(">", step, step.type(0)), step.type(1), step.type(-1))
        turns = builder.sdiv(builder.add(builder.sub(stop, start), builder.sub(step, sign)), step)
        item, left = (cgutils.alloca_once_value(builder, value) for value in (start, turns))
        return cgutils.make_anonymous_struct(builder, (item, stop, step, left))

    def _next_turn(self, iterator: ir.Value) -> ir.Value:
        """The next item, and whether there is one."""
        builder = self.builder
        place, _, step, left = cgutils.unpack_tuple(builder, iterator, 4)
        item, turns = builder.load(place), builder.load(left)
        builder.store(builder.add(item, step), place)
        builder.store(builder.sub(turns, turns.type(1), flags=["nsw"]), left)
        return cgutils.make_anonymous_struct(builder, (item, builder.icmp_signed(">", turns, turns.type(0))))

    def lower_binop(self, result: types.Type, expression: Expr, operation: Any) -> ir.Value:
        signature = self.fndesc.calltypes[expression]
        if operation is operator.pow or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(result, expression, operation)
        if (key := (operation, *signature.args)) not in _OPERATORS:
            function = self.context.typing_context.resolve_value_type(operation)
            exact = function.get_call_type(self.context.typing_context, signature.args, {})
            _OPERATORS[key] = self.context.get_function(function, exact)
        operands = tuple(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        return self.context.cast(self.builder, _OPERATORS[key](self.builder, operands), signature.return_type, result)

    def lower_getitem(self, result: types.Type, expression: Expr, array: Var, index: Var, signature: Signature) -> Any:
        if (place := self._place(array, index, signature)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        item = self.context.unpack_value(self.builder, signature.return_type, place)
        return self.context.cast(self.builder, item, signature.return_type, result)

    def lower_setitem(self, array: Var, index: Var, value: Var, signature: Signature) -> None:
        if (place := self._place(array, index, signature)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            kind = signature.args[0].dtype
            item = self.context.cast(self.builder, self._cast_var(value, signature.args[2]), signature.args[2], kind)
            self.context.pack_value(self.builder, kind, item, place)

    def _place(self, array: Var, index: Var, signature: Signature) -> ir.Value | None:
        """The address of one item of a contiguous vector, without the descriptor that numba copies for each access."""
        (kind, index_kind), builder = signature.args[:2], self.builder
        is_vector = isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C" and kind.aligned
        if config.BOUNDSCHECK or not is_vector or index_kind not in (types.intp, types.uintp):
            return None
        vector, position = self._cast_var(array, kind), self._cast_var(index, index_kind)
        field = self.context.data_model_manager[kind].get_field_position
        if index_kind.signed:
            from_end = builder.add(position, builder.extract_value(vector, [field("shape"), 0]))
            position = builder.select(builder.icmp_signed("<", position, position.type(0)), from_end, position)
        return builder.gep(builder.extract_value(vector, field("data")), [position])


@register_pass(mutates_CFG=False, analysis_only=False)
class QuickLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "cholsolve_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lower
