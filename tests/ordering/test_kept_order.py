import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import poisson, random_spd, vectors

import cholsolve


@given(st.integers(1, 150), st.sampled_from([0.01, 0.05, 0.3]), st.booleans(), st.sampled_from([float, complex]))
def test_the_factor_is_numpys_in_the_order_given(n, density, is_natural, dtype):
    A, order = random_spd(n, density, n, dtype), np.arange(n) if is_natural else np.random.default_rng(n).permutation(n)
    factor = cholsolve.cholesky(A, ordering="natural" if is_natural else order, keep_order=True)
    L, b = np.linalg.cholesky(A.toarray()[np.ix_(order, order)]), vectors(n)
    assert factor.perm.tolist() == factor.analysis.perm.tolist() == order.tolist()
    np.testing.assert_allclose(factor.L.toarray(), L, atol=1e-13)
    np.testing.assert_allclose(L @ factor.solve_lower(b), b[order], atol=1e-12)
    np.testing.assert_allclose(L.conj().T @ factor.solve_upper(b)[order], b, atol=1e-12)


def test_it_is_saved(tmp_path):
    order = np.random.default_rng(0).permutation(81)
    cholsolve.save(tmp_path / "f", factor := cholsolve.cholesky(poisson(9, 9), ordering=order, keep_order=True))
    loaded = cholsolve.load(tmp_path / "f")
    assert loaded.perm.tolist() == order.tolist()
    assert (loaded.L != factor.L).nnz == 0


@pytest.mark.parametrize("options", [{}, {"ordering": "natural", "definite": False}])
def test_it_needs_an_order_and_no_pivoting(options):
    with pytest.raises(cholsolve.InputError, match="keep_order"):
        cholsolve.analyze(poisson(4), keep_order=True, **options)
