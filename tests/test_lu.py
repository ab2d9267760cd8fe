"""Unsymmetric matrices, and the choice of form."""

import copy
import pickle
from itertools import permutations

import hard_systems
import numpy as np
import pytest
import scipy.sparse as sp
from hard_systems import diagonal, error_of, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from models import saddle_point, windy, with_dirichlet_rows
from scipy.sparse.linalg import spsolve
from support import assert_solves, backward_error, hermitian_like, neumann, poisson, public_data, vectors

import cholsolve
from cholsolve import IllConditionedWarning, InputError

GRID, SADDLE = poisson(12, 12), saddle_point(poisson(12, 12), 40)
WINDY, SHUFFLED = windy(GRID), sp.csr_array(windy(GRID)[np.random.default_rng(0).permutation(144)])
SIGNS = diagonal(np.where(np.arange(184) < 144, 1, -1))
VOLUMES = diagonal(10 ** np.random.default_rng(0).uniform(-6, 6, 144))


def assert_factors(factor, A, tolerance=1e-11):
    L, U, A = factor.L, factor.U, sp.csr_array(A)
    assert sp.triu(L, 1).count_nonzero() == sp.tril(U, -1).count_nonzero() == 0
    assert abs((L @ U - A[factor.row_perm][:, factor.perm]).toarray()).max(initial=0) <= tolerance * abs(A).max()


def drawn(kind, n, density, seed, is_complex):
    rng = np.random.default_rng(seed)

    def sparse(*shape):
        dense = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
        return dense * (rng.random(shape) < density)

    A = sparse(n, n)
    if kind == "symmetric pattern":
        A = np.where(A != 0, A, 0.7 * A.T)
        np.fill_diagonal(A, 0)
    elif kind == "shuffled":
        A = (A + np.diag(rng.uniform(1, 2, n)))[rng.permutation(n)]
    elif kind == "triangular":
        A = np.tril(A) + 4 * np.eye(n)
    elif kind == "known rank":
        A = sparse(n, rank := rng.integers(n + 1)) @ sparse(rank, n)
    return A


@settings(max_examples=300)
@given(
    st.sampled_from(["any", "symmetric pattern", "shuffled", "triangular", "known rank"]),
    st.integers(1, 90),
    st.sampled_from([0.03, 0.1, 0.6]),
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([{}, {"ordering": "natural"}, {"merge": 0}, {"last": [0]}]),
)
def test_against_dense_algebra(kind, n, density, seed, is_complex, options):
    A = drawn(kind, n, density, seed, is_complex)
    factor, sizes = cholsolve.lu(A, **options), np.linalg.svd(A, compute_uv=False)
    assert_factors(factor, A, 1e-10)
    if ((sizes > 1e-14 * sizes[0]) & (sizes < 1e-7 * sizes[0])).any():
        return  # the rank is a matter of opinion
    for trans, matrix in (("N", A), ("T", A.T), ("H", A.conj().T)):
        b = matrix @ vectors(n, 3, dtype=A.dtype)
        assert abs(matrix @ factor.solve(b, trans=trans) - b).max() <= 1e-9 * abs(b).max()
    nullity, basis = int((sizes <= 1e-14 * sizes[0]).sum()), factor.null_space()
    assert basis.shape == (n, nullity) and abs(A @ basis).max(initial=0) <= 1e-9 * sizes[0]
    np.testing.assert_allclose(factor.slogdet(), (0, -np.inf) if nullity else np.linalg.slogdet(A), atol=1e-7)
    if not nullity:
        selected, inverse = factor.selected_inverse().tocoo(), np.linalg.inv(A)
        np.testing.assert_allclose(selected.data, inverse[selected.row, selected.col], atol=1e-8 * abs(inverse).max())
        assert selected.multiply(A.T).sum() == pytest.approx(n)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("form", ["lu", "auto"])
@pytest.mark.parametrize("family", hard_systems.UNSYMMETRIC)
def test_hard_runs(family, form, seed):
    stepper = cholsolve.Stepper(form=form)
    for system in family(np.random.default_rng(seed)):
        A, b, (truth, allowed) = sp.csr_array(system.A), system.b, reference(system)
        for x in (cholsolve.solve(A, b, form=form), stepper.solve(A, b), stepper.factor.solve(b, refine=10)):
            assert error_of(x, truth, system) <= allowed < np.inf


@pytest.mark.parametrize("name", ["arc130", "pores_1"])
def test_public_matrices(name):
    A = cholsolve.read_matrix(next(public_data().rglob(f"{name}.*")))
    assert_solves(cholsolve.lu(A), A, 1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("A", [windy(SADDLE), SHUFFLED], ids=["saddle", "shuffled"])
def test_dtypes_layouts_and_steps(A, layout, dtype):
    A = sp.csr_array(A * (1 + 0.5j if np.dtype(dtype).kind == "c" else 1), dtype=dtype).asformat(layout)
    factor, n, eps = cholsolve.lu(A), A.shape[0], np.finfo(dtype).eps
    assert_solves(factor, A, 1e3 * eps)
    assert_factors(factor, A, 1e4 * eps)
    shifted, b = 2 * A + diagonal(shift := np.arange(n) / 64), vectors(n, 19, dtype=complex)
    factor.refactor(2 * A.data, shift=shift, incremental=True)
    assert backward_error(shifted, factor.solve(b, refine=10, out=b.copy()), b) < 1e-15
    assert backward_error(shifted.T, factor.solve(b, refine=10, trans="T"), b) < 1e-15
    assert 1 / 3 < factor.condest() / np.linalg.cond(shifted.toarray(), 1).real < 1.5
    np.testing.assert_allclose(factor.pivots()[factor.perm], factor.U.diagonal(), rtol=100 * eps)


def test_threads_give_the_same_bits():
    A = windy(saddle_point(poisson(24, 24, 24) - 0.7 * sp.eye(24**3), 2000))
    analysis, b = cholsolve.analyze(A, form="lu"), vectors(A.shape[0], 3)
    assert analysis._structure.schedules.usual.task_graph.tasks["slabs"].max() > 1
    factors = [analysis.factor(A, threads=threads).refactor(A, shift=-0.3) for threads in (1, 2, 5)]
    assert backward_error(A - 0.3 * sp.eye(A.shape[0]), x := factors[0].solve(b), b) < 1e-12
    assert all(np.array_equal(factor.solve(b), x) for factor in factors[1:])


def test_rows_are_permuted_only_where_they_must_be():
    assert cholsolve.lu(SHUFFLED).L.nnz < 2 * cholsolve.lu(WINDY).L.nnz
    assert cholsolve.analyze(windy(SADDLE, 0.5), form="lu")._structure.row_order is None
    assert_solves(cholsolve.analyze(SHUFFLED + 99 * sp.eye(144), form="lu").factor(SHUFFLED), SHUFFLED, 1e-12)


@pytest.mark.parametrize("form", ["lu", "auto"])
def test_a_singular_system_is_solved_if_it_has_a_solution(form):
    factor = cholsolve.cholesky(A := sp.csr_array(VOLUMES @ neumann(12, 12)), form=form)
    assert abs((A @ factor.solve(b := A @ vectors(144)) - b) / A.diagonal()).max() < 1e-12
    np.testing.assert_allclose(abs(factor.null_space()), 1 / 12)
    with pytest.warns(IllConditionedWarning, match="not in its range"):
        factor.solve(A.diagonal())


@pytest.mark.parametrize("form", ["lu", "auto"])
@pytest.mark.parametrize("A", [WINDY, windy(SADDLE), SIGNS @ SADDLE, SHUFFLED + sp.eye(144) / 1e3])
def test_a_schur_complement(A, form):
    dense, last = A.toarray(), [140, 3, 77]
    rest = np.setdiff1d(np.arange(len(dense)), last)
    expected = dense[np.ix_(last, last)] - dense[np.ix_(last, rest)] @ np.linalg.solve(
        dense[np.ix_(rest, rest)], dense[np.ix_(rest, last)]
    )
    np.testing.assert_allclose(cholsolve.lu(A, last=last, form=form).schur(), expected, atol=1e-9 * abs(expected).max())


MATRICES = {
    "definite": (GRID, "cholesky"),
    "hermitian": (hermitian_like(GRID, complex), "cholesky"),
    "waves": (GRID - 2.1 * sp.eye(144), "ldl"),
    "damped": (GRID - (1 + 0.1j) * sp.eye(144), "ldl"),
    "signs": (SIGNS @ SADDLE, "ldl"),
    "volumes": (VOLUMES @ GRID, "cholesky"),
    "Dirichlet rows": (with_dirichlet_rows(GRID, [0, 9, 77], 1), "cholesky"),
    "both": (-VOLUMES @ with_dirichlet_rows(GRID, [0, 9, 77], 1e30), "cholesky"),
    "wind": (WINDY, "lu"),
    "a breath of wind": (windy(GRID, 1e-10), "lu"),
    "shuffled": (SHUFFLED, "lu"),
}


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("name", MATRICES)
def test_auto_takes_the_cheapest_form_that_is_right(name, layout):
    (A, form), rows = MATRICES[name], abs(sp.csr_array(MATRICES[name][0])).max(axis=1).toarray().ravel()
    factor, x = cholsolve.analyze(A := A.asformat(layout), form="auto").factor(A), vectors(A.shape[0])
    assert factor.form == form
    np.testing.assert_allclose(factor.solve(A @ x), x, atol=1e-10)
    for trans, matrix in (("T", A.T), ("H", A.conj().T)):
        np.testing.assert_allclose(factor.solve(matrix @ (x / rows), trans=trans) * rows, x, atol=1e-9)
    np.testing.assert_allclose(factor.slogdet(), np.linalg.slogdet(A.toarray()), rtol=1e-9, atol=1e-9)
    inverse = np.linalg.inv(A.toarray() / rows[:, None]) / rows
    np.testing.assert_allclose(factor.inverse_diagonal() * rows, inverse.diagonal() * rows, atol=1e-9)
    assert 1 / 3 < factor.condest() / (abs(A).sum(axis=0).max() * abs(inverse).sum(axis=0).max()) < 1.5
    np.testing.assert_allclose(factor.refactor(A.data, shift=0.5).solve(A @ x + 0.5 * x), x, atol=1e-9)


@pytest.mark.parametrize("how", ["file", "pickle", "copy"])
@pytest.mark.parametrize(("name", "form"), [("wind", "lu"), ("shuffled", "lu"), *((name, "auto") for name in MATRICES)])
def test_a_factor_comes_back_whole(name, form, how, tmp_path):
    A = sp.csr_array(MATRICES[name][0])
    factor, b = (
        cholsolve.analyze(A if form == "lu" else abs(A) + abs(A.T) + 1e9 * sp.eye(A.shape[0]), form=form).factor(A),
        A @ vectors(A.shape[0]),
    )
    cholsolve.save(tmp_path / "saved", factor)
    loaded = {"file": cholsolve.load(tmp_path / "saved"), "pickle": pickle.loads(pickle.dumps(factor))}
    loaded = loaded.get(how, copy.deepcopy(factor))
    assert loaded.form == factor.form
    np.testing.assert_array_equal(loaded.solve(b), factor.solve(b))
    np.testing.assert_allclose(loaded.refactor(2 * A).solve(2 * b), vectors(A.shape[0]), atol=1e-10)
    np.testing.assert_allclose(loaded.analysis.factor(3 * A).solve(3 * b), vectors(A.shape[0]), atol=1e-10)


def test_a_run_changes_its_form_with_its_values_and_orders_once(monkeypatch):
    factor, stepper = cholsolve.cholesky(GRID, form="auto"), cholsolve.Stepper(form="auto")
    stepper.solve(GRID, b := vectors(144))
    monkeypatch.setattr("cholsolve.ordering.choice.compress", None)
    for name in ("wind", "definite", "waves", "definite", "definite", "volumes", "wind", "Dirichlet rows", "definite"):
        A, form = MATRICES[name]
        assert factor.refactor(A).form == form
        np.testing.assert_allclose(stepper.solve(A, A @ b), b, atol=1e-10)
        assert stepper.factor.form == form
        with pytest.raises(InputError, match="finite"):
            factor.refactor(np.nan * GRID)
        np.testing.assert_allclose(factor.solve(A @ b), b, atol=1e-10)


@pytest.mark.parametrize("name", ["definite", "hermitian", "waves", "damped"])
def test_every_form_has_u_and_solves_with_the_transpose(name):
    A, form = MATRICES[name]
    factor, b = cholsolve.cholesky(A, form=form, hermitian=name != "damped"), vectors(144, dtype=complex)
    assert abs(factor.L @ factor.U - sp.csr_array(A)[factor.row_perm][:, factor.perm]).max() < 1e-12
    assert backward_error(A.T, factor.solve(b, trans="T"), b) < 1e-13
    assert (
        backward_error(A.conj().T, factor.solve(sp.csc_array(b[:, None]), trans="H", sparse=True).toarray()[:, 0], b)
        < 1e-13
    )


def test_what_cannot_work_says_so():
    factor, disguised = cholsolve.lu(WINDY), cholsolve.cholesky(VOLUMES @ GRID, form="auto")
    for call, said in [
        (lambda: factor.inertia, "no inertia"),
        (lambda: factor.solve_lower(np.ones(144)), "needs a Cholesky factor"),
        (lambda: factor.solve(np.ones(144), trans="C"), "trans must be"),
        (lambda: disguised.L, "form='lu'"),
        (lambda: disguised.solve_upper(np.ones(144)), "form='lu'"),
        (lambda: cholsolve.lu(WINDY, method="mf"), "definite"),
        (lambda: cholsolve.solve(WINDY, np.ones(144), form="qr"), "form must be one of"),
        (lambda: cholsolve.ldl(GRID, form="cholesky"), "definite=False"),
        (lambda: cholsolve.cholesky(WINDY), "form='auto'"),
        (lambda: cholsolve.ldl(VOLUMES @ GRID), "form='auto'"),
    ]:
        with pytest.raises(InputError, match=said):
            call()


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_auto_keeps_a_tiny_one_way_coupling(layout):
    K, zero, charges = poisson(12, 12), np.zeros(144), np.full(144, 1e18)
    A = sp.bmat([[K, -1e-21 * sp.eye(144)], [None, K]], format=layout)
    potential = np.linalg.solve(K.toarray(), 1e-21 * np.linalg.solve(K.toarray(), charges))
    factor = cholsolve.cholesky(A, form="auto")
    for each in (factor, factor.copy(), pickle.loads(pickle.dumps(factor))):
        np.testing.assert_allclose(each.solve(np.append(zero, charges))[:144], potential, rtol=1e-10)
        np.testing.assert_allclose(each.solve(np.append(charges, zero), trans="T")[144:], potential, rtol=1e-10)
        assert each.form == "cholesky"


@pytest.mark.parametrize(("side", "peclet"), [(12, 0.7), (30, 0.9), (30, 1.5)])
def test_auto_solves_drift_in_a_closed_box(side, peclet):
    A = neumann(side, side) + peclet * sp.kron(sp.eye(side), sp.diags([-1.0, 1], [-1, 1], shape=(side, side)))
    A = sp.csr_array(A - sp.diags(A @ np.ones(side**2)))
    b = A.T @ vectors(side**2)
    assert abs(A.T @ cholsolve.solve(A.T, b, form="auto") - b).max() < 1e-11
    np.testing.assert_allclose(abs(cholsolve.cholesky(A, form="auto").null_space()), np.full((side**2, 1), 1 / side))


def test_the_transpose_of_a_matrix_with_scaled_rows_is_solved_row_by_row():
    A = sp.csr_array(sp.diags(10.0 ** np.random.default_rng(0).uniform(-6, 6, 900)) @ poisson(30, 30))
    x = cholsolve.cholesky(A, form="auto").solve(b := A.T @ vectors(900), trans="T")
    assert (abs(A.T @ x - b) / (abs(A.T) @ abs(x) + abs(b))).max() < 1e-14


@pytest.mark.parametrize("trans", ["N", "T"])
@pytest.mark.parametrize("size", [1e-310, 1e-300, 1e300])
@pytest.mark.parametrize("wind", [0.9, -0.9])
def test_row_factors_take_no_load_out_of_range(wind, size, trans):
    A = sp.csr_array(poisson(35, 35) + wind * sp.kron(sp.eye(35), sp.diags([-1.0, 1.0], [-1, 1], shape=(35, 35))))
    factor = cholsolve.cholesky(A, form="auto")
    assert factor.form == "cholesky"
    expected = spsolve(A if trans == "N" else sp.csr_array(A.T), np.ones(1225))
    np.testing.assert_allclose(factor.solve(np.full(1225, size), trans=trans) / size, expected, rtol=1e-10)


def test_shuffled_equations_cost_no_fill():
    A = windy(poisson(40, 40), 0.5)
    factor = cholsolve.lu(shuffled := A[np.random.default_rng(0).permutation(1600)])
    assert factor.analysis.nnz < 1.2 * cholsolve.lu(A).analysis.nnz
    with pytest.raises(cholsolve.PatternError, match="store its whole diagonal"):
        factor.refactor(shuffled, shift=1.0)
    assert_solves(pickle.loads(pickle.dumps(factor)), shuffled)
    assert_solves(cholsolve.lu(shuffled, shift=9.0), shuffled + 9 * sp.eye(1600))


@pytest.mark.parametrize("stiffness", [-1.0, 1e6])
def test_a_two_point_problem_with_its_boundary_conditions_last(stiffness):
    """y' = z and z' = stiffness y, by the trapezoidal rule, with y given at both ends."""
    n, slopes = 3000, np.array([[0, 1], [stiffness, 0]]) / 6000
    steps = sp.kron(sp.eye(n, n + 1, 1), np.eye(2) - slopes) - sp.kron(sp.eye(n, n + 1), np.eye(2) + slopes)
    A = sp.csr_array(sp.vstack([steps, sp.eye(2 * n + 2, format="csr")[[0, -2]]]))
    factor, b = cholsolve.lu(A), np.eye(1, 2 * n + 2, 2 * n)[0]
    np.testing.assert_allclose(factor.solve(b), spsolve(A, b), rtol=1e-8, atol=1e-10)
    assert factor.L.nnz < 3 * A.nnz


def test_a_weak_diagonal_is_left_to_refinement_where_delays_would_crowd():
    rng, slope = np.random.default_rng(0), sp.diags([-1.0, 1], [-1, 1], shape=(50, 50))
    factor = cholsolve.lu(diffusion := poisson(50, 50))
    size, b = factor.L.nnz, vectors(2500)
    for speed in (30, 300, 300):
        winds = (sp.diags(rng.normal(size=2500)) @ sp.kron(*pair) for pair in permutations([sp.eye(50), slope]))
        x = spsolve(A := sp.csr_array(diffusion + speed * sum(winds)), b)
        np.testing.assert_allclose(factor.refactor(A).solve(b), x, atol=1e-9 * abs(x).max())
        assert factor.L.nnz < 1.3 * size
