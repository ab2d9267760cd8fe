"""Through either door, a solve is right, or its caller is told."""

import ctypes
import gc
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    DOORS,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    call,
    door_ksp,
    failed_reason,
    model,
    on_first_rank,
    right_side,
    set_options,
    solve,
    to_dense,
    to_mat,
    to_vec,
    viewed,
)
from support import backward_error, neumann, poisson, with_entry

import petsc_plugin

petsc_plugin.register()
pytestmark = pytest.mark.parametrize("door", DOORS)

NO_SOLUTION = {
    "inconsistent": (neumann(7, 6), np.ones(42)),
    "nan": (poisson(7, 6), np.where(np.arange(42) == 40, np.nan, 1)),
    "overflow": (1e-200 * poisson(7, 6), np.full(42, 1e150)),
}


@pytest.mark.parametrize("method", ["preonly", "gmres"])
@pytest.mark.parametrize("case", NO_SOLUTION)
def test_a_solve_without_a_finite_answer_diverges_and_the_next_works(door, case, method):
    A, b = NO_SOLUTION[case]
    ksp = door_ksp(door, mat := to_mat(A), {"ksp_type": method})
    for is_set_anew in (False, True):
        solve(ksp, b)
        assert max(WORLD.allgather(ksp.getConvergedReason())) < 0
        if is_set_anew:
            ksp.setOperators(mat)
        x = solve(ksp, good := A @ right_side(42))
        assert ksp.getConvergedReason() > 0
        assert backward_error(A, x, good) < 1e-14


def test_so_does_a_solve_for_many_columns(door):
    ksp, B = door_ksp(door, neumann(7, 6)), to_dense(np.ones((42, 2)))
    call("KSPMatSolve", ksp, B, X := B.duplicate())
    assert (ksp.getConvergedReason(), failed_reason(ksp)) == (-11, 2)
    assert np.isinf(X.getDenseArray()).all()
    call("KSPMatSolve", ksp, to_dense(neumann(7, 6) @ np.eye(42, 2)), X)
    assert ksp.getConvergedReason() > 0


def test_the_failure_is_reported_to_its_own_ksp_alone(door):
    sound, idle, failing = (door_ksp(door, A) for A in (model(), model(), neumann(9, 8)))
    assert_solved(sound, model())
    cycle = [failing.getPC(), PETSc.KSP(failing)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert_failed(failing)
    assert_solved(sound, model())
    assert_solved(idle, model())


@pytest.mark.parametrize("A", [neumann(9, 8), with_entry(model(), 3, 3, np.nan)], ids=["solve", "factor"])
def test_error_if_not_converged(door, A):
    ksp = door_ksp(door, A, {"ksp_error_if_not_converged": True})
    for _ in range(2):
        with pytest.raises(PETSc.Error):
            solve(ksp)


@pytest.mark.parametrize(
    ("A", "cause"),
    [(neumann(9, 8), "singular"), (with_entry(model(), 3, 3, np.nan), "finite")],
    ids=["solve", "factor"],
)
def test_a_pc_that_is_to_raise_its_failures(door, A, cause):
    pc = (ksp := door_ksp(door, A)).getPC()
    call("PCSetErrorIfFailure", pc, ctypes.c_int(1))
    with pytest.raises(Exception) as caught:
        solve(ksp, how=pc.apply)
    assert cause in f"{caught.value} {caught.value.__cause__}" or WORLD.rank > 0


@pytest.mark.parametrize("kind", ["nonzero", "inblocks"])
def test_a_shift_type_leaves_a_saddle_point_alone(door, kind, tmp_path):
    A = saddle_point(1e8 * model(), 9)
    (stored := A + sp.eye(81)).setdiag(A.diagonal())  # with explicit zeros
    ksp, x = door_ksp(door, stored, {"pc_factor_shift_type": kind}, distribute=True), right_side(81)
    np.testing.assert_allclose(A[72:] @ solve(ksp, A @ x), A[72:] @ x, 1e-9)
    assert "shift: 0" in (text := viewed(ksp, tmp_path))
    assert ("distributed over" in text) == (WORLD.size > 1)


@pytest.mark.parametrize("distribute", [False, True])
@pytest.mark.parametrize(
    ("A", "kind", "ours", "deed"),
    [
        (model() - sp.eye(72), "positive_definite", {}, "shifted the matrix"),
        (model() - sp.eye(72), "positive_definite", {"form": "auto"}, "shifted the matrix"),
        (neumann(9, 8), "nonzero", {"definite": True}, "shifted the matrix"),
        (neumann(9, 8), "nonzero", {}, "dropped the part of b"),
    ],
)
def test_a_shift_type_that_changes_the_answer_warns_once(door, A, kind, ours, deed, distribute, caplog):
    ksp = door_ksp(door, mat := to_mat(model()), {"pc_factor_shift_type": kind}, distribute=distribute, **ours)
    assert_solved(ksp, model())
    assert not on_first_rank(lambda: caplog.text)
    for scale in (1, 2):
        assign(mat, scale * A)
        solve(ksp)
    assert on_first_rank(lambda: caplog.text).count(f"{kind} has {deed}") == 1


def test_a_fixed_shift_reaches_zeroed_rows(door):
    A = with_dirichlet_rows(model(), [0, 40])
    assert_solved(door_ksp(door, A, shift=2.5), A + 2.5 * sp.eye(72))


def test_one_triangle_is_not_advised_for_an_unsymmetric_matrix(door, caplog):
    assert_failed(door_ksp(door, poisson(9, 8) + 3 * sp.triu(poisson(9, 8), 1)))
    assert "truly unsymmetric" in (text := on_first_rank(lambda: caplog.text))
    assert "triangle" not in text


def test_negated_rows_are_named(door, caplog):
    assert_failed(door_ksp(door, sp.diags(np.where(np.isin(np.arange(72), [5, 70]), -1.0, 1)) @ model()))
    assert "negate rows 5, 70," in on_first_rank(lambda: caplog.text)


@pytest.mark.parametrize("triangle", ["upper", "lower"])
@pytest.mark.parametrize("bad", [with_entry(model(), 60, 59, -0.5), with_dirichlet_rows(model(), [0])])
def test_dropping_entries_that_differ_from_their_mirrors_warns_once(door, triangle, bad, caplog):
    for harmless in (model(), sp.triu(model()) if triangle == "upper" else sp.tril(model())):
        assert_solved(door_ksp(door, harmless, triangle=triangle), model())
    ksp = door_ksp(door, mat := to_mat(model()), triangle=triangle)
    solve(ksp)
    assert not on_first_rank(lambda: caplog.text)
    for scale in (1, 2):
        assign(mat, scale * bad)
        solve(ksp)
    assert on_first_rank(lambda: caplog.text).count(f"only the {triangle} triangle is read") == 1


@pytest.mark.parametrize("kind", ["aij", "baij"])
def test_mat_view_keeps_the_users_matrix(door, kind, tmp_path):
    mat, path = to_mat(model(), block=2).convert(kind, PETSc.Mat()), WORLD.bcast(tmp_path / "A.bin")
    set_options({"mat_view": f"binary:{path}"})
    mat.assemble()
    written = on_first_rank(lambda: (path.read_bytes(), path.stat().st_mtime_ns))
    assert len(written[0]) > 12 * model().nnz
    assert_solved(door_ksp(door, mat), model())
    assert on_first_rank(lambda: (path.read_bytes(), path.stat().st_mtime_ns)) == written


def test_the_communicator_of_an_earlier_matrix_may_be_freed(door):
    comm, whole = WORLD.Dup(), to_mat(model())
    mat = PETSc.Mat().createAIJ(whole.getSizes(), csr=whole.getValuesCSR(), comm=comm)
    assert_solved(ksp := door_ksp(door, mat), model())
    whole.scale(2)
    ksp.setOperators(whole)
    mat.destroy()
    gc.collect()
    PETSc.garbage_cleanup(comm)
    comm.Free()
    assert_solved(ksp, 2 * model())


def test_every_step_stays_distributed(door, tmp_path):
    ksp = door_ksp(door, mat := to_mat(model()), {"pc_factor_shift_type": "nonzero"}, distribute=True)
    for A in (model(), model() + 1e-6 * sp.triu(model(), 1), -model(), model(), saddle_point(model(9, 7), 9)):
        assign(mat, A)
        assert_solved(ksp, A, 1e-13)
        assert ("each rank's share" in viewed(ksp, tmp_path)) == (WORLD.size > 1)


@pytest.mark.skipif(np.dtype(PETSc.ScalarType).kind != "c", reason="it needs complex numbers")
def test_a_complex_symmetric_matrix_takes_no_more_work_by_default(door):
    def calls_in_a_step(**ours):
        ksp, calls = door_ksp(door, mat := to_mat(A := poisson(9, 8) * (1 + 0.3j)), **ours), []
        assert_solved(ksp, A)
        mat.scale(2)
        b = to_vec(mat, right_side(72))
        sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
        ksp.solve(b, b.duplicate())
        sys.setprofile(None)
        return len(calls)

    assert calls_in_a_step() <= 1.05 * calls_in_a_step(hermitian=False)
