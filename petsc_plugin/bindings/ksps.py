"""The way from a factor or a PC to the KSPs that call it.

PETSc keeps no such link, so we note each KSP as it is given its type. That adds nothing to its solves.
"""

import atexit
import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_plugin.bindings import capi
from petsc_plugin.bindings.attachments import attach
from petsc_plugin.bindings.capi import ENUM, POINTER
from petsc_plugin.bindings.fields import ksp_fields

ITERATING = 0
CREATOR = ctypes.CFUNCTYPE(ctypes.c_int, POINTER)


@dataclass
class Watched:
    handle: int
    presolve: int | None = None  # its own, while ours stands in
    null_space: int = 0  # its Pmat's, at the last failure

    @property
    def pc(self) -> int | None:
        """KSPGetPC might create one, which all its ranks must do together."""
        pc: int | None = ksp_fields().pc.of(self.handle).value
        return pc

    @property
    def depth(self) -> int:
        """An inner KSP is indented further than the one round it."""
        return int(capi.get("PetscObjectGetTabLevel", self.handle, capi.INTEGER))


watched: dict[int, Watched] = {}  # those that are alive, by identity
unseen: set[int] = set()  # the identities of those that `recovery` has yet to look at
_originals: dict[int, int] = {}  # PETSc's creators, by the addresses of ours


def intercept(kind: str, name: bytes, original: int, then: Callable[[int], None]) -> None:
    """Call `then` with each "KSP" or "PC" that is given this type."""
    if original not in _originals:
        capi.call(f"{kind}Register", name, _followed_by(original, then))
    atexit.unregister(_stop_intercepting)
    atexit.register(_stop_intercepting)


def watch(handle: int) -> Watched:
    if (key := capi.identity(handle)) not in watched:
        attach(handle, watched, Watched(handle))
        unseen.add(key)
    return watched[key]


def creators(kind: str) -> dict[bytes, int]:
    """The routine that makes each type of "KSP" or "PC". One that is written in Python reports for itself."""
    capi.call(f"{kind}InitializePackage")
    table, names, count = (
        POINTER.in_dll(capi.library(), f"{kind}List"),
        ctypes.POINTER(ctypes.c_char_p)(),
        ctypes.c_int(),
    )
    capi.call("PetscFunctionListGet", table, ctypes.byref(names), ctypes.byref(count))
    known = [name for name in names[: count.value] if name and name != b"python"]  # it may count the final NULL
    capi.call("PetscFreeA", 1, 0, b"creators", b"cholsolve", ctypes.byref(names))
    return {name: capi.get("PetscFunctionListFind_Private", table.value, POINTER, name) for name in known}


def callers_of(owner: int) -> list[Watched]:
    """Those whose PC is the owner, or has it as its factor."""
    return [ksp for ksp in list(watched.values()) if (pc := ksp.pc) and owner in (pc, capi.factor_of(pc))]


def iterated_load(owner: int) -> float:
    """This rank's largest entry in the right-hand side of an iteration that is calling the owner, or 0."""
    callers, load = callers_of(owner), 0.0
    depth = max((ksp.depth for ksp in callers), default=0)
    for each in callers + [ksp for ksp in list(watched.values()) if ksp.depth < depth]:
        is_iterating = capi.get("KSPGetConvergedReason", each.handle, ENUM) == ITERATING
        is_iterating &= capi.type_of(each.handle) not in ("preonly", "none")
        if is_iterating and (handle := capi.get("KSPGetRhs", each.handle, POINTER)):
            with capi.wrapped("Vec", handle) as b:
                load = max(load, float(np.abs(b.array_r).max(initial=0)))
    return load


@cache
def _followed_by(original: int, then: Callable[[int], None]) -> Any:
    def create(handle: int) -> None:
        if code := CREATOR(original)(handle):
            raise PETSc.Error(code)
        then(handle)

    _originals[capi.address_of(ours := capi.callback(create))] = original
    return ours


def _stop_intercepting() -> None:
    """PETSc may outlive Python."""
    for kind in ("KSP", "PC") if not PETSc.Sys.isFinalized() else ():
        for name, address in creators(kind).items():
            capi.call(f"{kind}Register", name, POINTER(_originals.get(address, address)))
