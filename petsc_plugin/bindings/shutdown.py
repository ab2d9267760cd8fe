"""A clean exit for scripts that never destroy their KSP.

PETSc 3.18 destroys leftover objects after Python has shut down, and crashes on any that has a Python context.
So each one that is still alive at exit is given a built-in type.
"""

import atexit

from petsc4py import PETSc

from petsc_plugin.bindings import capi

# A shell PC with no routines refuses to be applied, so nothing is quietly left unpreconditioned.
BUILT_IN = {"PC": "shell", "KSP": "preonly"}

_alive: dict[int, str] = {}  # by handle, since holding the object would keep it alive


def watch(owner: PETSc.Object) -> None:
    _alive[owner.handle] = type(owner).__name__


def forget(owner: PETSc.Object) -> None:
    _alive.pop(owner.handle, None)


@atexit.register
def _detach_all() -> None:
    while _alive and not PETSc.Sys.isFinalized() and capi.is_available():
        handle, kind = _alive.popitem()
        capi.set_type(kind, handle, BUILT_IN[kind])
