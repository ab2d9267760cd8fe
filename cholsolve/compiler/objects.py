"""From a function's LLVM code to an object file.

Left to itself numba would optimize and assemble every helper, and then again within each caller. We link all the code
of one kernel first, and optimize it once.
"""

import gc
from collections.abc import Callable, Iterator
from functools import cache

import llvmlite.binding as llvm
from numba.core.codegen import CodeLibrary
from numba.core.compiler_lock import global_compiler_lock

from cholsolve.compiler.entries import ENTRIES, numba_type
from cholsolve.compiler.functions import Unlinked, lowered
from cholsolve.runtime.processor import new_machine, target
from cholsolve.runtime.settings import OPTIMIZATION
from cholsolve.runtime.signatures import Caller, Kind

_machine = cache(new_machine)


def object_code(function: Callable[..., object], kinds: Kind, caller: Caller, name: str) -> bytes:
    """An object file for the current target, whose one public symbol is `name`."""
    was_collecting = gc.isenabled()
    try:
        gc.disable()  # it would search numba's many objects again and again, and find little
        with global_compiler_lock:
            return _machine(target()).emit_object(_optimized(_linked(function, kinds, caller, name)))
    finally:
        if was_collecting:
            gc.enable()


def _linked(function: Callable[..., object], kinds: Kind, caller: Caller, name: str) -> llvm.ModuleRef:
    result = lowered(function, tuple(map(numba_type, kinds.members)))
    source = result.target_context.create_module(name)
    ENTRIES[caller](result.target_context, source, result.fndesc, kinds, name)
    module = llvm.parse_assembly(str(source))
    for part in _modules(result.library, set()):
        module.link_in(part)
    module.triple, module.data_layout = target().triple, str(_machine(target()).target_data)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != name:
            symbol.linkage = "internal"
    return module


def _modules(library: CodeLibrary, seen: set[int]) -> Iterator[llvm.ModuleRef]:
    """Callers come before callees, since the linker drops what nothing has asked for yet."""
    if id(library) in seen:
        return
    seen.add(id(library))
    if not isinstance(library, Unlinked):  # one of numba's own functions, such as `abs`
        yield library._get_module_for_linking().clone()  # noqa: SLF001  (numba offers its code no other way)
        return
    yield from map(llvm.parse_assembly, library.texts)
    for callee in library.callees:
        yield from _modules(callee, seen if isinstance(callee, Unlinked) else set())


def _optimized(module: llvm.ModuleRef) -> llvm.ModuleRef:
    options = llvm.create_pipeline_tuning_options(speed_level=OPTIMIZATION)
    options.loop_vectorization, options.slp_vectorization = True, False
    builder = llvm.create_pass_builder(_machine(target()), options)
    builder.getModulePassManager().run(module, builder)
    return module
