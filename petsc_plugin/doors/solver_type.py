"""The door `-pc_type cholesky -pc_factor_mat_solver_type cholsolve`: a factored Mat whose operations call us."""

import atexit
import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.systems.system import Solve
from petsc_plugin.bindings import capi, headers
from petsc_plugin.options import AUTO, print_help_if_asked, read_options
from petsc_plugin.solver import Solver

FAMILY = "mat_cholsolve"
MAT_TYPES = ("seqaij", "mpiaij", "seqbaij", "mpibaij", "seqsbaij", "mpisbaij", "seqdense", "mpidense", "nest")
NAME = ctypes.create_string_buffer(b"cholsolve")
ERR_LIB = 76  # an error in a library that PETSc calls; any code but 0 would do
POINTER, ENUM = ctypes.c_void_p, ctypes.c_int

_solvers: dict[int, Solver] = {}  # by the handle of the factored Mat


def register() -> None:
    """Make `-pc_type cholesky -pc_factor_mat_solver_type cholsolve` work in this process. It may be called again.

    It needs the headers of the PETSc that is running, and raises a `CholsolveError` without them.
    """
    headers.require_matching_headers()
    _operations(), headers.factor_error_offset()
    for mat_type in MAT_TYPES:
        capi.call("MatSolverTypeRegister", NAME, mat_type.encode(), _cholesky(), _GET_FACTOR)


def _cholesky() -> int:
    return headers.enum("MatFactorType")["MAT_FACTOR_CHOLESKY"]


def _callback(routine: Callable[..., None], *kinds: type) -> Any:
    """A C function whose first argument is a Mat. An exception becomes PETSc's error."""

    def guarded(handle: int, *arguments: int) -> int:
        try:
            routine(handle, *arguments)
        except BaseException as error:
            return capi.raise_in_petsc(handle, "cholsolve", ERR_LIB, f"{type(error).__name__}: {error}")
        return 0

    return ctypes.CFUNCTYPE(ctypes.c_int, POINTER, *kinds)(guarded)


@cache
def _operations() -> dict[int, Any]:
    """The callbacks, by their numbers in this PETSc."""
    operations = {
        "CHOLESKY_FACTOR_SYMBOLIC": _callback(_symbolic, POINTER, POINTER, POINTER),
        "CHOLESKY_FACTOR_NUMERIC": _callback(_numeric, POINTER, POINTER),
        "SOLVE": _callback(partial(_solve, Solve.WHOLE), POINTER, POINTER),
        "SOLVE_TRANSPOSE": _callback(partial(_solve, Solve.TRANSPOSE), POINTER, POINTER),
        "FORWARD_SOLVE": _callback(partial(_solve, Solve.LEFT), POINTER, POINTER),
        "BACKWARD_SOLVE": _callback(partial(_solve, Solve.RIGHT), POINTER, POINTER),
        "MAT_SOLVE": _callback(partial(_solve_many, Solve.WHOLE), POINTER, POINTER),
        "MAT_SOLVE_TRANSPOSE": _callback(partial(_solve_many, Solve.TRANSPOSE), POINTER, POINTER),
        "GET_INERTIA": _callback(_inertia, POINTER, POINTER, POINTER),
        "GETINFO": _callback(_info, ENUM, POINTER),
        "VIEW": _callback(_view, POINTER),
        "DESTROY": _callback(_destroy),
    }
    numbers = headers.enum("MatOperation")
    if missing := [name for name in operations if f"MATOP_{name}" not in numbers]:
        raise headers.UnknownPetscError(f"petscmat.h does not define MATOP_{missing[0]}")
    return {numbers[f"MATOP_{name}"]: callback for name, callback in operations.items()}


def _get_factor(handle: int, _: int, result: int) -> None:
    with capi.wrapped("Mat", handle) as mat:
        factor = PETSc.Mat().create(mat.comm)
        factor.setSizes(mat.getSizes())
    pointer = POINTER(factor.handle)
    capi.call("PetscObjectChangeTypeName", pointer, NAME)
    factor.setUp()
    factor.assemble()  # PETSc asks a factor for its inertia only if it counts as assembled
    capi.call("MatSetFactorType", pointer, _cholesky())
    _solvers[factor.handle] = Solver(FAMILY)
    _set_operations(factor.handle, is_live=True)
    POINTER.from_address(result).value = factor.handle
    factor.incRef()  # the caller's
    factor.destroy()


def _set_operations(handle: int, is_live: bool) -> None:
    for number, callback in _operations().items():
        capi.call("MatSetOperation", POINTER(handle), number, callback if is_live else None)
    getter = _GET_SOLVER_TYPE if is_live else None
    capi.call("PetscObjectComposeFunction_Private", POINTER(handle), b"MatFactorGetSolverType_C", getter)


def _get_solver_type(_: int, result: int) -> None:
    POINTER.from_address(result).value = ctypes.addressof(NAME)


def _symbolic(handle: int, matrix: int, _ordering: int, info: int | None) -> None:
    solver = _solvers[handle]
    with capi.wrapped("Mat", handle) as factor, capi.wrapped("Mat", matrix) as mat:
        print_help_if_asked(factor, FAMILY)
        options = (
            {"definite": AUTO, "distribute": AUTO}
            | _shift_options(info)
            | solver.options
            | read_options(factor, FAMILY)
        )
        solver.reset()
        solver.options = options
        _set_error(handle, None)
        solver.analyze(factor, mat)


def _shift_options(info: int | None) -> dict[str, Any]:
    """What PCFactorSetShiftType has asked for. PETSc's default amount is absolute, so we keep our own."""
    if not info:
        return {}
    names = {number: name for name, number in headers.enum("MatFactorShiftType").items()}
    name = names.get(int(headers.struct_at("MatFactorInfo", info)["shifttype"][0]), "MAT_SHIFT_NONE")
    return {"shift_type": name.removeprefix("MAT_SHIFT_").lower()}


def _numeric(handle: int, matrix: int, _info: int) -> None:
    with capi.wrapped("Mat", handle) as factor, capi.wrapped("Mat", matrix) as mat:
        _solvers[handle].set_up(factor, mat, mat.getNullSpace())
    _set_error(handle, _solvers[handle].failure)


def _set_error(handle: int, failure: Exception | None) -> None:
    """PCCHOLESKY tries the next matrix only after a numeric zero pivot, so that stands for all but a lack of memory."""
    name = "NOERROR" if failure is None else "OUTMEMORY" if isinstance(failure, MemoryError) else "NUMERIC_ZEROPIVOT"
    ENUM.from_address(handle + headers.factor_error_offset()).value = headers.enum("MatFactorError")[
        f"MAT_FACTOR_{name}"
    ]


def _factored(handle: int) -> Solver:
    if not _solvers[handle].is_set_up:
        raise InputError("there is no factor yet: call MatCholeskyFactorNumeric first")
    return _solvers[handle]


def _solve(kind: Solve, handle: int, given: int, result: int) -> None:
    with capi.wrapped("Vec", given) as b, capi.wrapped("Vec", result) as x:
        _factored(handle).solve(kind, b.array_r, x.array_w)


def _solve_many(kind: Solve, handle: int, given: int, result: int) -> None:
    with capi.wrapped("Mat", given) as B, capi.wrapped("Mat", result) as X, ExitStack() as stack:
        if "dense" not in B.getType():
            stack.callback((dense := PETSc.Mat()).destroy)
            B = B.convert("dense", dense)
        _factored(handle).solve(kind, B.getDenseArray(readonly=True), X.getDenseArray())


def _inertia(handle: int, *places: int | None) -> None:
    positive, negative, zero = _solvers[handle].inertia()
    for place, count in zip(places, (negative, zero, positive), strict=True):
        if place:
            np.ctypeslib.as_ctypes_type(PETSc.IntType).from_address(place).value = count


def _info(handle: int, scope: int, address: int) -> None:
    sizes, scopes = np.array([_solvers[handle].local_sizes()], float), headers.enum("MatInfoType")
    with capi.wrapped("Mat", handle) as factor:
        if scope != scopes["MAT_LOCAL"] and factor.comm.size > 1:
            sizes = np.concatenate(factor.comm.tompi4py().allgather(sizes))
    entries, _, memory = sizes.sum(axis=0) if scope == scopes["MAT_GLOBAL_SUM"] else sizes.max(axis=0)
    info = headers.struct_at("MatInfo", address)
    info[:] = 0
    info["block_size"], info["nz_allocated"], info["nz_used"], info["memory"] = 1, entries, entries, memory
    info["fill_ratio_needed"] = sizes[:, 1].max()


def _view(handle: int, given: int) -> None:
    with capi.wrapped("Viewer", given) as viewer:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in _solvers[handle].description():
                viewer.printfASCII(f"{line}\n")


def _destroy(handle: int) -> None:
    _set_operations(handle, is_live=False)
    del _solvers[handle]


@atexit.register
def _let_go() -> None:
    """PETSc may destroy leftover factors after Python has shut down, when it must no longer call us."""
    while _solvers and not PETSc.Sys.isFinalized():
        _destroy(next(iter(_solvers)))


_GET_FACTOR = _callback(_get_factor, ENUM, POINTER)
_GET_SOLVER_TYPE = _callback(_get_solver_type, POINTER)
