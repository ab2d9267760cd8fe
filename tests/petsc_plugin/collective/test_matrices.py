import numpy as np
import pytest
import scipy.sparse as sp
from models import chain
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    context,
    make_ksp,
    model,
    right_side,
    root_cause,
    set_options,
    solve,
    to_array,
    to_mat,
    to_vec,
    unassembled_chain,
)
from support import backward_error, hermitian_like, neumann, poisson, random_spd

import cholsolve
from petsc_plugin.bindings import capi
from petsc_plugin.bindings.matrices import local_rows


def blocked():
    return sp.csr_array(sp.kron(poisson(6, 6), [[2.0, 1.0], [1.0, 3.0]]))


@pytest.mark.parametrize(("kind", "block"), [("sbaij", 1), ("sbaij", 2), ("baij", 2), ("dense", 1), ("aij", 2)])
def test_assembled_types_are_solved_and_left_alone(kind, block):
    aij = to_mat(blocked(), block=block)
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat = aij.convert(kind, PETSc.Mat())
    ksp, before = make_ksp(mat), mat.getType()
    assert_solved(ksp, blocked())
    mat.scale(2)
    assert_solved(ksp, 2 * blocked())
    assert (mat.getType(), context(ksp).num_analyses) == (before, 1)
    np.testing.assert_allclose(solve(ksp, how=mat.mult), 2 * blocked() @ right_side(72), atol=1e-13)


def test_nest():
    A, coupling = to_mat(poisson(6, 6)), to_mat(0.1 * sp.eye(36))
    nest = PETSc.Mat().createNest([[A, coupling], [coupling, A]])
    nest.assemble()
    ksp = make_ksp(nest)
    x = solve(ksp)
    np.testing.assert_allclose(solve(ksp, x, how=nest.mult), right_side(72), atol=1e-12)
    assert nest.getType() == "nest"


def test_is():
    mat, A = unassembled_chain()
    assert_solved(make_ksp(mat), A)
    assert mat.getType() == "is"


class Doubling:
    def mult(self, mat, x, y):
        y.array[:] = 2 * x.array_r


@pytest.mark.parametrize("nested", [False, True])
def test_a_matrix_free_operator_is_refused(nested):
    mat = PETSc.Mat().createPython(12, Doubling())
    mat.setUp()
    mat = PETSc.Mat().createNest([[mat]]) if nested else mat
    with pytest.raises((PETSc.Error, cholsolve.InputError)) as caught:
        make_ksp(mat).setUp()
    assert "'python' is matrix-free" in str(root_cause(caught.value))


def test_sequential_values_are_read_in_place():
    mat = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [3.0]), comm=PETSc.COMM_SELF)
    with local_rows(mat) as (_, first), local_rows(mat) as (_, second):
        assert np.shares_memory(first, second)


def test_the_slow_route_serves_where_ctypes_finds_nothing(monkeypatch):
    monkeypatch.setattr(capi, "is_available", lambda: False)
    assert_solved(make_ksp(to_mat(model())), model())


@pytest.mark.parametrize("owner", [0, -1])
def test_ranks_without_rows(owner):
    assert_solved(make_ksp(to_mat(model(), rows=72 * (WORLD.rank == owner % WORLD.size))), model())


def test_an_empty_matrix():
    ksp = make_ksp(to_mat(sp.csr_array((0, 0))))
    assert solve(ksp).shape == (0,)
    assert ksp.getConvergedReason() > 0


@pytest.mark.parametrize("keep_pattern", [False, True])
@pytest.mark.parametrize(("A", "fixed"), [(model(), [0, 1, 30, 71]), (model(4), [0, 1, 2])])
@pytest.mark.parametrize("diagonal", [7, 1e30])
def test_rows_zeroed_without_their_columns_are_solved_exactly(A, fixed, keep_pattern, diagonal):
    mat, expected = to_mat(A), A.toarray()
    expected[fixed] = diagonal * np.eye(len(expected))[fixed]
    mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, keep_pattern)
    mat.zeroRows(fixed if WORLD.rank == 0 else [], diagonal)
    ksp, b = make_ksp(mat), right_side(len(expected))
    for scale in (1, 2):
        assert_solved(ksp, scale * expected)
        np.testing.assert_allclose(solve(ksp, scale * expected @ b), b, atol=1e-12)
        assert backward_error(scale * expected.T, solve(ksp, how=ksp.solveTranspose), b) < 1e-14
        half = solve(ksp, how=ksp.getPC().applySymmetricLeft)
        assert backward_error(scale * expected, solve(ksp, half, how=ksp.getPC().applySymmetricRight), b) < 1e-14
        np.testing.assert_allclose(solve(ksp, how=mat.mult), scale * expected @ b, rtol=1e-14, atol=1e-13)
        mat.scale(2)


def test_the_zeroed_rows_may_change_from_step_to_step():
    mat = to_mat(model())
    mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    ksp = make_ksp(mat)
    for fixed in ([3, 4], [3, 4, 50], [50], [], [9]):
        expected = model().toarray()
        expected[fixed] = np.eye(72)[fixed]
        assign(mat, model())
        mat.zeroRows(fixed if WORLD.rank == 0 else [])
        assert_solved(ksp, expected)
    assert context(ksp).num_analyses == 1


def assert_least_norm_solution(A, space):
    mat = to_mat(A)
    mat.setNullSpace(space(mat))
    b = A @ right_side(A.shape[0])
    ksp = make_ksp(mat)
    np.testing.assert_allclose(solve(ksp, b), np.linalg.pinv(A.toarray(), 1e-10) @ b, atol=1e-9)
    assert ksp.getConvergedReason() > 0


def test_pure_neumann():
    assert_least_norm_solution(neumann(9, 8), lambda _: PETSc.NullSpace().create(constant=True))


def test_a_free_truss_with_its_six_rigid_motions():
    points = np.random.default_rng(0).random((12, 3))
    bars = np.zeros((66, 12, 3))
    for bar, (i, j) in enumerate(zip(*np.triu_indices(12, 1), strict=True)):
        bars[bar, i], bars[bar, j] = points[i] - points[j], points[j] - points[i]
    motions = [np.tile(axis, 12) for axis in np.eye(3)] + [np.cross(axis, points).ravel() for axis in np.eye(3)]
    basis = np.linalg.qr(np.transpose(motions))[0]
    A = sp.csr_array(bars.reshape(66, 36).T @ bars.reshape(66, 36))
    assert_least_norm_solution(A, lambda mat: PETSc.NullSpace().create(vectors=[to_vec(mat, v) for v in basis.T]))


def test_an_attached_space_that_is_not_null_does_not_spoil_the_factor():
    mat = to_mat(A := hermitian_like(random_spd(30, 0.2), PETSc.ScalarType))
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    ksp = make_ksp(mat)
    ksp.setUp()
    assert backward_error(A, solve(ksp, how=ksp.getPC().apply), right_side(30)) < 1e-14


def test_a_null_space_of_two_materials():
    A = chain(np.random.default_rng(0).uniform(1, 2, 49) * np.where(np.arange(49) // 10 == 2, 1e6, 1))
    (mat := to_mat(A)).setNullSpace(PETSc.NullSpace().create(constant=True))
    x = np.linspace(-1, 1, 50)
    np.testing.assert_allclose(solve(make_ksp(mat), A @ x), x, atol=1e-7)


def test_a_penalty_does_not_make_an_attached_vector_null():
    mat = to_mat(A := sp.block_diag([[[1e30]], poisson(9, 8)]))
    x = np.append(0, np.ones(72))
    mat.setNullSpace(PETSc.NullSpace().create(vectors=[to_vec(mat, x / 72**0.5)]))
    (ksp := make_ksp(mat)).setUp()
    np.testing.assert_allclose(solve(ksp, A @ x, how=ksp.getPC().apply), x, atol=1e-12)


def test_the_option_that_overrides_conversions_is_set_aside():
    mat = to_mat(blocked(), block=2).convert("baij", PETSc.Mat())
    assert_solved(make_ksp(mat, {"matconvert_type": "baij"}), blocked())
    assert PETSc.Options()["matconvert_type"] == "baij"


def test_a_nest_with_a_transposed_block():
    A, coupling = to_mat(poisson(6, 6)), to_mat(0.1 * sp.eye(36, k=1))
    nest = PETSc.Mat().createNest([[A, coupling], [PETSc.Mat().createTranspose(coupling), A]])
    ksp = make_ksp(nest)
    np.testing.assert_allclose(solve(ksp, solve(ksp), how=nest.mult), right_side(72), atol=1e-12)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc was built without hypre")
def test_hypre():
    assert_solved(make_ksp(to_mat(model()).convert("hypre", PETSc.Mat())), model())


@pytest.mark.parametrize("fixed", [[], [0, 40]])
def test_a_nearly_symmetric_matrix_is_solved_exactly(fixed):
    A = (model() + 1e-6 * sp.triu(model(), 1)).toarray()
    A[fixed] = np.eye(72)[fixed]
    ksp = make_ksp(to_mat(A))
    assert_solved(ksp, A)
    assert backward_error(A.T, solve(ksp, how=ksp.solveTranspose), right_side(72)) < 1e-14


def test_a_slight_convection_that_plain_refinement_cannot_follow():
    A = poisson(300) + 0.02 * (sp.eye(300, k=1) - sp.eye(300, k=-1))
    assert_solved(make_ksp(to_mat(A), {"pc_cholsolve_definite": False}), A)


def test_a_nearly_symmetric_matrix_whose_symmetric_part_is_not_definite():
    A = np.array([[1, -1 + 1e-9], [-1 - 1e-4, 1 + 1e-4 + 1e-9]])
    assert_failed(ksp := make_ksp(to_mat(A)))
    assert isinstance(context(ksp).failure, cholsolve.NotPositiveDefiniteError)


@pytest.mark.parametrize("has_dirichlet_rows", [False, True])
def test_snes_with_a_differenced_jacobian(has_dirichlet_rows):
    K, is_fixed = poisson(9, 8), (np.arange(72) < 9) & has_dirichlet_rows
    mat = to_mat(K)

    def equations(u):
        return np.where(is_fixed, u - 1, K @ u + u**3 - 0.3)

    def residual(snes, u, f):
        f.array[:] = equations(to_array(u))[slice(*f.getOwnershipRange())]

    set_options(DIRECT | {"snes_fd_color": True, "snes_rtol": 1e-12})
    snes, u = PETSc.SNES().create(), to_vec(mat, np.linspace(0.5, 1.5, 72))
    snes.setFunction(residual, u.duplicate())
    snes.setJacobian(None, mat)
    snes.setFromOptions()
    snes.solve(None, u)
    assert snes.getConvergedReason() > 0
    assert abs(equations(to_array(u))).max() < 1e-8
