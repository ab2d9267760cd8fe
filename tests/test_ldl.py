"""Indefinite, singular and complex symmetric matrices."""

import copy
import csv
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import chain, elastic_body, in_units, saddle_point, with_diagonal
from support import assert_solves, backward_error, hermitian_like, neumann, poisson, public_data, vectors, with_entry

import cholsolve
from cholsolve import IllConditionedWarning, InputError

SADDLE = saddle_point(poisson(12, 12), 40)


def symmetric(n, density, rng, field):
    dense = rng.standard_normal((n, n)) + (field != "real") * 1j * rng.standard_normal((n, n))
    half = np.tril(dense.real if field == "real" else dense) * (rng.random((n, n)) < density)
    return half + (half.T if field == "symmetric" else half.conj().T)


def drawn(kind, n, density, seed, field):
    rng = np.random.default_rng(seed)
    A = symmetric(n, density, rng, field)
    if kind == "zero diagonal":
        np.fill_diagonal(A, 0)
    elif kind == "saddle point":
        A[2 * n // 3 :, 2 * n // 3 :] = 0
    elif kind == "known rank":
        half = symmetric(n, density, rng, field)[:, : rng.integers(n + 1)]
        A = half * rng.choice([-1, 1], half.shape[1]) @ (half.T if field == "symmetric" else half.conj().T)
    return A


def assert_factors(factor, A, hermitian=True, tolerance=1e-11):
    L, D, perm = factor.L, factor.D, factor.perm
    assert sp.triu(L, 1).count_nonzero() == sp.triu(D, 2).count_nonzero() == 0 and (L.diagonal() == 1).all()
    difference = (L @ D @ (L.conj().T if hermitian else L.T)).toarray() - sp.csr_array(A)[perm][:, perm].toarray()
    assert abs(difference).max() <= tolerance * abs(A).max()


@settings(max_examples=300)
@given(
    st.sampled_from(["any", "zero diagonal", "saddle point", "known rank"]),
    st.integers(1, 90),
    st.sampled_from([0.03, 0.1, 0.6]),
    st.integers(0, 10**6),
    st.sampled_from(["real", "real", "hermitian", "symmetric"]),
    st.sampled_from([{}, {"ordering": "natural"}, {"merge": 0}]),
)
def test_against_dense_algebra(kind, n, density, seed, field, options):
    A, hermitian = drawn(kind, n, density, seed, field), field != "symmetric"
    factor, sizes = cholsolve.ldl(A, hermitian=hermitian, **options), np.linalg.svd(A, compute_uv=False)
    assert_factors(factor, A, hermitian)
    b = A @ vectors(n, 3, dtype=A.dtype)
    assert abs(A @ factor.solve(b) - b).max() <= 1e-10 * abs(b).max()
    if ((sizes > 1e-14 * sizes[0]) & (sizes < 1e-7 * sizes[0])).any():
        return  # the rank is a matter of opinion
    nullity, basis = int((sizes <= 1e-14 * sizes[0]).sum()), factor.null_space()
    assert basis.shape == (n, nullity) and abs(A @ basis).max(initial=0) <= 1e-9 * sizes[0]
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(nullity), atol=1e-9)
    np.testing.assert_allclose(factor.slogdet(), (0, -np.inf) if nullity else np.linalg.slogdet(A), atol=1e-7)
    if hermitian:
        eigenvalues = np.linalg.eigvalsh(A) / (1e-14 * sizes[0] or 1)
        assert factor.inertia == ((eigenvalues > 1).sum(), (eigenvalues < -1).sum(), nullity)


def test_the_public_matrices():
    with open(public_data("indefinite-reference.tsv")) as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert len(rows) == 11
    for row in rows:
        A = cholsolve.read_matrix(public_data("indefinite", row["file"]))
        factor, b = cholsolve.ldl(A, hermitian=A.dtype.kind != "c"), A @ vectors(A.shape[0])
        assert backward_error(A, factor.solve(b), b) < 1e-12
        assert row["positive"] == "?" or factor.inertia == (int(row["positive"]), int(row["negative"]), 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sweep_of_shifts_through_the_spectrum(dtype):
    A, line = poisson(31, 30), lambda n: 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    factor, spectrum = cholsolve.ldl(A, dtype=dtype), np.add.outer(line(31), line(30))
    b, before = vectors(930), factor.analysis.perm.copy()
    for shift in [*np.linspace(-0.1, 8.1, 37) + 1e-3, 4.0, 2.0, 3.0]:
        if abs(spectrum - shift).min() > 1e3 * np.finfo(dtype).eps:
            x = factor.refactor(A.data, shift=-shift).solve(b, refine=20 * (dtype == np.float32))
            assert backward_error(A - shift * sp.eye(930), x, b) < 1e-12
            assert factor.inertia.negative == (spectrum < shift).sum()
    np.testing.assert_array_equal(factor.analysis.perm, before)


def test_values_that_the_analysis_knew_nothing_of():
    n = 300
    A = sp.csr_array(sp.bmat([[sp.eye(n), vectors(n, n)], [vectors(n, n).T, sp.eye(n)]]))
    factor = cholsolve.analyze(A + 1e3 * sp.eye(2 * n), definite=False, ordering="natural", reorder=None).factor(A)
    assert_solves(factor.refactor(A, shift=-1), A - sp.eye(2 * n), 1e-12)
    assert factor.inertia == (n, n, 0)


@pytest.mark.parametrize("decades", [0, 15])
@pytest.mark.parametrize("contrast", [1, 1e6])
def test_a_free_body_in_si_units_has_six_null_vectors(contrast, decades):
    K = elastic_body(6, 3, contrast, 2.1e11 / contrast)[0]
    units = 10 ** np.random.default_rng(0).uniform(-decades, decades, K.shape[0])
    factor = cholsolve.ldl(A := in_units(K, units))
    assert factor.inertia == (K.shape[0] - 6, 0, 6)
    motions = units[:, None] * factor.null_space()
    assert (abs(K @ motions).max(axis=0) < 1e-9 * 2.1e11 * abs(motions).max(axis=0)).all()
    b = A @ (vectors(K.shape[0]) / units)
    assert backward_error(K, units * factor.solve(b), b / units) < 1e-12
    with pytest.warns(IllConditionedWarning, match="not in its range"):
        factor.solve(units)


def test_supports_that_come_and_go():
    K, side = elastic_body(8, contrast=1e6)
    factor = cholsolve.ldl(K)
    for fixed, nullity in [(side, 0), ([0, 1], 1), ([0], 2), (side, 0), (side[:0], 3)]:
        A = with_diagonal(K, np.array(fixed), 1e30)
        assert factor.refactor(A).inertia == (K.shape[0] - nullity, 0, nullity)
        x = np.random.default_rng(0).random(K.shape[0])
        assert abs((A @ (factor.solve(A @ x) - x)) / A.diagonal()).max() < 1e-8


def test_rows_of_zeros_and_a_slight_inconsistency():
    factor = cholsolve.ldl(A := sp.block_diag([neumann(7, 7), sp.csr_array((2, 2))]))
    assert (factor.inertia, factor.condest()) == ((48, 0, 3), np.inf)
    assert_factors(factor, A)
    for row in (0, 50):
        with pytest.warns(IllConditionedWarning):
            factor.solve(A @ vectors(51) + 1e-5 * np.eye(51)[row])


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_constraints_in_other_units_and_beside_penalties(unit):
    A = in_units(with_diagonal(SADDLE, [3, 77], 1e30), units := np.where(np.arange(184) < 144, 1, unit))
    factor, x = cholsolve.ldl(A), vectors(184) / units
    np.testing.assert_allclose(factor.solve(A @ x)[:144], x[:144], atol=1e-9)
    assert factor.inertia == (144, 40, 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
@pytest.mark.parametrize("layout", ["csr", "csc", "lower"])
def test_dtypes_layouts_and_right_hand_sides(dtype, layout):
    A = hermitian_like(SADDLE, dtype)
    factor = cholsolve.ldl(sp.tril(A), triangle=layout) if layout == "lower" else cholsolve.ldl(A.asformat(layout))
    assert_solves(factor, A, 1e3 * np.finfo(dtype).eps)
    assert_factors(factor, A, tolerance=1e4 * np.finfo(dtype).eps)
    b = vectors(184, 19, dtype=complex)
    assert backward_error(A, factor.solve(b, refine=10, out=b.copy()), b) < 1e-15
    assert factor.solve(np.ones((184, 0))).shape == (184, 0)


def test_a_complex_symmetric_matrix():
    A = sp.csr_array(SADDLE + 0.3j * poisson(184))
    with pytest.raises(cholsolve.NotSymmetricError, match="hermitian=False"):
        cholsolve.ldl(A)
    with pytest.raises(cholsolve.NotSymmetricError, match="not symmetric"):
        cholsolve.ldl(hermitian_like(SADDLE, complex), hermitian=False)
    assert_solves(cholsolve.ldl(sp.triu(A).tocsc(), hermitian=False, triangle="upper"), A, 1e-12)
    factor, b = cholsolve.analyze(A, definite=False).factor(A, hermitian=False), vectors(184, dtype=complex)
    assert backward_error(A.conj().T, factor.as_operator().H @ b, b) < 1e-12
    assert 1 / 3 < factor.condest() / np.linalg.cond(A.toarray(), 1).real < 1.5


def test_rounding_beside_a_zero_diagonal_is_no_asymmetry():
    assert cholsolve.ldl(with_entry(SADDLE, 150, 0, SADDLE[150, 0] + 1e-16)).inertia == (144, 40, 0)
    with pytest.raises(cholsolve.NotSymmetricError):
        cholsolve.ldl(with_entry(SADDLE, 150, 0, SADDLE[150, 0] + 1e-6))


def test_threads_give_the_same_bits():
    A = saddle_point(poisson(24, 24, 24) - 0.7 * sp.eye(24**3), 2000)
    analysis, b = cholsolve.analyze(A, definite=False), vectors(A.shape[0], 3)
    assert analysis._structure.schedules.usual.task_graph.tasks["slabs"].max() > 1
    factors = [analysis.factor(A, threads=threads).refactor(A, shift=-0.3) for threads in (1, 2, 5)]
    assert backward_error(A - 0.3 * sp.eye(A.shape[0]), x := factors[0].solve(b), b) < 1e-12
    assert all(np.array_equal(factor.solve(b), x) for factor in factors[1:])


@pytest.mark.parametrize("how", ["file", "pickle", "copy"])
@pytest.mark.parametrize(
    ("A", "options"),
    [(SADDLE, {}), (poisson(12, 12), {"shift": -4.0}), (1j * SADDLE, {"hermitian": False, "dtype": np.complex64})],
)
def test_a_factor_comes_back_whole(how, A, options, tmp_path):
    factor, b = cholsolve.ldl(A, **options), (A + options.get("shift", 0) * sp.eye(A.shape[0])) @ vectors(A.shape[0])
    cholsolve.save(tmp_path / "saved", factor)
    loaded = {"file": cholsolve.load(tmp_path / "saved"), "pickle": pickle.loads(pickle.dumps(factor))}
    loaded = loaded.get(how, copy.deepcopy(factor))
    np.testing.assert_array_equal(loaded.solve(b), factor.solve(b))
    np.testing.assert_array_equal(loaded.null_space(), factor.null_space())
    assert_solves(loaded.refactor(2 * A.data), 2 * A, 1e3 * np.finfo(factor.dtype).eps)
    assert_solves(loaded.analysis.factor(3 * A), 3 * A, 1e-12)


def test_incremental_steps():
    factor, A = cholsolve.ldl(SADDLE), SADDLE.copy()
    for row, value in [(3, -5), (100, 0), (7, 1e30), (3, 4)]:
        A[row, row] = value
        assert_solves(factor.refactor(A.data, incremental=True), A, 1e-12)


@pytest.mark.parametrize(
    ("A", "last"),
    [
        (neumann(9, 9), [80, 0, 40]),
        (SADDLE, np.arange(144, 184)),
        (SADDLE, [5, 150, 9]),
        (sp.csr_array([[1e-4, 1, 0], [1, 2, 1], [0, 1, 0]]), [1, 2]),
    ],
)
def test_a_schur_complement_needs_only_a_regular_interior(A, last):
    dense, rest = A.toarray(), np.setdiff1d(np.arange(A.shape[0]), last)
    coupling = dense[np.ix_(rest, last)]
    expected = dense[np.ix_(last, last)] - coupling.T @ np.linalg.solve(dense[np.ix_(rest, rest)], coupling)
    factor = cholsolve.ldl(A, last=last)
    assert factor.analysis.perm[-len(last) :].tolist() == list(last)
    np.testing.assert_allclose(factor.schur(), expected, atol=1e-11 * abs(expected).max())


def test_what_cannot_work_says_so():
    factor = cholsolve.ldl(-chain(np.ones(4)) - sp.eye(5))
    for call in (lambda: factor.solve_lower([1] * 5), lambda: factor.solve_upper([1] * 5)):
        with pytest.raises(InputError, match="needs a Cholesky factor"):
            call()
    with pytest.raises(InputError, match="slogdet"):
        factor.logdet()
    with pytest.raises(cholsolve.CholsolveError, match="no Schur complement"):
        cholsolve.ldl([[0, 1], [1, 0]], last=[1]).schur()
    for options in ({"method": "mf"}, {"kernels": "blas"}, {"definite": True, "hermitian": False}, {"definite": "no"}):
        with pytest.raises(InputError, match="definite"):
            cholsolve.ldl(SADDLE, **options)
    for A in (SADDLE, -poisson(3)):
        with pytest.raises(cholsolve.NotPositiveDefiniteError, match="definite=False"):
            cholsolve.cholesky(A)


def test_a_definite_factor_answers_the_same_questions():
    factor = cholsolve.cholesky(A := poisson(5, 5))
    assert (factor.inertia, factor.null_space().shape) == ((25, 0, 0), (25, 0))
    np.testing.assert_allclose(factor.slogdet(), np.linalg.slogdet(A.toarray()))
    assert abs(factor.L @ factor.D @ factor.L.T - A[factor.perm][:, factor.perm]).max() < 1e-14
    assert cholsolve.solve(sp.csr_array((0, 0)), [], definite=False).shape == (0,)


def test_zero_diagonals_in_wild_units_cause_no_flood_of_delays():
    A = saddle_point(poisson(14, 14, 14) - 6 * sp.eye(14**3) + sp.diags(1.0 * (np.arange(14**3) < 200)), 100)
    units, plain = 10 ** np.random.default_rng(0).uniform(-8, 8, A.shape[0]), cholsolve.ldl(A)
    factor, b = cholsolve.ldl(in_units(A, units)), A @ vectors(A.shape[0])
    assert factor.inertia == plain.inertia and factor.L.nnz < 1.5 * plain.L.nnz
    assert backward_error(A, units * factor.solve(units * b), b) < 1e-11
