import re

import numpy as np
import pytest
import scipy.sparse as sp
from models import elastic_body, in_units, saddle_point, with_diagonal, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    SOLVER_TYPE,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    context,
    failed_reason,
    make_ksp,
    model,
    right_side,
    solve,
    to_mat,
    to_vec,
    viewed,
)
from support import backward_error, neumann, poisson, public_data, random_spd, vectors, with_entry

import cholsolve
import petsc_plugin
from cholsolve.engine.rank_jobs import RankJobs
from cholsolve.ranks import mpi
from petsc_plugin import placement

SPREAD = {"pc_cholsolve_distribute": "yes"}
INDEFINITE = SPREAD | {"pc_cholsolve_definite": False}
CUBE = model(17, 16, 18)
# These choose for themselves.
pytestmark = [pytest.mark.gathered, pytest.mark.skipif(WORLD.size == 1, reason="one rank has nothing to distribute")]


def assert_distributed(ksp, folder):
    assert f"distributed over {WORLD.size} ranks" in (text := viewed(ksp.getPC(), folder)), text


@pytest.mark.parametrize(
    "build",
    [
        lambda: CUBE,
        lambda: model(500),
        lambda: model(2),
        lambda: random_spd(600, 0.3, dtype=PETSc.ScalarType),
        lambda: sp.block_diag([model(30, 30), sp.eye(40), model(7, 7, 7)]),
        lambda: with_diagonal(*elastic_body(7, 3, contrast=1e6, modulus=2e11), 1e30),
        lambda: with_dirichlet_rows(CUBE, np.arange(0, 4000, 7), 1e30),
    ],
    ids=["cube", "chain", "tiny", "dense", "forest", "two materials", "Dirichlet rows"],
)
@pytest.mark.parametrize("threads", [1, 3])
def test_steps_and_their_transposes(build, threads, tmp_path):
    ksp = make_ksp(mat := to_mat(A := sp.csr_array(build())), SPREAD | {"pc_cholsolve_threads": threads})
    x = right_side(A.shape[0])
    for scale in (1, 1e-12):
        mat.scale(scale)
        assert_solved(ksp, A := A * scale)
        np.testing.assert_allclose(solve(ksp, A @ x), x, atol=1e-6)
        assert backward_error(A.T, solve(ksp, how=ksp.solveTranspose), x) < 1e-14
    assert_distributed(ksp, tmp_path)
    assert (context(ksp).num_analyses, context(ksp).factor) == (1, None)


def test_a_run_repeats_bit_for_bit_on_any_number_of_threads():
    first, second = (solve(make_ksp(to_mat(CUBE), SPREAD | {"pc_cholsolve_threads": threads})) for threads in (1, 4))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("columns", [2, 29])
def test_many_right_hand_sides(columns):
    ksp, B = make_ksp(mat := to_mat(CUBE), SPREAD), vectors(CUBE.shape[0], columns, dtype=PETSc.ScalarType)
    given = PETSc.Mat().createDense(((mat.getLocalSize()[0], len(B)), (PETSc.DECIDE, columns)))
    given.setUp()
    given.getDenseArray()[:] = B[slice(*mat.getOwnershipRange())]
    given.assemble()
    context(ksp).matApply(ksp.getPC(), given, X := given.duplicate())
    assert backward_error(CUBE, np.vstack(WORLD.allgather(X.getDenseArray().copy())), B) < 1e-14


@pytest.mark.parametrize(
    "build",
    [
        lambda: saddle_point(CUBE, 900),
        lambda: in_units(saddle_point(poisson(40, 40), 300), np.repeat([1e6, 1e-3], [1600, 300])),
        lambda: model(30, 31) - 3.9 * sp.eye(930),
        lambda: with_dirichlet_rows(-model(20, 20), [0, 77]),
    ],
    ids=["multipliers", "units", "waves", "negative"],
)
def test_indefinite_matrices_through_the_solver_type(build, tmp_path):
    petsc_plugin.register()
    ksp = make_ksp(mat := to_mat(A := build()), {"mat_cholsolve_distribute": "yes"}, SOLVER_TYPE)
    for scale in (1, -2):
        mat.scale(scale)
        assert_solved(ksp, A := A * scale, 1e-13)
        positive, negative, zero = cholsolve.ldl(A, triangle="upper" if A.shape[0] == 400 else None).inertia
        assert ksp.getPC().getFactorMatrix().getInertia() == (negative, zero, positive)
    assert_distributed(ksp, tmp_path)


def test_units_spread_over_sixteen_decades_cost_no_digits(tmp_path):
    K, units = poisson(12, 12), 10 ** np.random.default_rng(0).uniform(-8, 8, 288)
    A, x = in_units(sp.csr_array(sp.bmat([[None, K], [K, None]])), units), right_side(288)
    ksp = make_ksp(to_mat(A), INDEFINITE)
    np.testing.assert_allclose(solve(ksp, A @ (x / units)) * units, x, atol=1e-11)
    assert_distributed(ksp, tmp_path)


def test_a_saddle_point_with_its_null_space_attached(tmp_path):
    gradient = sp.diags([1.0, -1.0], [0, 1], shape=(199, 200))
    A = sp.csr_array(sp.bmat([[poisson(199), gradient], [gradient.T, None]]))
    mat, constant = to_mat(A), np.repeat([0, 200**-0.5], [199, 200])
    mat.setNullSpace(PETSc.NullSpace().create(vectors=[to_vec(mat, constant)]))
    x = (x := right_side(399)) - constant * (constant @ x)
    np.testing.assert_allclose(solve(ksp := make_ksp(mat, INDEFINITE), A @ x), x, atol=1e-8)
    assert_distributed(ksp, tmp_path)


def test_a_missing_support_is_not_silent_and_its_null_space_is_taken(tmp_path):
    ksp = make_ksp(mat := to_mat(A := neumann(12, 13, 11)), SPREAD)
    assert_failed(ksp)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    x = (x := right_side(A.shape[0])) - x.mean()
    np.testing.assert_allclose(solve(ksp, A @ x), x, atol=1e-11)
    assert_distributed(ksp, tmp_path)


@pytest.mark.parametrize("row", [0, 2500, 4895])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_a_bad_value_anywhere_ends_the_step_on_all_and_the_next_works(row, value, tmp_path):
    ksp = make_ksp(mat := to_mat(with_entry(CUBE, row, row, value)), SPREAD)
    assert_failed(ksp)
    assert str(row) in str(context(ksp).failure)
    assign(mat, CUBE)
    assert_solved(ksp, CUBE)
    assert_distributed(ksp, tmp_path)


@pytest.mark.parametrize(
    "where",
    [
        "engine.rank_jobs.RankJobs._run",
        "engine.storage.aligned_empty",
        "ranks.mpi.Scatter.fetch",
        "engine.rank_jobs.sweep_subtree",
    ],
)
@pytest.mark.parametrize("rank", [0, -1])
def test_exhausted_memory_on_one_rank(where, rank, monkeypatch):
    ksp = make_ksp(mat := to_mat(CUBE), SPREAD)
    with monkeypatch.context() as patch:
        if WORLD.rank == rank % WORLD.size:
            patch.setattr(f"cholsolve.{where}", lambda *_: np.empty(1 << 50))
        assert_failed(ksp)
    assert failed_reason(ksp) == 3
    mat.scale(2)
    assert_solved(ksp, 2 * CUBE)


def test_any_other_exception_on_one_rank_is_raised_on_all(monkeypatch):
    assert_solved(ksp := make_ksp(to_mat(CUBE), SPREAD), CUBE)
    with monkeypatch.context() as patch:
        if WORLD.rank == 1:
            patch.setattr(RankJobs, "_run", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            context(ksp).setUp(ksp.getPC())
    assert_solved(ksp, CUBE)


def test_more_numbers_than_mpi_can_count(monkeypatch):
    monkeypatch.setattr(mpi, "LARGEST_COUNT", 1000)
    assert_solved(make_ksp(to_mat(CUBE), SPREAD), CUBE)


def test_ranks_without_rows_and_a_new_pattern(tmp_path):
    ksp = make_ksp(mat := to_mat(A := model(20, 20), rows=400 * (WORLD.rank == 1)), SPREAD)
    assert_solved(ksp, A)
    assign(mat, A := A + sp.eye(400) + 0.2 * (sp.eye(400, k=150) + sp.eye(400, k=-150)))
    assert_solved(ksp, A)
    assert_distributed(ksp, tmp_path)


def test_sub_communicators(tmp_path):
    groups = {"ksp_type": "preonly", "pc_type": "redundant", "pc_redundant_number": 1 + WORLD.size // 4}
    inner = {f"redundant_{name}": value for name, value in (DIRECT | SPREAD).items()}
    assert_solved(make_ksp(to_mat(CUBE), inner, groups), CUBE)


@pytest.mark.parametrize(
    ("A", "options", "said"),
    [
        (model(), {"pc_cholsolve_distribute": "auto"}, "gathered from .* not predicted to gain"),
        (CUBE, {"pc_cholsolve_distribute": "no"}, "gathered from .* as asked"),
        (
            model(30, 30, 30),
            {"pc_cholsolve_distribute": "auto", "pc_cholsolve_threads": 1},
            "distributed .* times as fast",
        ),
        (model() + 1e-6 * sp.triu(model(), 1), SPREAD, "distributed .* as asked"),
        (model(), SPREAD | {"pc_cholsolve_last": 3}, "gathered from .* last"),
    ],
)
def test_the_view_says_what_was_chosen(A, options, said, tmp_path):
    assert_solved(ksp := make_ksp(to_mat(A), options), A)
    assert re.search(said, text := viewed(ksp, tmp_path))
    assert len(re.findall(r"\d%", text)) == WORLD.size * said.startswith("distributed")


def test_a_factor_that_does_not_fit_is_distributed_unasked(monkeypatch, tmp_path):
    monkeypatch.setattr(placement, "fits_in_memory", lambda _: False)
    assert_solved(ksp := make_ksp(to_mat(CUBE)), CUBE)
    assert_distributed(ksp, tmp_path)


@pytest.mark.skipif(WORLD.size != 3, reason="once is enough")
def test_every_public_definite_matrix(tmp_path):
    for path in (paths := sorted(public_data("spd").iterdir())):
        A = cholsolve.read_matrix(path)
        if A.dtype.kind != "c" or np.dtype(PETSc.ScalarType).kind == "c":
            assert_solved(ksp := make_ksp(to_mat(A), SPREAD), A)
            assert_distributed(ksp, tmp_path)
            ksp.destroy()
    assert len(paths) > 10
