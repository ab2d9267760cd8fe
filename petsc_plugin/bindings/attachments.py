"""Python values that live exactly as long as a PETSc object, and follow it through MatHeaderReplace.

petsc4py's `setAttr` will not do: the garbage collector may clear those attributes while C still holds the object.
"""

import atexit
import ctypes
from typing import Any, NamedTuple

from petsc4py import PETSc

from petsc_plugin.bindings import capi
from petsc_plugin.bindings.capi import POINTER


class _Attachment(NamedTuple):
    container: POINTER  # the object destroys it
    values: dict[int, Any]


_attachments: dict[int, _Attachment] = {}


def attach(handle: int, values: dict[int, Any], value: object) -> None:
    """Keep the value in `values`, under the object's identity."""
    values[key := capi.identity(handle)] = value
    if key not in _attachments:
        container = POINTER()
        capi.call("PetscContainerCreate", capi.comm_self(), ctypes.byref(container))  # other ranks may never come here
        capi.call("PetscContainerSetPointer", container, POINTER(key))
        _set_destroy(container, _DETACH)
        capi.call("PetscObjectCompose", POINTER(handle), b"cholsolve", container)
        capi.call("PetscObjectDereference", container)
        _attachments[key] = _Attachment(container, values)


def forget_all() -> None:
    """Drop the values of objects that have been left over from before a PetscFinalize."""
    while _attachments:
        key, attachment = _attachments.popitem()
        del attachment.values[key]


def _passes_address() -> bool:
    """From PETSc 3.23, a container's destructor is given the address of its pointer."""
    return hasattr(capi.library(), "PetscContainerSetCtxDestroy")


def _set_destroy(container: POINTER, routine: object) -> None:
    capi.call(
        "PetscContainerSetCtxDestroy" if _passes_address() else "PetscContainerSetUserDestroy", container, routine
    )


def _detach(given: int) -> int:
    key = ctypes.c_size_t.from_address(given).value if _passes_address() else given
    if (attachment := _attachments.pop(key, None)) is not None:
        del attachment.values[key]
    return 0


@atexit.register
def _let_go() -> None:
    """PETSc may destroy leftover objects after Python has shut down, when it must no longer call us."""
    for attachment in _attachments.values() if not PETSc.Sys.isFinalized() else ():
        _set_destroy(attachment.container, None)


_DETACH = ctypes.CFUNCTYPE(ctypes.c_int, POINTER)(_detach)
