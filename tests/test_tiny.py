"""`solve` factors a tiny matrix without analysing it, and must still say all that it otherwise would."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import in_units, with_diagonal
from support import neumann, poisson, random_spd, vectors, with_entry

import cholsolve
from cholsolve.forms.tiny import LARGEST, solve_tiny

GRID = poisson(6, 5)


def short(A):
    A.indptr, A.indices = A.indptr.astype(np.int32), A.indices.astype(np.int32)
    return A


@given(st.integers(1, LARGEST), st.sampled_from([0.01, 0.5]), st.sampled_from(["csr", "csc"]))
def test_it_agrees_with_dense_algebra(n, density, layout):
    A, units = random_spd(n, density, n), 10.0 ** np.random.default_rng(n).uniform(-15, 15, n)
    x = solve_tiny(short(in_units(A, units).asformat(layout)), units * vectors(n))
    np.testing.assert_allclose(units * x, np.linalg.solve(A.toarray(), vectors(n)), atol=1e-14)


def with_array(name, place, value):
    getattr(A := short(GRID.copy()), name)[place] = value
    return A


@pytest.mark.parametrize(
    ("A", "b", "complaint"),
    [
        (sp.tril(GRID, format="csr"), 1.0, cholsolve.NotSymmetricError),
        (with_entry(GRID, 3, 4, -1.001), 1.0, cholsolve.NotSymmetricError),
        (with_diagonal(GRID, [29], -5.0), 1.0, cholsolve.NotPositiveDefiniteError),
        (sp.csr_array(neumann(6, 5) + 1e-15 * sp.eye(30)), 1.0, cholsolve.IllConditionedWarning),
        (with_array("data", 0, np.inf), 1.0, cholsolve.InputError),
        (with_array("data", 1, np.nan), 1.0, cholsolve.InputError),
        (with_array("indices", 7, 30), 1.0, cholsolve.PatternError),
        (with_array("indptr", 7, 9999), 1.0, cholsolve.PatternError),
        (GRID, np.nan, cholsolve.InputError),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_is_not_in_order_takes_the_usual_path(A, b, complaint):
    with pytest.raises(complaint):
        cholsolve.solve(short(A), np.full(30, b))
