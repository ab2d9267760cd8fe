"""From a Python function to an object file.

numba types each function and writes its LLVM code. Left to itself it would also optimize and assemble every helper, and
then again within each caller. We link all the code of one kernel first, and optimize it once.
"""

from collections.abc import Callable, Iterator
from functools import cache

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import compiler, config, typed_passes, untyped_passes
from numba.core.codegen import CodeLibrary, CPUCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target

from cholsolve.runtime.entries import Entry, call_python
from cholsolve.runtime.lowering import QuickLowering, typing_context, with_quick_names
from cholsolve.runtime.processor import target
from cholsolve.runtime.signatures import Kind, numba_type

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
    QuickLowering,
    typed_passes.NoPythonBackend,
)


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]  # numba is untyped
    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("cholsolve")
        for step in PASSES:
            manager.add_pass(step, step.__name__)
        manager.finalize()
        self.state.type_annotation = None
        return [manager]


class _Unlinked(CPUCodeLibrary):  # type: ignore[misc]
    """A function's LLVM code as numba wrote it, and the libraries that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.texts: list[str] = []
        self.callees: list[CodeLibrary] = []

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            _free_scratch_on_return(function)
        self.texts.append(str(module))

    def add_linking_library(self, library: CodeLibrary) -> None:
        self.callees.append(library)

    def finalize(self) -> None:
        self._finalized = True


def _free_scratch_on_return(function: ir.Function) -> None:
    for owner in getattr(function, "owners_of_scratch", ()):
        for block in function.blocks:
            if isinstance(block.terminator, ir.Ret):
                (builder := ir.IRBuilder(block)).position_before(block.terminator)
                call_python(builder, "PyMem_RawFree", builder.load(owner))


def lowered(
    function: Callable[..., object], arguments: tuple[types.Type, ...], inline: bool = True
) -> compiler.CompileResult:
    """The function, typed and written as LLVM code."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
    contexts = typing_context(), cpu_target.target_context
    library = _Unlinked(function.__name__)
    return compiler.compile_extra(*contexts, with_quick_names(function), arguments, None, flags, {}, library, _Pipeline)


@global_compiler_lock  # type: ignore[untyped-decorator]
def object_code(function: Callable[..., object], kinds: Kind, entry: Entry, name: str) -> bytes:
    """An object file for the current target, whose one public symbol is `name`."""
    result = lowered(function, tuple(map(numba_type, kinds.members)))
    source = result.target_context.create_module(name)
    entry(result.target_context, source, result.fndesc, kinds, name)
    module, machine = llvm.parse_assembly(str(source)), target_machine(target().triple, target().cpu)
    for part in _modules(result.library, set()):
        module.link_in(part)
    module.triple, module.data_layout = target().triple, str(machine.target_data)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != name:
            symbol.linkage = "internal"
    _optimize(module, machine)
    return machine.emit_object(module)


def _modules(library: CodeLibrary, seen: set[int]) -> Iterator[llvm.ModuleRef]:
    """Callers come before callees, since the linker drops what nothing has asked for yet."""
    if id(library) in seen:
        return
    seen.add(id(library))
    if not isinstance(library, _Unlinked):  # one of numba's own functions, such as `abs`
        yield library._get_module_for_linking().clone()
        return
    yield from map(llvm.parse_assembly, library.texts)
    for callee in library.callees:
        yield from _modules(callee, seen if isinstance(callee, _Unlinked) else set())


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=min(int(config.OPT), 2))
    options.loop_vectorization, options.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def host_machine() -> llvm.TargetMachine:
    """A new one, for an engine to own."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return _new_machine(llvm.get_process_triple(), "")


@cache
def target_machine(triple: str, cpu: str) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return _new_machine(triple, cpu)


def _new_machine(triple: str, cpu: str) -> llvm.TargetMachine:
    relocation = "static" if triple.startswith("x86") else "pic" if triple.startswith("p") else "default"
    # Gathers and scatters are slower than scalar code on AMD, and on Intel since its mitigation of Downfall.
    features = "+prefer-no-gather,+prefer-no-scatter" if "x86-64" in cpu and llvm.llvm_version_info >= (18,) else ""
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, 3, relocation, "jitdefault", jit=True)
