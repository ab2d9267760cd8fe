"""The PCFactorSet calls for the Python preconditioner. PETSc skips them in silence for a PC that lacks them."""

import ctypes
from functools import partial
from typing import Any

from petsc4py import PETSc

from petsc_plugin.bindings import capi
from petsc_plugin.bindings.capi import ENUM, REAL
from petsc_plugin.options import LIKE_PCCHOLESKY, SHIFT_TYPES


def offer(pc: PETSc.PC, is_live: bool) -> None:
    for call, callback in _CALLS.items() if capi.is_available() else ():
        capi.compose(pc.handle, f"{call}_C", callback if is_live else None)


def _set(name: str, handle: int, given: Any) -> None:
    """A negative number is PETSC_DECIDE."""
    if isinstance(given, bytes):
        value = LIKE_PCCHOLESKY[name].parse(given.decode().lower())
    else:
        value = None if given < 0 else SHIFT_TYPES[given] if name == "shift_type" else given
    with capi.wrapped("PC", handle) as pc:
        pc.getPythonContext().change_options(pc, {name: value})


_CALLS = {
    "PCFactorSetShiftType": capi.callback(partial(_set, "shift_type"), ENUM),
    "PCFactorSetShiftAmount": capi.callback(partial(_set, "shift_amount"), REAL),
    "PCFactorSetZeroPivot": capi.callback(partial(_set, "zeropivot"), REAL),
    "PCFactorSetMatOrderingType": capi.callback(partial(_set, "mat_ordering_type"), ctypes.c_char_p),
}
