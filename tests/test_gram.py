import copy
import pickle
import weakref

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


def unsorted(layout="csr"):
    return sp.csr_matrix(([1.0, 2, 3], [1, 0, 1], [0, 2, 3])).asformat(layout)


def move_an_entry(J):
    J.indices[:2] = 0, 1


@pytest.mark.parametrize(
    ("J", "change"),
    [
        (unsorted(), sp.csr_matrix.sort_indices),
        (unsorted(), move_an_entry),
        (unsorted().T, sp.csc_matrix.sort_indices),
        (unsorted("coo"), sp.coo_matrix.sum_duplicates),
        (sp.csr_matrix(([1.0, 2, 3, 4], [1, 0, 1, 1], [0, 3, 4])), sp.csr_matrix.sum_duplicates),
        (sp.csr_matrix(([0.0, 2, 3], [0, 1, 1], [0, 2, 3])), sp.csr_matrix.eliminate_zeros),
        (sp.dia_matrix((np.arange(1.0, 10).reshape(3, 3), [-1, 0, 1]), (3, 3)), id),
    ],
)
def test_the_first_matrixs_data_is_read_as_it_lies_now(J, change):
    gram = cholsolve.Gram(J)
    twin = copy.deepcopy(gram)
    change(J)
    for each in (gram, twin):
        np.testing.assert_array_equal(each(J.data).toarray(), J.toarray() @ J.toarray().T)


@pytest.mark.parametrize("view", [lambda J: J, lambda J: J.T], ids=["J", "J.T"])
def test_other_values_are_refused_after_a_sort(view):
    gram = cholsolve.Gram(view(J := unsorted()))
    J.sort_indices()
    for each in (gram, pickle.loads(pickle.dumps(gram))):
        with pytest.raises(cholsolve.PatternError, match=r"sorted.*pass the matrix itself"):
            each(2 * J.data)
        np.testing.assert_array_equal(each(view(J)).toarray(), (view(J) @ view(J).T).toarray())


def test_values_in_the_first_order_outlast_the_first_matrix():
    J = sp.csr_matrix(([0.0, 2, 3], [0, 1, 1], [0, 2, 3]))
    gram, alive = cholsolve.Gram(J), weakref.ref(J)
    J.eliminate_zeros()
    assert gram([1, 2, 3]).toarray().tolist() == [[5, 6], [6, 9]]
    del J
    assert alive() is None and gram([1, 2, 3]).toarray().tolist() == [[5, 6], [6, 9]]


def test_a_result_can_be_edited_and_later_ones_are_whole():
    gram = cholsolve.Gram(unsorted())
    (product := gram([0, 2, 3])).eliminate_zeros()
    assert product.nnz == 2
    product.indices[:] = 0
    assert gram([1, 2, 3]).toarray().tolist() == [[5, 3], [3, 9]]
