"""Telling a KSP of type preonly that a solve with our factor has failed.

Other methods see the Inf in the solution. This one asks only its PC, and PCCHOLESKY asks its factor only during set-up.
Nothing leads from a factor to its PC, so we note each such KSP as it is given its type.
"""

import atexit
import ctypes
from collections.abc import Iterator

from petsc4py import PETSc

from petsc_plugin.bindings import capi
from petsc_plugin.bindings.attachments import attach
from petsc_plugin.bindings.capi import POINTER

NAMES = (b"preonly", b"none")

_watched: dict[int, int] = {}  # the handles of the KSPs that are alive


def watch_new() -> None:
    for name in NAMES:
        capi.call("KSPRegister", name, _CREATE)
    atexit.unregister(_stop_watching)
    atexit.register(_stop_watching)


def watch(handle: int) -> None:
    attach(handle, _watched, handle)


def report(factor: int, reason: int) -> None:
    """Set or clear the failed reason of each PC that has this factor under such a KSP."""
    for pc in _pcs_on(capi.comm_of(factor)):
        if capi.factor_of(pc) == factor:
            capi.call("PCSetFailedReason", pc, reason)


def _pcs_on(comm: int | None) -> Iterator[POINTER]:
    """Asking a KSP for its PC may create one, which all its ranks must do together."""
    for handle in list(_watched.values()):
        ksp, pc, name = POINTER(handle), POINTER(), ctypes.c_char_p()
        capi.call("KSPGetType", ksp, ctypes.byref(name))
        if name.value in NAMES and capi.comm_of(handle) == comm:
            capi.call("KSPGetPC", ksp, ctypes.byref(pc))
            yield pc


def _create(handle: int) -> None:
    capi.call("KSPCreate_PREONLY", POINTER(handle))
    watch(handle)


def _stop_watching() -> None:
    """PETSc may outlive Python."""
    for name in NAMES if not PETSc.Sys.isFinalized() else ():
        capi.call("KSPRegister", name, capi.library().KSPCreate_PREONLY)


_CREATE = capi.callback(_create)
