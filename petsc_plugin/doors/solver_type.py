"""The door `-pc_factor_mat_solver_type cholsolve`, for `cholesky` and `lu`: a factored Mat whose operations call us."""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.systems.system import Solve
from petsc_plugin.bindings import capi, headers, recovery
from petsc_plugin.bindings.attachments import attach
from petsc_plugin.bindings.capi import ENUM, INTEGER, POINTER, callback
from petsc_plugin.bindings.fields import factor_fields, ksp_fields
from petsc_plugin.bindings.matrices import dense_rows
from petsc_plugin.doors.factored_mat import FactoredMat
from petsc_plugin.options import AUTO


class FactorType(NamedTuple):
    """All that differs between PETSc's types of factor."""

    symbolic: str  # its operations' names
    numeric: str
    orderings: int  # how many the symbolic step is given
    defaults: Mapping[str, Any]


FACTOR_TYPES = {
    "MAT_FACTOR_CHOLESKY": FactorType(
        "CHOLESKY_FACTOR_SYMBOLIC", "CHOLESKY_FACTOR_NUMERIC", 1, {"definite": AUTO, "distribute": AUTO}
    ),
    "MAT_FACTOR_LU": FactorType("LUFACTOR_SYMBOLIC", "LUFACTOR_NUMERIC", 2, {"form": AUTO, "distribute": AUTO}),
}
MAT_TYPES = ("seqaij", "mpiaij", "seqbaij", "mpibaij", "seqsbaij", "mpisbaij", "seqdense", "mpidense", "nest")
NAME = ctypes.create_string_buffer(b"cholsolve")

_factors: dict[int, FactoredMat] = {}  # by the identity of the Mat


def register() -> None:
    """Make `-pc_factor_mat_solver_type cholsolve` work in this process. It may be called again.

    It needs the headers of the PETSc that is running, and raises a `CholsolveError` without them.
    """
    headers.require_matching_headers()
    _operations(), factor_fields(), ksp_fields()
    recovery.watch_new()
    for name in FACTOR_TYPES:
        for mat_type in MAT_TYPES:
            capi.call(
                "MatSolverTypeRegister", NAME, mat_type.encode(), headers.enum("MatFactorType")[name], _GET_FACTOR
            )


@cache
def _operations() -> dict[int, Any]:
    """The callbacks, by their numbers in this PETSc."""
    operations = {
        "SOLVE": callback(partial(_solve, Solve.WHOLE), POINTER, POINTER),
        "SOLVE_TRANSPOSE": callback(partial(_solve, Solve.TRANSPOSE), POINTER, POINTER),
        "FORWARD_SOLVE": callback(partial(_solve, Solve.LEFT), POINTER, POINTER),
        "BACKWARD_SOLVE": callback(partial(_solve, Solve.RIGHT), POINTER, POINTER),
        "MAT_SOLVE": callback(partial(_solve_many, Solve.WHOLE), POINTER, POINTER),
        "MAT_SOLVE_TRANSPOSE": callback(partial(_solve_many, Solve.TRANSPOSE), POINTER, POINTER),
        "MAT_TRANSPOSE_SOLVE": callback(partial(_solve_many, Solve.WHOLE, is_transposed=True), POINTER, POINTER),
        "GET_INERTIA": callback(_inertia, POINTER, POINTER, POINTER),
        "GETINFO": callback(_info, ENUM, POINTER),
        "VIEW": callback(_view, POINTER),
    }
    for kind in FACTOR_TYPES.values():
        operations[kind.symbolic] = callback(partial(_step, FactoredMat.symbolic), *[POINTER] * (kind.orderings + 2))
        operations[kind.numeric] = callback(partial(_step, FactoredMat.numeric), POINTER, POINTER)
    numbers = headers.enum("MatOperation")
    if "MATOP_TRANSPOSE_SOLVE" in numbers:  # its older name
        operations["TRANSPOSE_SOLVE"] = operations.pop("MAT_TRANSPOSE_SOLVE")
    if missing := [name for name in operations if f"MATOP_{name}" not in numbers]:
        raise headers.UnknownPetscError(f"petscmat.h does not define MATOP_{missing[0]}")
    return {numbers[f"MATOP_{name}"]: routine for name, routine in operations.items()}


def _get_factor(handle: int, number: int, result: int) -> None:
    kind = next(kind for name, kind in FACTOR_TYPES.items() if headers.enum("MatFactorType")[name] == number)
    with capi.wrapped("Mat", handle) as mat:
        factor = PETSc.Mat().create(mat.comm)
        factor.setSizes(mat.getSizes())
    pointer = POINTER(factor.handle)
    capi.call("PetscObjectChangeTypeName", pointer, NAME)
    factor.setUp()
    capi.call("MatSetFactorType", pointer, number)
    name = factor_fields().solver_type.of(factor.handle)  # PETSc compares it with the PC's, and frees it
    capi.call("PetscMallocA", 1, 0, 0, NAME, NAME, ctypes.c_size_t(len(NAME)), ctypes.byref(name))
    ctypes.memmove(name, NAME, len(NAME))
    recovery.guard_outer()
    attach(factor.handle, _factors, FactoredMat(kind.defaults))
    for operation, routine in _operations().items():
        capi.call("MatSetOperation", pointer, operation, routine)
    for name, routine in _METHODS.items():
        capi.compose(factor.handle, name, routine)
    POINTER.from_address(result).value = capi.handed_over(factor)


def _behind(handle: int) -> FactoredMat:
    return _factors[capi.identity(handle)]


def _get_solver_type(_: int, result: int) -> None:
    POINTER.from_address(result).value = ctypes.addressof(NAME)


def _set_schur_rows(handle: int, given: int) -> None:
    with capi.wrapped("Mat", handle) as factor, capi.wrapped("IS", given) as rows:
        _behind(handle).set_schur_rows(factor, rows)


def _set_mumps_control(handle: int, control: int, value: int) -> None:
    _behind(handle).mumps_controls[control] = value


def _step(method: Callable[..., None], handle: int, matrix: int, *others: int) -> None:
    """The last argument is a MatFactorInfo. Any before it are orderings, for which we do not ask."""
    with capi.wrapped("Mat", handle) as factor, capi.wrapped("Mat", matrix) as mat:
        method(_behind(handle), factor, mat, others[-1])


def _solve(kind: Solve, handle: int, given: int, result: int) -> None:
    with capi.wrapped("Vec", given) as b, capi.wrapped("Vec", result) as x:
        _behind(handle).solve(handle, kind, b.array_r, x.array_w)


def _solve_many(kind: Solve, handle: int, given: int, result: int, is_transposed: bool = False) -> None:
    with capi.wrapped("Mat", given) as B, capi.wrapped("Mat", result) as X:
        if "dense" not in X.getType():
            raise InputError(f"the solutions need a dense Mat, not one of type {X.getType()!r}")
        with dense_rows(B, is_transposed) as b:
            _behind(handle).solve(handle, kind, b, X.getDenseArray()[:, : b.shape[1]])  # X may have spare columns
        if _behind(handle).solver.failure is not None:
            recovery.allow_inf(handle, X)


def _inertia(handle: int, *places: int | None) -> None:
    positive, negative, zero = _behind(handle).solver.inertia()
    for place, count in zip(places, (negative, zero, positive), strict=True):
        if place:
            INTEGER.from_address(place).value = count


def _info(handle: int, scope: int, address: int) -> None:
    sizes, scopes = np.array([_behind(handle).solver.local_sizes()], float), headers.enum("MatInfoType")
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
            for line in _behind(handle).solver.description():
                viewer.printfASCII(f"{line}\n")


_GET_FACTOR = callback(_get_factor, ENUM, POINTER)
_METHODS = {
    "MatFactorGetSolverType_C": callback(_get_solver_type, POINTER),
    "MatFactorSetSchurIS_C": callback(_set_schur_rows, POINTER),
    "MatMumpsSetIcntl_C": callback(_set_mumps_control, INTEGER, INTEGER),
}
