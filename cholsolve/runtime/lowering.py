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
from numba.core.ir import Expr, Var
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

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


class _Lower(lowering.Lower):  # type: ignore[misc]  # numba is untyped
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
