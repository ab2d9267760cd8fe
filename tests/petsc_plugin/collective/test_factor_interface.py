"""PETSc's calls for factors mean to us what they mean to MUMPS and PCCHOLESKY, or are refused."""

import ctypes
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    DOORS,
    SOLVER_TYPE,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    call,
    door_ksp,
    factor_of,
    from_dense,
    model,
    set_options,
    solve,
    to_dense,
    to_mat,
)
from support import backward_error, neumann, poisson, vectors, with_entry

import petsc_plugin

petsc_plugin.register()
SHIFT = PETSc.Mat.FactorShiftType
needs_mumps = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="this PETSc has no MUMPS")


def real(number):
    return np.ctypeslib.as_ctypes_type(PETSc.RealType)(number)


@pytest.mark.parametrize("door", DOORS)
def test_the_shift_may_be_changed_between_steps(door):
    ksp = door_ksp(door, mat := to_mat(model()), definite=True)
    assert_solved(ksp, model())
    ksp.getPC().setFactorShift(SHIFT.POSITIVE_DEFINITE, 2.5)
    assign(mat, model() - sp.eye(72))
    assert_solved(ksp, model() + 1.5 * sp.eye(72))
    ksp.getPC().setFactorShift(SHIFT.NONE)
    assign(mat, model() - sp.eye(72))
    assert_failed(ksp)


@pytest.mark.parametrize("door", DOORS)
def test_a_zero_pivot_that_the_program_sets(door):
    ksp = door_ksp(door, mat := to_mat(model()))
    call("PCFactorSetZeroPivot", ksp.getPC(), real(100))
    assert_failed(ksp)
    mat.scale(1000)
    assert_solved(ksp, 1000 * model())


def test_the_inertia_of_a_shifted_matrix_is_refused():
    ksp = door_ksp("mat", mat := to_mat(-model()), {"pc_factor_shift_type": "positive_definite"})
    with pytest.raises(PETSc.Error, match="does not have its inertia" if WORLD.rank == 0 else None):
        factor_of(ksp).getInertia()
    mat.scale(-1)
    assert factor_of(ksp).getInertia() == (0, 0, 72)


def test_the_row_of_a_failed_pivot():
    assert_failed(ksp := door_ksp("mat", with_entry(model(), 50, 50, -1), definite=True))
    row = np.ctypeslib.as_ctypes_type(PETSc.IntType)()
    call("MatFactorGetErrorZeroPivot", factor_of(ksp), ctypes.byref(real(0)), ctypes.byref(row))
    assert row.value == 50


@needs_mumps
@pytest.mark.parametrize(("first", "second"), [("mumps", "cholsolve"), ("cholsolve", "mumps")])
def test_options_may_replace_a_factor_that_the_program_has_made(first, second):
    (ksp := PETSc.KSP().create()).setOperators(to_mat(poisson(9, 8)))
    (pc := ksp.getPC()).setType("cholesky")
    pc.setFactorSolverType(first)
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(24, 1)
    set_options(SOLVER_TYPE | {"pc_factor_mat_solver_type": second})
    ksp.setFromOptions()
    assert_solved(ksp, poisson(9, 8))
    assert pc.getFactorSolverType() == second


@needs_mumps
def test_a_control_of_mumps_that_changes_what_a_solve_means_is_refused():
    (factor := factor_of(ksp := door_ksp("mat", model()))).setMumpsIcntl(25, -1)
    with pytest.raises(PETSc.Error):
        solve(ksp, how=factor.solve)
    factor.setMumpsIcntl(25, 0)
    assert_solved(ksp, model())


@needs_mumps
def test_the_control_of_mumps_for_the_transpose_is_followed():
    A, B = poisson(9, 8) + sp.triu(poisson(9, 8), 1) / 2, vectors(72, 2, dtype=PETSc.ScalarType)
    (factor := factor_of(ksp := door_ksp("mat", A, {"pc_type": "lu"}))).setMumpsIcntl(9, 0)
    assert_solved(ksp, A.T)
    factor.matSolve(to_dense(B), X := to_dense(B))
    assert backward_error(A.T, from_dense(X), B) < 1e-14
    factor.setMumpsIcntl(9, 1)
    assert_solved(ksp, A)


@pytest.mark.parametrize("distribute", [False, True])
@pytest.mark.parametrize("owners", [(0, 0), (None, -1), (-1, None)])
def test_columns_whose_rows_are_split_otherwise_than_the_matrix(distribute, owners):
    B = vectors(72, 4, dtype=PETSc.ScalarType)
    given, X = (to_dense(B, None if each is None else 72 * (WORLD.rank == each % WORLD.size)) for each in owners)
    factor_of(door_ksp("mat", model(), distribute=distribute)).matSolve(given, X)
    assert backward_error(model(), from_dense(X), B) < 1e-14


@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_transposed_right_hand_sides(kind):
    B, A = vectors(72, 4, dtype=PETSc.ScalarType), with_dirichlet_rows(model(), [5])
    X = to_dense(np.full((72, 5), 7.0))
    call("MatMatTransposeSolve", factor_of(door_ksp("mat", A)), to_dense(B.T).convert(kind, PETSc.Mat()), X)
    assert backward_error(A, from_dense(X)[:, :4], B) < 1e-14
    assert (from_dense(X)[:, 4] == 7).all()


def test_sparse_solutions_are_refused():
    B = to_dense(np.ones((72, 2)))
    with pytest.raises(PETSc.Error, match="need a dense Mat" if WORLD.rank == 0 else None):
        factor_of(door_ksp("mat", model())).matSolve(B, B.convert("aij", PETSc.Mat()))


def schur_pc(A, rows):
    """Each rank has its own."""
    A = sp.csr_array(A).sorted_indices()
    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data.astype(PETSc.ScalarType)
    (pc := PETSc.PC().create(PETSc.COMM_SELF)).setOperators(PETSc.Mat().createAIJ(A.shape, csr=csr, comm=pc.comm))
    pc.setType("cholesky")
    pc.setFactorSolverType("cholsolve")
    pc.setFactorSetUpSolverType()
    call("MatFactorSetSchurIS", pc.getFactorMatrix(), PETSc.IS().createGeneral(rows, comm=pc.comm))
    pc.setFromOptions()
    return pc


def schur_of(factor, size):
    call("MatFactorCreateSchurComplement", factor, ctypes.byref(schur := ctypes.c_void_p()), None)
    indices, values = np.arange(size, dtype=PETSc.IntType), np.empty((size, size), PETSc.ScalarType)
    count = np.ctypeslib.as_ctypes_type(PETSc.IntType)(size)
    call("MatGetValues", schur, count, indices.ctypes, count, indices.ctypes, values.ctypes)
    call("MatDestroy", ctypes.byref(schur))
    return values


def exact_schur(A, rows):
    A, rest = A.toarray(), np.setdiff1d(np.arange(A.shape[0]), rows)
    return A[np.ix_(rows, rows)] - A[np.ix_(rows, rest)] @ np.linalg.solve(A[np.ix_(rest, rest)], A[np.ix_(rest, rows)])


@pytest.mark.parametrize(
    ("A", "rows"),
    [
        (model(), [70, 3, 41, 4]),
        (saddle_point(model(), 9), list(range(72, 81))),
        (with_dirichlet_rows(model(), [5]), [6, 4]),
    ],
    ids=["definite", "multipliers", "dirichlet"],
)
def test_the_schur_complement_step_after_step(A, rows):
    pc = schur_pc(A, rows)
    mat, factor = pc.getOperators()[0], pc.getFactorMatrix()
    small, y = PETSc.Vec().createSeq(len(rows)), PETSc.Vec().createSeq(len(rows))
    small.array[:] = np.arange(len(rows))
    for scale in (1, 2):
        pc.setUp()
        exact = exact_schur(scale * A, rows)
        np.testing.assert_allclose(schur_of(factor, len(rows)), exact, atol=1e-12)
        call("MatFactorSolveSchurComplement", factor, small, y)
        np.testing.assert_allclose(exact @ y.array, small.array, atol=1e-11)
        call("MatFactorInvertSchurComplement", factor)
        np.testing.assert_allclose(schur_of(factor, len(rows)) @ exact, np.eye(len(rows)), atol=1e-11)
        x, b = mat.createVecs()
        b.set(1)
        pc.apply(b, x)
        assert backward_error(scale * A, x.array, b.array) < 1e-13
        mat.scale(2)


@pytest.mark.parametrize("then", [None, "MatFactorFactorizeSchurComplement", "MatFactorInvertSchurComplement"])
def test_a_solve_is_refused_once_the_schur_complement_has_been_changed(then):
    (pc := schur_pc(model(), [70, 3, 41])).setUp()
    mat, factor = pc.getOperators()[0], pc.getFactorMatrix()
    x, b = mat.createVecs()
    b.set(1)
    for scale in (1, 1.001, 1):
        mat.assemble()
        pc.setUp()
        call("MatFactorGetSchurComplement", factor, ctypes.byref(schur := ctypes.c_void_p()), None)
        call("MatDenseGetArray", schur, ctypes.byref(values := ctypes.POINTER(type(real(0)))()))
        values[0] *= scale
        call("MatDenseRestoreArray", schur, ctypes.byref(values))
        call("MatFactorRestoreSchurComplement", factor, ctypes.byref(schur), 0)
        if then:
            call(then, factor)
        with nullcontext() if scale == 1 else pytest.raises(PETSc.Error, match="has been changed"):
            factor.solve(b, x)


def test_the_schur_complement_of_a_floating_subdomain():
    pc = schur_pc(neumann(7, 6), [0, 1, 41])
    pc.getOperators()[0].setNullSpace(PETSc.NullSpace().create(constant=True, comm=pc.comm))
    pc.setUp()
    np.testing.assert_allclose(schur_of(pc.getFactorMatrix(), 3), exact_schur(neumann(7, 6), [0, 1, 41]), atol=1e-12)


@pytest.mark.parametrize(
    ("A", "rows", "cause"),
    [
        (model(), [3, 3], "distinct rows"),
        (model(), [72], "distinct rows"),
        (with_dirichlet_rows(model(), [5]), [5, 6], "holds only its diagonal"),
        (model() + 1e-6 * sp.triu(model(), 1), [5], "only nearly symmetric"),
    ],
)
def test_a_schur_complement_that_would_be_wrong_is_refused(A, rows, cause):
    with pytest.raises(PETSc.Error, match=cause):
        schur_pc(A, rows).setUp()


@pytest.mark.skipif(WORLD.size == 1, reason="it needs several ranks")
def test_a_schur_complement_on_several_ranks_is_refused():
    with pytest.raises(PETSc.Error, match="on one rank" if WORLD.rank == 0 else None):
        call("MatFactorSetSchurIS", factor_of(door_ksp("mat", model())), PETSc.IS().createGeneral([WORLD.rank]))
