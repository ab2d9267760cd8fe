"""From a Python function, and the helpers that it calls, to LLVM code that is not yet linked or optimized."""

import copy
import dis
import inspect
import operator
from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import CodeLibrary, CPUCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import Signature

from cholsolve.compiler.intrinsics import (
    IMPLEMENTATIONS,
    Implementation,
    Site,
    extremum,
    free_scratch_on_return,
    of_emitter,
)
from cholsolve.runtime.jit import ROLES, Role
from cholsolve.runtime.pointers import flush_subnormals, packs_operands, tile_shape
from cholsolve.runtime.processor import VectorUnit, vector_unit

# Kernels are plain loops, so most of numba's passes would find nothing to do.
PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.InlineOverloads,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
BUILTINS = {"min": extremum(operator.lt), "max": extremum(operator.gt)}


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]  # numba is untyped
    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("cholsolve")
        for step in PASSES:
            manager.add_pass(step, step.__name__)
        manager.finalize()
        self.state.type_annotation = None
        return [manager]


class Unlinked(CPUCodeLibrary):  # type: ignore[misc]
    """A function's LLVM code as numba wrote it, and the libraries that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.texts: list[str] = []
        self.callees: list[CodeLibrary] = []

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            free_scratch_on_return(function)
        self.texts.append(str(module))

    def add_linking_library(self, library: CodeLibrary) -> None:
        self.callees.append(library)

    def finalize(self) -> None:
        self._finalized = True


@cache
def _typing_context() -> Any:
    """A copy of numba's that remembers each call's type. The original tries every overload anew at each use."""
    context = copy.copy(cpu_target.typing_context)
    resolve = context.resolve_function_type
    remembered = cache(lambda function, arguments: resolve(function, arguments, {}))
    context.resolve_function_type = lambda function, arguments, keywords: (
        remembered(function, tuple(arguments))
        if isinstance(function, types.Type) and not keywords
        else resolve(function, arguments, keywords)
    )
    return context


def lowered(function: Any, arguments: tuple[types.Type, ...]) -> compiler.CompileResult:
    """The function, typed and written as LLVM code. All targets share that, unless it has tiles or sets a CPU mode."""
    return _lowered(function, arguments, _unit_for(function))


def _unit_for(function: Any) -> VectorUnit | None:
    is_specific = ROLES.get(function) is Role.EMITTED or function in (tile_shape, packs_operands, flush_subnormals)
    return vector_unit() if is_specific or any(map(_unit_for, _helpers(function).values())) else None


@cache
def _helpers(function: FunctionType) -> dict[str, FunctionType]:
    names = (step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL")
    used = {name: function.__globals__.get(name) for name in names}
    return {name: value for name, value in used.items() if inspect.isfunction(value) and value in ROLES}


@cache
def _lowered(function: Any, arguments: tuple[types.Type, ...], _: VectorUnit | None) -> compiler.CompileResult:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", ROLES.get(function) is not Role.SUBROUTINE
    contexts, library = (_typing_context(), cpu_target.target_context), Unlinked(function.__name__)
    return compiler.compile_extra(*contexts, _for_numba(function), arguments, None, flags, {}, library, _Pipeline)


def _for_numba(function: FunctionType) -> FunctionType:
    """A copy of a function, in whose sight each marked function is one that numba can call."""
    helpers = {name: _callable(helper, _unit_for(helper)) for name, helper in _helpers(function).items()}
    names = BUILTINS | function.__globals__ | helpers
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


@cache
def _callable(function: FunctionType, _: VectorUnit | None) -> object:
    is_emitted = ROLES[function] is Role.EMITTED
    signature, write = IMPLEMENTATIONS.get(function) or (of_emitter if is_emitted else _of_helper)(function)

    def generate(context: Any, builder: ir.IRBuilder, call: Signature, values: list[ir.Value]) -> ir.Value:
        return write(Site(context, builder, call.args, call.return_type), *values)

    def definition(_: object, *given: types.Type) -> tuple[Signature, object]:
        return signature(*given), generate

    # numba reads a call's parameters off the definition.
    names = ("_typing", *inspect.signature(signature if is_emitted else function).parameters)
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    definition.__dict__["__signature__"], definition.__name__ = inspect.Signature(parameters), function.__name__
    return extending.intrinsic(prefer_literal=is_emitted)(definition)


def _of_helper(function: FunctionType) -> Implementation:
    def is_absent(arguments: tuple[types.Type, ...]) -> bool:
        return ROLES[function] is Role.OPTIONAL and arguments[0] == types.Tuple(())

    def signature(*given: types.Type) -> Any:
        return types.boolean(*given) if is_absent(given) else lowered(function, tuple(map(_widened, given))).signature

    def write(site: Site, *values: ir.Value) -> ir.Value:
        if is_absent(site.arguments):
            return ir.IntType(1)(0)
        result = lowered(function, site.arguments)
        site.context.add_linking_libs([result.library])
        return site.context.call_internal(site.builder, result.fndesc, result.signature, values)

    return Implementation(signature, write)


def _widened(kind: types.Type) -> types.Type:
    """So that one copy of a helper serves all signed integers."""
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind
