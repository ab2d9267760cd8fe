import ctypes
import gc

import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point, with_diagonal, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    SOLVER_TYPE,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    factor_of,
    failed_reason,
    make_ksp,
    model,
    right_side,
    solve,
    to_mat,
    viewed,
)
from support import backward_error, neumann, vectors, with_entry

import cholsolve
import petsc_plugin
from petsc_plugin.bindings import capi, headers
from petsc_plugin.doors import solver_type

petsc_plugin.register()


def ksp_for(A, options=None, **how):
    return make_ksp(A if isinstance(A, PETSc.Mat) else to_mat(A), options, SOLVER_TYPE, **how)


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_each_type_of_matrix_step_after_step(kind):
    A = model() if kind != "sbaij" else model().real.multiply(sp.eye(72)) * 2 - abs(model()).multiply(1 - np.eye(72))
    mat = to_mat(A, block=2)
    if kind == "sbaij":
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = ksp_for(mat := mat.convert(kind, PETSc.Mat()))
    for scale in (1, 1e-15, -1e15):
        mat.scale(scale)
        assert_solved(ksp, A := sp.csr_array(A * scale))
    assert ksp.getPC().getFactorSolverType() == "cholsolve"


@pytest.mark.parametrize(
    "build",
    [
        lambda: saddle_point(model(), 9),
        lambda: with_dirichlet_rows(-model(), [0, 40]),
        lambda: with_diagonal(model() - 3.1 * sp.eye(72), [3], 1e30),
    ],
    ids=["multipliers", "negative", "penalty"],
)
def test_indefinite_matrices_need_no_option(build):
    assert_solved(ksp_for(build()), build(), 1e-13)


def test_the_inertia_follows_a_sweep_of_shifts_out_of_the_definite_range_and_back():
    A, ksp = model(), ksp_for(mat := to_mat(model()))
    eigenvalues = np.linalg.eigvalsh(A.toarray())
    for shift in (0.0, 1.05, 4.3, 9.0, 2.2, -1.0):
        assign(mat, A - shift * sp.eye(72))
        below = int((eigenvalues < shift).sum())
        assert factor_of(ksp).getInertia() == (below, 0, 72 - below)
    factor = factor_of(ksp)
    assert (
        backward_error(
            A + sp.eye(72), solve(ksp, solve(ksp, how=factor.solveForward), factor.solveBackward), right_side(72)
        )
        < 1e-14
    )


def test_a_floating_body():
    A = neumann(7, 6)
    b = A @ right_side(42)
    for is_attached in (False, True):
        mat = to_mat(A)
        if is_attached:
            mat.setNullSpace(PETSc.NullSpace().create(constant=True))
        assert backward_error(A, solve(ksp := ksp_for(mat), b), b) < 1e-14
        assert factor_of(ksp).getInertia() == (0, 1, 41)
    assert np.isinf(solve(ksp := ksp_for(A), np.ones(42))).all()
    assert backward_error(A, solve(ksp, b), b) < 1e-14


def test_transposed_solves_and_many_columns():
    A = with_dirichlet_rows(model(), [5])
    ksp, B = ksp_for(mat := to_mat(A)), vectors(72, 5, dtype=PETSc.ScalarType)
    assert backward_error(A.T, solve(ksp, how=ksp.solveTranspose), right_side(72)) < 1e-14
    given = PETSc.Mat().createDense(((mat.getLocalSize()[0], 72), (PETSc.DECIDE, 5)))
    given.setUp()
    given.getDenseArray()[:] = B[slice(*mat.getOwnershipRange())]
    given.assemble()
    factor, X = factor_of(ksp), given.duplicate()
    for routine, matrix in (("MatMatSolve", A), ("MatMatSolveTranspose", A.T)):
        capi.call(routine, *(ctypes.c_void_p(each.handle) for each in (factor, given, X)))
        assert backward_error(matrix, np.vstack(WORLD.allgather(X.getDenseArray().copy())), B) < 1e-14


def test_the_symbolic_step_knows_the_fill():
    ksp = ksp_for(model(), {"mat_cholsolve_ordering": "amd"}, prefix="heat_")
    info = factor_of(ksp).getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)
    assert info["nz_used"] == (nnz := cholsolve.analyze(model(), ordering="amd").nnz)
    assert info["fill_ratio_needed"] == pytest.approx(nnz / sp.tril(model()).nnz)


def test_the_view(tmp_path):
    assert_solved(ksp := ksp_for(model(), {"mat_cholsolve_ordering": "amd"}), model())
    text = viewed(ksp, tmp_path)
    assert "package used to perform factorization: cholsolve" in text
    assert "ordering: amd, n: 72" in text
    assert "analyses: 1 " in text


@pytest.mark.parametrize(
    ("bad", "options"),
    [
        (with_entry(model(), 3, 3, np.nan), {}),
        (with_entry(model(), 3, 4, 7), {}),
        (-model(), {"mat_cholsolve_definite": 1}),
    ],
    ids=["nan", "asymmetric", "negative"],
)
def test_a_failure_reaches_every_rank_and_the_next_step_works(bad, options, caplog):
    ksp = ksp_for(mat := to_mat(model()), options)
    for _ in range(2):
        assign(mat, bad)
        assert_failed(ksp)
        assert failed_reason(ksp) == 2
        assign(mat, 2 * model())
        assert_solved(ksp, 2 * model())
    assert "pc_cholsolve" not in caplog.text


def test_a_shift_type_that_the_program_sets():
    ksp = ksp_for(model() - sp.eye(72), {"mat_cholsolve_definite": True})
    ksp.getPC().setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
    assert np.isfinite(solve(ksp, how=factor_of(ksp).solveForward)).all()  # only a definite factor has halves


def test_misuse_is_an_error_of_petscs():
    with pytest.raises(PETSc.Error, match="-mat_cholsolve_threads must be"):
        ksp_for(model(), {"mat_cholsolve_threads": "many"}).setUp()
    del PETSc.Options()["mat_cholsolve_threads"]
    with pytest.raises(PETSc.Error, match="needs a Cholesky factor"):
        solve(ksp := ksp_for(-model()), how=factor_of(ksp).solveForward)


def test_a_destroyed_factor_is_forgotten():
    gc.collect()
    PETSc.garbage_cleanup()
    before = len(solver_type._factors)
    assert_solved(ksp := ksp_for(mat := to_mat(model())), model())
    assign(mat, wider := model() + 0.1 * (sp.eye(72, k=30) + sp.eye(72, k=-30)) + sp.eye(72))
    assert_solved(ksp, wider)
    assert len(solver_type._factors) == before + 1
    ksp.destroy()
    gc.collect()
    PETSc.garbage_cleanup()
    assert len(solver_type._factors) == before


@pytest.mark.parametrize("version", [None, "#define PETSC_VERSION_MAJOR 2"])
def test_missing_or_foreign_headers_are_refused(version, tmp_path, monkeypatch):
    if version:
        (tmp_path / "include").mkdir()
        (tmp_path / "include/petscversion.h").write_text(version)
    monkeypatch.setattr(headers, "petsc_folders", lambda: [tmp_path])
    monkeypatch.setattr(headers, "_header", headers._header.__wrapped__)
    with pytest.raises(cholsolve.CholsolveError, match="of version" if version else "Install its headers"):
        petsc_plugin.register()
