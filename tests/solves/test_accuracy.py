"""Refinement reaches every row, whatever the units and penalties, and says so if it cannot."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import chain, elastic_body, in_units, scaled_dense_solve, with_diagonal, with_dirichlet_rows
from support import hermitian_like, poisson, vectors

import cholsolve


@pytest.mark.parametrize("sides", [(40, 40), (60,)])
@pytest.mark.parametrize(("unit", "penalty"), [(1e-12, 1e30), (1e-25, 1e36), (1e12, 1e30)])
@pytest.mark.parametrize(("refine", "tolerance"), [(0, 1e-3), (10, 1e-12)])
def test_single_precision_beside_penalties(sides, unit, penalty, refine, tolerance):
    A = with_diagonal(unit * poisson(*sides), fixed := np.arange(sides[0] // 8), penalty)
    b = 1e-4 * unit + penalty * np.isin(np.arange(A.shape[0]), fixed)
    x = cholsolve.solve(A, b, dtype=np.float32, refine=refine)
    np.testing.assert_allclose(x, cholsolve.solve(A, b), rtol=tolerance)


def test_loads_further_apart_than_single_precision_spans():
    A, sizes = sp.block_diag([poisson(8, 8)] * 3), np.repeat([1e100, 1, 1e-100], 64)
    np.testing.assert_allclose(cholsolve.solve(A, A @ sizes, dtype=np.float32), sizes, rtol=1e-4)


def test_a_real_right_hand_side_for_a_complex_factor_in_single_precision():
    A = hermitian_like(poisson(8, 8), complex)
    np.testing.assert_allclose(A @ cholsolve.solve(A, np.ones(64), dtype=np.complex64), 1, rtol=1e-4)


@pytest.mark.parametrize("other", [1e30 * sp.eye(3), 1e20 * poisson(3)])
def test_a_large_part_hides_no_shortfall(other):
    factor = cholsolve.cholesky(sp.block_diag([poisson(600), other]), dtype=np.float32)
    with pytest.warns(cholsolve.IllConditionedWarning, match="refinement stopped"):
        factor.solve(np.append(vectors(600), [1e30] * 3), refine=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("A", [poisson(60, 60), poisson(60, 60) + 1e3 * sp.eye(3600), poisson(3600) + sp.eye(3600)])
def test_a_solution_that_vanishes_in_most_rows_is_no_shortfall(A, dtype):
    factor, point = cholsolve.cholesky(A, dtype=dtype), np.eye(1, 3600, 70)[0]
    for b in (point, A @ point, np.exp(-np.arange(3600.0)), 0 * point):
        np.testing.assert_allclose(A @ factor.solve(b, refine=4), b, atol=1e-14 * b.max())


def structure(kind, contrast, rng):
    """A free body, and enough unknowns to hold it."""
    if kind == "springs":
        return chain(rng.uniform(1, 2, 40) * np.where(np.arange(40) // 10 == 2, contrast, 1)), np.array([0])
    return elastic_body(*{"plate": (5, 2), "solid": (3, 3)}[kind], contrast, rng.uniform(1, 2))


@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["springs", "plate", "solid"]),
    st.sampled_from(["removed", "penalty", "rows only", "missing"]),
    st.sampled_from([np.float32, np.float64]),
)
def test_any_model_is_solved_or_reported(seed, kind, supports, dtype):
    rng = np.random.default_rng(seed)
    unit, contrast = 10 ** rng.uniform(-15, 15), 10 ** rng.uniform(0, 8)
    K, fixed = structure(kind, contrast, rng)
    units = 10 ** (rng.uniform(-2, 2, K.shape[0]) * rng.integers(2))
    K, load = unit * in_units(K, units), unit * units * rng.standard_normal(K.shape[0])
    penalty, is_fixed = 10 ** rng.uniform(np.log10(unit) + 8, 36), np.isin(np.arange(len(load)), fixed)
    A, b = {
        "removed": (K[~is_fixed][:, ~is_fixed], load[~is_fixed]),
        "penalty": (with_diagonal(K, fixed, penalty), load + penalty * is_fixed / units),
        "rows only": (with_dirichlet_rows(K, fixed, rng.choice([1, penalty])), load),
        "missing": (with_diagonal(K, fixed[1:2], penalty), load),
    }[supports]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            x, complaint = cholsolve.solve(A, b, dtype=dtype, refine=30 * (dtype == np.float32)), None
        except (cholsolve.CholsolveError, cholsolve.IllConditionedWarning) as caught:
            complaint = caught
    if supports in ("rows only", "missing"):
        assert isinstance(complaint, cholsolve.NotSymmetricError) == (supports == "rows only")
        assert complaint is not None
        return
    expected, condition = scaled_dense_solve(A, b)
    if complaint is None:
        weights = units if supports == "penalty" else units[~is_fixed]
        assert abs(weights * (x - expected)).max() < 1e-14 * condition * abs(weights * expected).max()
    else:
        assert dtype == np.float32 and condition > 1e5, complaint


@pytest.mark.parametrize("form", ["cholesky", "ldl", "lu"])
@pytest.mark.parametrize("side", [10, 60])
def test_a_solution_that_overflows_is_not_silent(form, side):
    A, b = poisson(side, side), np.full(side**2, 1e308)
    factor, stepper = cholsolve.cholesky(A, form=form), cholsolve.Stepper(form=form)
    for solve in (
        factor.solve,
        lambda b: factor.solve(b, trans="T"),
        lambda b: stepper.solve(A, b),
        lambda b: cholsolve.solve(A, b),
    ):
        with pytest.warns(cholsolve.IllConditionedWarning):
            solve(b)
