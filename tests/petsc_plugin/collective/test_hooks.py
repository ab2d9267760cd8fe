import numpy as np
import pytest
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    WORLD,
    assert_failed,
    assert_solved,
    context,
    make_ksp,
    model,
    on_first_rank,
    right_side,
    solve,
    to_mat,
    viewed,
)
from support import backward_error, vectors

import petsc_plugin

AS_KSP = {"ksp_type": "python", "ksp_python_type": "petsc_plugin.CholeskyKSP"}


def test_two_options_give_a_direct_solver():
    assert_solved(make_ksp(to_mat(model())), model())


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_krylov_methods_need_one_iteration(method):
    ksp = make_ksp(to_mat(model()), {"ksp_type": method})
    assert_solved(ksp, model())
    assert ksp.getIterationNumber() == 1


@pytest.mark.parametrize("base", [DIRECT, AS_KSP])
def test_transpose_is_the_plain_one(base):
    ksp = make_ksp(to_mat(model()), base=base)
    assert backward_error(model().T, solve(ksp, how=ksp.solveTranspose), right_side(72)) < 1e-14


def test_symmetric_halves_make_the_whole():
    ksp = make_ksp(to_mat(model()))
    ksp.setUp()
    half = solve(ksp, how=ksp.getPC().applySymmetricLeft)
    x = solve(ksp, half, how=ksp.getPC().applySymmetricRight)
    assert backward_error(model(), x, right_side(72)) < 1e-14
    assert np.vdot(half, half) == pytest.approx(np.vdot(right_side(72), x), rel=1e-12)


@pytest.mark.parametrize("padding", [0, 3])
def test_a_block_is_one_solve_whatever_its_leading_dimension(padding, tmp_path):
    mat, B = to_mat(model()), vectors(72, 6, dtype=PETSc.ScalarType)
    mine, blocks = slice(*mat.getOwnershipRange()), []
    for _ in "BX":
        blocks.append(PETSc.Mat().create())
        blocks[-1].setSizes(((mat.getLocalSize()[0], 72), (None, 6)))
        blocks[-1].setType("dense")
        blocks[-1].setDenseLDA(mat.getLocalSize()[0] + padding)
        blocks[-1].setUp()
        blocks[-1].assemble()
    blocks[0].getDenseArray()[:] = B[mine]
    ksp = make_ksp(mat)
    ksp.getPC().matApply(*blocks)
    assert backward_error(model(), np.vstack(WORLD.allgather(blocks[1].getDenseArray().copy())), B) < 1e-14
    assert "solves: 1 " in viewed(ksp, tmp_path)


@pytest.mark.gathered
def test_view_works_before_and_after_set_up(tmp_path):
    ksp = make_ksp(to_mat(model()), {"pc_cholsolve_ordering": "metis", "pc_cholsolve_threads": 3})
    assert "not set up yet" in viewed(ksp, tmp_path)
    solve(ksp)
    text, nnz = viewed(ksp, tmp_path), on_first_rank(lambda: context(ksp).factor.analysis.nnz)
    for part in ["ordering: metis", f"nnz(L): {nnz}", "flops: ", "BLAS: ", "threads: 3", "factorizations: 1 ("]:
        assert text.count(part) == 1


def test_log_events_count_the_phases():
    PETSc.Log.begin()
    events = [PETSc.Log.Event(f"Cholsolve{phase}") for phase in ("Analyze", "Factor", "Solve")]
    before = [event.getPerfInfo()["count"] for event in events]
    ksp = make_ksp(to_mat(model()))
    solve(ksp), solve(ksp)
    counts = [event.getPerfInfo()["count"] - start for event, start in zip(events, before, strict=True)]
    assert on_first_rank(lambda: counts) == [1, 1, 2]


def test_reset_frees_the_factor_and_allows_another_size():
    ksp = make_ksp(to_mat(model()))
    solve(ksp)
    ksp.reset()
    assert context(ksp).factor is None
    ksp.setOperators(to_mat(model(5, 5)))
    assert_solved(ksp, model(5, 5))


def test_destroy_frees_the_factor():
    ksp = make_ksp(to_mat(model()))
    solve(ksp)
    kept = context(ksp)
    ksp.destroy()
    assert kept.factor is None


def test_a_context_can_be_set_without_options():
    ksp = PETSc.KSP().create()
    ksp.setOperators(to_mat(model()))
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(petsc_plugin.CholeskyPC())
    assert_solved(ksp, model())


def test_it_is_pmat_that_is_factored():
    ksp = make_ksp(to_mat(model()))
    ksp.setOperators(to_mat(model()), to_mat(3 * model()))
    assert_solved(ksp, 3 * model())


@pytest.mark.gathered
def test_the_ksp_form_follows_new_values_and_failures():
    mat = to_mat(model())
    ksp = make_ksp(mat, {"pc_cholsolve_ordering": "natural"}, base=AS_KSP)
    assert_solved(ksp, model())
    assert on_first_rank(lambda: context(ksp).factor.analysis.ordering) == "natural"
    mat.scale(-1)
    assert_failed(ksp)
    mat.scale(-2)
    assert_solved(ksp, 2 * model())
    assert (context(ksp).num_analyses, context(ksp).num_factorizations) == (1, 3)
