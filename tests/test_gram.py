import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import assert_solves, vectors

import cholsolve


@given(
    st.integers(1, 30), st.integers(1, 40), st.sampled_from(["csr", "csc", "coo"]), st.sampled_from([float, complex])
)
def test_one_analysis_serves_every_product(rows, columns, layout, dtype):
    rng = np.random.default_rng(rows * columns)
    positions = rng.integers(0, rows, 50), rng.integers(0, columns, 50)  # with duplicates and empty rows
    A = sp.coo_array((vectors(50, dtype=dtype), positions), (rows, columns)).asformat(layout)
    gram = pickle.loads(pickle.dumps(cholsolve.Gram(A)))
    factor = cholsolve.cholesky(gram(A), shift=0.1)
    A.data, weights = A.data * rng.integers(0, 3, len(A.data)), rng.uniform(1e-3, 1e3, columns)
    expected = A.toarray() * weights @ A.toarray().conj().T
    for values in (A, A.data, A.toarray()):
        np.testing.assert_allclose((product := gram(values, weights)).toarray(), expected, atol=1e-10)
        assert (product != product.conj().T).nnz == 0
    assert_solves(factor.refactor(product, shift=0.1), expected + 0.1 * np.eye(rows))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([np.ones(4)], "expected 3 values"),
        ([sp.eye(3, 5, k=2)], "outside"),
        ([sp.eye(3)], "shape"),
        ([np.ones(3), [1]], "weights"),
    ],
)
def test_what_is_refused(arguments, cause):
    with pytest.raises(cholsolve.InputError, match=cause):
        cholsolve.Gram(sp.eye(3, 5, format="csr"))(*arguments)
