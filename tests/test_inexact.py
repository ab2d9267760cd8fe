"""Factors in single precision or compressed, whose solves iterate: asked for, and unasked."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import (
    SHAPES,
    elastic_body,
    in_units,
    springs,
    windy,
    with_diagonal,
    with_dirichlet_rows,
)
from scipy.sparse.linalg import splu
from support import backward_error, hermitian_like, neumann, poisson, random_spd, vectors

import cholsolve
from cholsolve import IllConditionedWarning, InputError, NotPositiveDefiniteError, Stepper
from cholsolve.engine import inexact, storage
from cholsolve.forms import plans
from cholsolve.structure.record import Structure
from cholsolve.symbolic import row_blocks

CUBE = poisson(26, 26, 26)


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr(row_blocks, "NARROWEST", 8)
    monkeypatch.setattr(row_blocks, "LOWEST", 24)


@pytest.fixture
def priced_as_large(monkeypatch, small_panels):
    """Factorizations are priced as they are for a large problem, where iterations are cheap beside them."""
    real = Structure.refactor_time
    monkeypatch.setattr(Structure, "refactor_time", lambda structure: 60 * real(structure))
    monkeypatch.setattr("cholsolve.forms.costs.SHRINKS_FROM", 10.0)
    monkeypatch.setattr(plans, "LEAST_FLOPS", 0)
    monkeypatch.setattr(plans, "LARGE", 0)


def stage_of(factor):
    return factor._form.definite_factor


def kind_of(stepper):
    return stepper.last_step.reason.partition(", and the factor is ")[2] or "exact"


def rowwise_error(A, x, b):
    return (abs(A @ x - b) / (abs(A) @ abs(x) + abs(b))).max()


def precise_solution(A, b):
    scale, x = A.diagonal() ** -0.5, np.zeros(len(b), np.longdouble)
    factor = splu(sp.csc_array(in_units(A, scale)))
    for _ in range(4):
        x += scale * factor.solve(scale * (b - A.astype(np.longdouble) @ x).astype(float))
    return x


def slender(contrast, cells=(150, 6, 6)):
    edges = sp.triu(poisson(*cells), 1)
    A = springs(edges.row, edges.col, contrast ** np.random.default_rng(0).random(edges.nnz))
    return with_diagonal(A, [0], 1.0)


def test_a_compressed_factor_is_smaller_and_as_accurate():
    b, exact, sizes, iterations = vectors(CUBE.shape[0]), cholsolve.cholesky(CUBE), [], []
    for tolerance in (1e-2, 1e-4, 1e-8):
        factor = exact.analysis.factor(CUBE, compress=tolerance)
        np.testing.assert_allclose(factor.solve(b), exact.solve(b), rtol=0, atol=1e-13)
        assert factor.dtype == np.float64 and stage_of(factor).description == "compressed"
        sizes.append(stage_of(factor).engine.store.size)
        iterations.append(stage_of(factor).iterations)
    assert sizes == sorted(sizes) and sizes[1] < 0.9 * exact._form.engine.store.storage.size
    assert iterations[0] > iterations[1] > iterations[2] and iterations[1] <= 8


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("tolerance", "is_single"), [(1e-2, True), (3e-4, False)])
def test_the_blocks_keep_to_their_tolerance(small_panels, dtype, tolerance, is_single):
    A = hermitian_like(sp.csr_array(poisson(13, 13, 13) + sp.eye(13**3)), dtype)
    stage, b = (
        stage_of(cholsolve.cholesky(A, compress=tolerance, dtype=None if is_single else dtype)),
        vectors(13**3, 11, dtype=dtype),
    )
    ranks = stage.engine.store.low_rank.blocks["rank"]
    assert (ranks > 0).any() and (ranks < 0).any()
    for columns in (b[:, :1], b):
        assert tolerance / 100 < abs(A @ stage.inverse(columns) - columns).max() / abs(columns).max() < 10 * tolerance


@settings(max_examples=25)
@given(st.sampled_from(list(SHAPES)), st.sampled_from([0.3, 1e-3, 1e-7]), st.integers(1, 30), st.integers(1, 40))
def test_any_shape_agrees_with_dense_algebra(shape, tolerance, narrowest, columns):
    A = in_units(A := SHAPES[shape](), 10.0 ** np.random.default_rng(columns).uniform(-40, 40, A.shape[0]))
    b = A.diagonal()[:, None] ** 0.5 * vectors(A.shape[0], columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_blocks, "NARROWEST", narrowest)
        patch.setattr(row_blocks, "LOWEST", narrowest)
        x = cholsolve.solve(A, b, compress=tolerance)
    scale = A.diagonal()[:, None] ** 0.5
    expected = np.linalg.solve(A.toarray() / scale / scale.T, b / scale)
    assert abs(x * scale - expected).max() < 1e-10 * abs(expected).max()


def test_threads_give_the_same_bits(small_panels):
    analysis, b = cholsolve.analyze(CUBE), vectors(CUBE.shape[0])
    first, *others = (analysis.factor(CUBE, compress=1e-3, threads=threads).solve(b) for threads in (1, 2, 5))
    assert all(np.array_equal(first, other) for other in others)


def test_all_that_a_compressed_factor_does(small_panels, tmp_path):
    A, b = poisson(12, 12, 12), vectors(12**3)
    exact, values, done = cholsolve.cholesky(A, shift=0.5), A.data.copy(), []
    factor = cholsolve.cholesky(2 * A, compress=1e-3).refactor(values, shift=0.5, progress=done.append)
    values[:] = np.nan
    cholsolve.save(tmp_path / "factor", factor)
    x = exact.solve(b)
    for each in (factor, factor.copy(), pickle.loads(pickle.dumps(factor)), cholsolve.load(tmp_path / "factor")):
        np.testing.assert_allclose(each.solve(b), x, atol=1e-14)
        assert stage_of(each).engine.dtype == np.float32 and each.dtype == np.float64
    np.testing.assert_allclose(factor.solve(1j * b, trans="T"), 1j * x, atol=1e-14)
    np.testing.assert_allclose(factor.solve(1e-200 * b), 1e-200 * x, atol=1e-214)
    np.testing.assert_allclose(factor.solve(sp.eye(len(b), 2)), exact.solve(np.eye(len(b), 2)), atol=1e-15)
    assert factor.solve(out := b.copy(), out=out) is out and np.allclose(out, x)
    assert not factor.solve(np.column_stack([b, 0 * b]))[:, 1].any() and factor.solve(b[:, None][:, :0]).shape == (
        len(b),
        0,
    )
    assert factor.inertia == (len(b), 0, 0) and factor.form == "cholesky" and done[-1] == 1
    assert factor.condest() == pytest.approx(exact.condest())


@pytest.mark.parametrize(
    "use", ["L", "U", "logdet()", "pivots()", "selected_inverse()", "inverse_diagonal()", "solve_lower(b)", "schur()"]
)
@pytest.mark.parametrize("form", ["cholesky", "auto"])
def test_what_needs_an_exact_factor_says_so(use, form):
    factor = cholsolve.cholesky(poisson(5, 5), compress=1e-4, last=[0], form=form)
    with pytest.raises(InputError, match=r"needs an exact factor.*compress=False"):
        eval(f"factor.{use}", {"factor": factor, "b": np.ones(25)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compress": 0}, "between 0 and 1"),
        ({"compress": "yes"}, "between 0 and 1"),
        ({"compress": np.nan}, "between 0 and 1"),
        ({"compress": 1e-4, "form": "lu"}, "only a Cholesky factor"),
        ({"compress": 1e-4, "method": "mf"}, "needs an exact factor"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        cholsolve.cholesky(poisson(5, 5), **options)


def test_auto_compresses_the_steps_that_are_definite(small_panels):
    A = poisson(10, 10, 10)
    factor, b = cholsolve.cholesky(A, form="auto", compress=1e-3), vectors(1000)
    for matrix, form in [(windy(A), "lu"), (with_dirichlet_rows(A, [3, 4]), "cholesky"), (A - sp.eye(1000), "ldl")]:
        assert backward_error(matrix, factor.refactor(matrix).solve(b), b) < 1e-14
        assert factor.form == form and (form != "cholesky" or stage_of(factor).description == "compressed")


def verdict(solve, A, b):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return solve(A, b)
        except (NotPositiveDefiniteError, IllConditionedWarning) as error:
            return type(error), str(error)


def faulty_matrices():
    free, lowest = neumann(12, 11, 10), sum(2 - 2 * np.cos(np.pi / (side + 1)) for side in (12, 11, 10))
    held, one = poisson(12, 11, 10), sp.eye(1320)
    yield from (free, free - 1e-11 * one, held - (lowest + 1e-9) * one, held - 2 * one, with_diagonal(held, [7], -6.5))
    yield sp.block_diag([held, 1e-9 * neumann(3, 3)], format="csr")
    yield elastic_body(5, 3, contrast=1e3, modulus=2e11)[0]


@pytest.mark.parametrize("options", [{}, {"compress": False}, {"compress": 1e-2}])
def test_a_singular_or_indefinite_matrix_is_reported_as_by_the_exact_factor(priced_as_large, options):
    for A in faulty_matrices():
        A, stepper = sp.csr_array(A), Stepper(**options)
        b, good = A @ vectors(A.shape[0]), with_diagonal(A, np.arange(A.shape[0]), 4 * abs(A).max())
        (exact := Stepper(dtype=np.float64)).solve(good, b)
        expected = verdict(exact, A, b)
        assert isinstance(expected, tuple)
        stepper.solve(good, b)
        assert kind_of(stepper) != "exact"
        assert verdict(stepper, A, b) == expected
        assert backward_error(good, stepper.solve(good, b), b) < 1e-15
        once = verdict(lambda A, b: cholsolve.solve(A, b, **options), A, b)
        assert once == verdict(lambda A, b: cholsolve.solve(A, b, dtype=np.float64), A, b)


def hard_matrices():
    body, wall = elastic_body(7, 3, contrast=1e6, modulus=2e11)
    cube = poisson(12, 12, 12)
    yield "penalties", with_diagonal(neumann(12, 12, 12), np.arange(144), 1e30)
    yield "two materials", with_diagonal(body, wall, 1e30)
    yield "slender", slender(1e6, (100, 4, 4))
    yield "units", in_units(cube, 10.0 ** np.random.default_rng(0).uniform(-60, 60, 12**3))
    yield "barely held", sp.csr_array(neumann(12, 12, 12) + 1e-10 * sp.eye(12**3))


def test_hard_systems_are_as_accurate_as_with_the_exact_factor(priced_as_large):
    for name, A in hard_matrices():
        scale = A.diagonal() ** 0.5
        b = np.where(A.diagonal() > 1e29, scale**2 if name == "penalties" else 0, scale) * (1 + vectors(A.shape[0]))
        b = scale * vectors(A.shape[0]) if name == "units" else b
        weights, expected, exact = (
            scale if name == "units" else 1,
            precise_solution(A, b),
            cholsolve.cholesky(A).solve(b),
        )
        for options in ({}, {"compress": False}, {"compress": 1e-3}):
            x = Stepper(**options).solve(A, b)
            is_free = (A.diagonal() < 1e29) | (b != 0)  # the others' terms all but vanish beside their penalties
            assert rowwise_error(A[is_free], x, b[is_free]) < 1e-14 and rowwise_error(A, x, b) < 1e-11, name
            assert abs(weights * (x - expected)).max() < 10 * abs(weights * (exact - expected)).max(), name


def test_a_large_problem_is_compressed_unasked():
    A, stepper = poisson(62, 62, 62), Stepper()
    b = vectors(A.shape[0])
    assert rowwise_error(A, stepper.solve(A, b), b) < 4e-15
    assert kind_of(stepper) == "compressed" and 2 <= stepper.last_step.iterations <= 8


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "compressed"),
        ({"form": "auto"}, "compressed"),
        ({"compress": False}, "in single precision"),
        ({"dtype": np.float64}, "exact"),
        ({"schedule": "serial"}, "exact"),
    ],
)
def test_options_keep_a_stepper_from_it(priced_as_large, options, kind):
    stepper, A = Stepper(**options), poisson(14, 14, 14)
    for scale in (1, 9, 9.0001, 0.1):
        b = vectors(A.shape[0])
        assert rowwise_error(scale * A, stepper.solve(scale * A, b), b) < 4e-15
        assert kind_of(stepper) == kind


def test_a_small_problem_is_left_alone():
    A, b = poisson(20, 20, 20), vectors(8000)
    assert np.array_equal(Stepper().solve(A, b), cholsolve.cholesky(A).solve(b))


@pytest.mark.parametrize("options", [{}, {"compress": 1e-3}, {"form": "auto"}])
def test_a_steppers_factor_is_exact(priced_as_large, options):
    stepper, A, b = Stepper(**options), poisson(12, 12, 12), vectors(12**3)
    stepper.solve(A, b)
    stepper.solve(1.001 * A, b)
    assert kind_of(stepper) == "compressed"
    factor = stepper.factor
    assert factor.dtype == np.float64 and factor.logdet() == cholsolve.cholesky(1.001 * A).logdet()
    stepper.solve(50 * A, b)
    assert stepper.factor is factor and copy.copy(factor).logdet() == cholsolve.cholesky(50 * A).logdet()


def test_the_factor_of_a_failed_step_refuses_to_solve(priced_as_large):
    stepper, A = Stepper(), poisson(12, 12, 12)
    with pytest.raises(NotPositiveDefiniteError):
        stepper.solve(A - sp.eye(12**3), np.ones(12**3))
    with pytest.raises(NotPositiveDefiniteError):
        stepper.factor.solve(np.ones(12**3))


def test_a_matrix_that_stays_gets_an_exact_factor(priced_as_large):
    stepper, A, kinds = Stepper(), poisson(12, 12, 12), []
    for seed in range(200):
        b = vectors(12**3, seed=seed)
        assert backward_error(A, stepper.solve(A, b), b) < 1e-15
        kinds.append(kind_of(stepper))
    assert kinds[0] == "compressed" and kinds == sorted(kinds) and kinds[-1] == "exact"
    assert stepper.counts["refactored"] == 1


def test_what_has_failed_is_not_tried_again(priced_as_large, monkeypatch):
    tries = []
    monkeypatch.setattr(inexact.InexactStore, "require_fit", lambda store: tries.append(1))
    stepper, A = Stepper(), slender(1e9)
    for scale in (1, 10, 0.1):
        stepper.solve(scale * A, np.ones(A.shape[0]))
        assert kind_of(stepper) == "exact" and ("did not pay" in stepper.last_step.reason) == (scale == 1)
    assert len(tries) == 1


def test_it_compresses_what_would_not_fit(monkeypatch):
    A = sp.csr_array(poisson(36, 36, 36) + sp.eye(36**3))
    b, room = vectors(A.shape[0]), [cholsolve.analyze(A).factor_bytes / 2]
    for module in (plans, inexact, storage):
        monkeypatch.setattr(module, "available_bytes", lambda: room[0])
        monkeypatch.setattr(module, "fits_in_memory", lambda size: size <= room[0])
    with pytest.raises(MemoryError, match="compress=True"):
        cholsolve.cholesky(A)
    assert rowwise_error(A, Stepper().solve(A, b), b) < 4e-15
    with pytest.raises(MemoryError, match="may be singular"):
        Stepper().solve(with_diagonal(A, [0], -8.0), b)
    room[0] = 12e6
    with pytest.raises(MemoryError, match=r"compressed factor needs [\d.]+ MB"):
        cholsolve.cholesky(random_spd(3000, 0.01), compress=1e-5, ordering="natural")


def test_a_stepper_iterates_on_a_compressed_factor_of_a_soft_body(priced_as_large):
    stepper, A = Stepper(compress=1e-3), slender(1e2, (100, 5, 5))
    for scale in (1, 1.001):
        stepper.solve(scale * A, np.ones(A.shape[0]))
    assert stepper.last_step.action == "iterated" and kind_of(stepper) == "compressed"


@pytest.mark.parametrize("options", [{}, {"compress": 1e-3}])
def test_a_looser_tolerance_takes_fewer_iterations(priced_as_large, options):
    A, b, loose, strict = poisson(12, 12, 12), vectors(12**3), Stepper(tolerance=1e-6, **options), Stepper(**options)
    assert rowwise_error(A, strict.solve(A, b), b) < 4e-15 < rowwise_error(A, loose.solve(A, b), b) < 1e-6
    assert loose.last_step.iterations < strict.last_step.iterations
