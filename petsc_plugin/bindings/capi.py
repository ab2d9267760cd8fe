"""The few PETSc routines that petsc4py lacks, or wraps only with a copy, called through ctypes."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from cholsolve.inputs.pattern import Pattern
from cholsolve.records import Floats

INITIAL_MATRIX = 0
ERR_LIB = 76  # an error in a library that PETSc calls; any code but 0 would do
POINTER = ctypes.c_void_p
ENUM = ctypes.c_int
INTEGER: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
REAL: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)  # a look-up here also searches the libpetsc that it is linked to


def is_available() -> bool:
    return hasattr(library(), "MatSeqAIJGetArrayRead")


def call(name: str, *arguments: object) -> None:
    if code := getattr(library(), name)(*arguments):
        raise PETSc.Error(code)


def get(name: str, handle: int | None, kind: Any, *arguments: object) -> Any:
    """What a getter leaves in its last argument."""
    call(name, POINTER(handle), *arguments, ctypes.byref(result := kind()))
    return result.value


def type_of(handle: int) -> str:
    """It is empty until one has been set."""
    return bytes(get("PetscObjectGetType", handle, ctypes.c_char_p) or b"").decode()


def address_of(function: Any) -> int:
    return ctypes.cast(function, POINTER).value or 0


def set_failed_reason(pc: PETSc.PC, reason: int) -> None:
    if hasattr(pc, "setFailedReason"):
        pc.setFailedReason(reason)
    else:
        call("PCSetFailedReason", ctypes.c_void_p(pc.handle), reason)


def set_type(kind: str, handle: int, name: str) -> None:
    call(f"{kind}SetType", ctypes.c_void_p(handle), name.encode())


def option_text(owner: PETSc.Object, name: str) -> str | None:
    """An option's value in the database that an object uses, which may be its own. None if it is not set."""
    if not is_available():
        return (PETSc.Options().getString(name, "") or "") if PETSc.Options().hasName(name) else None
    database, text, is_set = ctypes.c_void_p(), ctypes.c_char_p(), ctypes.c_int()
    call("PetscObjectGetOptions", ctypes.c_void_p(owner.handle), ctypes.byref(database))
    call("PetscOptionsFindPair", database, None, f"-{name}".encode(), ctypes.byref(text), ctypes.byref(is_set))
    return (text.value or b"").decode() if is_set.value else None


def transposed_type(mat: PETSc.Mat) -> str:
    """The type of the Mat that one of type "transpose" or "hermitiantranspose" stands for."""
    inner, name = ctypes.c_void_p(), ctypes.c_char_p()
    routine = "MatTransposeGetMat" if mat.getType() == "transpose" else "MatHermitianTransposeGetMat"
    call(routine, ctypes.c_void_p(mat.handle), ctypes.byref(inner))
    call("MatGetType", inner, ctypes.byref(name))
    return (name.value or b"").decode()


@contextmanager
def aij_rows(mat: PETSc.Mat) -> Iterator[tuple[Pattern, Floats]]:
    """This rank's rows, as views that die with the context. PETSc casts blindly: the type must be seqaij or mpiaij."""
    handle, size = ctypes.c_void_p(mat.handle), mat.getLocalSize()[0]
    with ExitStack() as stack:
        if mat.getType() == "mpiaij":
            whole, handle = handle, ctypes.c_void_p()
            with unviewed():
                call("MatMPIAIJGetLocalMat", whole, INITIAL_MATRIX, ctypes.byref(handle))
            stack.callback(call, "MatDestroy", ctypes.byref(handle))
        indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
        count, done = ctypes.c_int64(), ctypes.c_int()
        row_ij = (handle, ctypes.c_int64(0), 0, 0, *map(ctypes.byref, (count, indptr, indices, done)))
        call("MatGetRowIJ", *row_ij)
        stack.callback(call, "MatRestoreRowIJ", *row_ij)
        call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
        stack.callback(call, "MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
        starts = _view(indptr, size + 1, PETSc.IntType)
        yield (
            Pattern("csr", size, starts, _view(indices, starts[-1], PETSc.IntType)),
            _view(values, starts[-1], PETSc.ScalarType),
        )


def _view(pointer: ctypes.c_void_p, count: int, dtype: DTypeLike) -> Floats:
    if not pointer.value or not count:
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (int(count) * np.dtype(dtype).itemsize)).from_address(pointer.value)
    array = np.frombuffer(memoryview(memory), dtype)
    array.setflags(write=False)
    return array


@contextmanager
def wrapped(kind: str, handle: int) -> Iterator[Any]:
    """The petsc4py object, such as a "Mat", for a handle that C has passed. It is let go at the end."""
    wrapper = _exported(f"PyPetsc{kind}_New", ctypes.py_object, POINTER)(handle)
    try:
        yield wrapper
    finally:
        wrapper.destroy()


def comm_self() -> POINTER:
    return POINTER(_exported("PyPetscComm_Get", POINTER, ctypes.py_object)(PETSc.COMM_SELF))


@cache
def _exported(name: str, *kinds: type) -> Any:
    """A routine of petsc4py's public C interface."""
    capsule = PETSc.__pyx_capi__[name]
    return ctypes.PYFUNCTYPE(*kinds)(_capsule_pointer(capsule, _capsule_name(capsule)))


def handed_over(owned: PETSc.Object) -> int:
    """Its handle, with our reference, for PETSc to destroy."""
    handle: int = owned.handle
    owned.incRef()
    owned.destroy()
    return handle


def callback(routine: Callable[..., None], *kinds: type) -> Any:
    """A C function whose first argument is a PETSc object. An exception becomes PETSc's error."""

    def guarded(handle: int, *arguments: object) -> int:
        try:
            routine(handle, *arguments)
        except BaseException as error:
            text = f"{type(error).__name__}: {error}".replace("%", "%%").encode()
            library().PetscError(POINTER(comm_of(handle)), 0, b"cholsolve", b"cholsolve", ERR_LIB, 0, text)
            return ERR_LIB
        return 0

    return ctypes.CFUNCTYPE(ctypes.c_int, POINTER, *kinds)(guarded)


def compose(handle: int, name: str, function: object) -> None:
    call("PetscObjectComposeFunction_Private", POINTER(handle), name.encode(), function)


def comm_of(handle: int) -> int | None:
    (routine := library().PetscObjectComm).restype = POINTER  # an MPI_Comm that is an int fits too
    comm: int | None = routine(POINTER(handle))
    return comm


def identity(handle: int) -> int:
    """Unlike a handle, it is never used again, and it moves with the object in MatHeaderReplace."""
    call("PetscObjectGetId", POINTER(handle), ctypes.byref(number := ctypes.c_int64()))
    return number.value


def factor_of(pc: int) -> int | None:
    """None for a PC that has no factored Mat, which to PETSc is an error."""
    call("PetscPushErrorHandler", library().PetscReturnErrorHandler, None)
    library().PCFactorGetMatrix(POINTER(pc), ctypes.byref(factor := POINTER()))
    call("PetscPopErrorHandler")
    return factor.value


@contextmanager
def unviewed() -> Iterator[None]:
    """Hide the Mats that we assemble from -mat_view, which would write each over the user's file."""
    names = [f"PetscOptions{{}}{verb}ViewerOff" for verb in ("Get", "Create")]
    if (name := next((each for each in names if hasattr(library(), each.format("Push"))), None)) is None:
        yield
        return
    call(name.format("Push"), 1)
    try:
        yield
    finally:
        call(name.format("Pop"))


def new_tag(owner: PETSc.Object) -> int:
    """An MPI tag that PETSc keeps free on an object's communicator. It is collective."""
    call("PetscObjectGetNewTag", ctypes.c_void_p(owner.handle), ctypes.byref(tag := ctypes.c_int()))
    return tag.value
