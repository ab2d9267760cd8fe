"""Making a KSP report our failures, and get over them.

PETSc falls short in three ways. PCCHOLESKY asks its factor only during set-up. A method that takes no norms never asks
its PC. And a PC's failed reason outlives its cause. So a KSP that has met a failure gets a hook after each solve, and
one before the next.
"""

import ctypes
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from petsc_plugin.bindings import capi, headers, ksps
from petsc_plugin.bindings.capi import ENUM, POINTER
from petsc_plugin.bindings.fields import ksp_fields
from petsc_plugin.bindings.ksps import ITERATING, Watched

PC_FAILED = -11
# These PCs fail when a KSP within them does, and do so anew at each application.
NESTING = {"asm", "bddc", "bjacobi", "fieldsplit", "gamg", "gasm", "hmg", "ksp", "mg", "ml", "redundant", "telescope"}
PRESOLVE = ctypes.CFUNCTYPE(ctypes.c_int, POINTER, POINTER, POINTER, POINTER)


def watch_new() -> None:
    for name, creator in ksps.creators("KSP").items():
        ksps.intercept("KSP", name, creator, _new_ksp)
    ksps.intercept("PC", b"telescope", ksps.creators("PC")[b"telescope"], _new_telescope)


def report(owner: int, reason: int) -> None:
    """Set or clear the failed reason of each PC that is the owner, or has it as its factor."""
    for ksp in ksps.callers_of(owner):
        capi.call("PCSetFailedReason", POINTER(ksp.pc), reason)
        if reason:
            _hook_after(ksp)
            _hook_before(ksp)


def guard_outer() -> None:
    """An outer KSP needs its hook in advance, since it may be another rank's inner solver that fails."""
    for key in list(ksps.unseen):
        ksp = ksps.watched.get(key)
        if ksp is None or (kind := ksp.pc and capi.type_of(ksp.pc)):
            ksps.unseen.discard(key)
            if ksp is not None and kind in NESTING:
                _hook_after(ksp)


def allow_inf(owner: int, X: PETSc.Mat) -> None:
    """A failed KSPMatSolve calls MatSetInf, which no Mat has. Under an outer PC, that error is all that would tell."""
    with suppress(headers.UnknownPetscError, KeyError):
        headers.require_matching_headers()
        if not any(ksp.depth for ksp in ksps.callers_of(owner)):
            capi.call("MatSetOperation", POINTER(X.handle), headers.enum("MatOperation")["MATOP_SET_INF"], _SET_INF)


def _new_ksp(handle: int) -> None:
    if (ksp := ksps.watch(handle)).pc and capi.type_of(ksp.pc) == "telescope":
        _hook_after(ksp)


def _new_telescope(handle: int) -> None:
    """Its idle ranks never reach us. All that they may see of a failure is the Inf."""
    for ksp in ksps.callers_of(handle):
        _hook_after(ksp)


def _hook_after(ksp: Watched) -> None:
    capi.call("KSPConvergedReasonViewSet", POINTER(ksp.handle), _AFTER, None, None)  # PETSc ignores a repeat


def _hook_before(ksp: Watched) -> None:
    """There is only one place for it, which SNES or the program may have taken."""
    if (place := ksp_fields().presolve.of(ksp.handle)).value != (ours := capi.address_of(_BEFORE)):
        ksp.presolve, place.value, ksp.null_space = place.value, ours, _null_space(ksp)


def _null_space(ksp: Watched) -> int:
    with capi.wrapped("KSP", ksp.handle) as wrapper:
        return int(wrapper.getOperators()[1].getNullSpace().handle)


def _after(handle: int, _: int) -> None:
    pc = ksp_fields().pc.of(handle).value
    if (has_failed := capi.get("PCGetFailedReason", pc, ENUM)) or capi.type_of(pc) == "telescope":
        with capi.wrapped("KSP", handle) as ksp:
            x = ksp.getSolution().array_r
            if ksp.getConvergedReason() > 0 and (not np.isfinite(x).all() if len(x) else has_failed):
                ksp.setConvergedReason(PC_FAILED)
    if has_failed:
        _hook_before(ksps.watched[capi.identity(handle)])


def _before(handle: int, *others: int) -> None:
    ksp = ksps.watched[capi.identity(handle)]
    ksp_fields().presolve.of(handle).value = ksp.presolve
    if ksp.presolve and (code := PRESOLVE(ksp.presolve)(handle, *others)):
        raise PETSc.Error(code)
    with capi.wrapped("KSP", handle) as wrapper:
        pc = wrapper.getPC()
        if factor := capi.factor_of(pc.handle):
            wrapper.setUp()
            if _null_space(ksp) != ksp.null_space:
                pc.getOperators()[1].stateIncrease()  # attaching one does not count as a change
            if not capi.get("MatFactorGetError", factor, ENUM):
                capi.set_failed_reason(pc, 0)
            pc.setUp()  # KSPSolve reads the old failure before it looks for new values
        elif pc.getType() in NESTING:
            capi.set_failed_reason(pc, 0)
        if not capi.get("PCGetFailedReason", pc.handle, ENUM):
            wrapper.setConvergedReason(ITERATING)


def _set_inf(handle: int) -> None:
    with capi.wrapped("Mat", handle) as mat:
        mat.getDenseArray()[...] = np.inf


_AFTER = capi.callback(_after, POINTER)
_BEFORE = capi.callback(_before, POINTER, POINTER, POINTER)
_SET_INF = capi.callback(_set_inf)
