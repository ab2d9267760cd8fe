"""Input that must simply work."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_solves, backward_error, hermitian_like, poisson, random_spd, vectors, with_entry

import cholsolve

A = random_spd(40, 0.2)
H = random_spd(40, 0.2, dtype=complex)


def unassembled(matrix, layout="coo"):
    """Every entry split in two, in random order."""
    coo, rng = matrix.tocoo(), np.random.default_rng(0)
    order = rng.permutation(2 * coo.nnz)
    rows, columns = np.tile(coo.row, 2)[order], np.tile(coo.col, 2)[order]
    values = np.append(0.25 * coo.data, 0.75 * coo.data)[order]
    if layout == "coo":
        return sp.coo_array((values, (rows, columns)), shape=coo.shape)
    major, minor = (rows, columns) if layout == "csr" else (columns, rows)
    order, indptr = np.argsort(major, kind="stable"), np.append(0, np.cumsum(np.bincount(major)))
    return getattr(sp, f"{layout}_array")((values[order], minor[order], indptr), shape=coo.shape)


def with_int64(matrix):
    wide = matrix.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    return wide


FORMS = {
    **{
        f"{f}_{kind}": getattr(sp, f"{f}_{kind}")
        for f in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
        for kind in ("array", "matrix")
    },
    **{f"unassembled {f}": lambda matrix, f=f: unassembled(matrix, f) for f in ("coo", "csr", "csc")},
    "int64": with_int64,
    "dense": lambda matrix: matrix.toarray(),
    "fortran": lambda matrix: matrix.toarray("F"),
    "lists": lambda matrix: matrix.toarray().tolist(),
    "byte-swapped": lambda matrix: matrix.toarray().astype(matrix.dtype.newbyteorder()),
}


def frozen(array):
    array = array.copy()
    array.setflags(write=False)
    return array


def unaligned(array):
    result = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    result[:] = array
    return result


LAYOUTS = {
    "strided": lambda array: np.repeat(array, 2, axis=0)[::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "read-only": frozen,
    "byte-swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "fortran": np.asfortranarray,
    "unaligned": unaligned,
    "long double": lambda array: array.astype(np.longdouble),
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("matrix", [A, H], ids=["real", "complex"])
def test_every_form_analyses_and_refactors_every_other(form, matrix):
    factor = cholsolve.cholesky(FORMS[form](matrix))
    assert_solves(factor, matrix)
    for scale, other in enumerate(FORMS.values(), 2):
        assert_solves(factor.refactor(other(scale * matrix)), scale * matrix)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_values_line_up_with_the_data_as_it_was_given(layout):
    raw = unassembled(H, layout)
    before = raw.data.copy()
    assert_solves(cholsolve.analyze(raw).factor(2 * raw.data), 2 * H)
    np.testing.assert_array_equal(raw.data, before)


@pytest.mark.parametrize(("triangle", "cut"), [("lower", sp.tril), ("upper", sp.triu)])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_one_triangle(triangle, cut, layout):
    half = unassembled(cut(H), layout)
    factor = cholsolve.analyze(half, triangle=triangle).factor(half.data)
    assert_solves(factor, H)
    junk = cut(np.full((40, 40), np.nan), -1 if triangle == "lower" else 1).T
    assert_solves(factor.refactor(2 * cut(H) + junk), 2 * H)
    assert_solves(cholsolve.cholesky(cut(H) + junk, triangle=triangle), H)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("columns", [(), (1,), (5,)])
def test_arrays_in_any_layout(layout, columns):
    factor, b = cholsolve.analyze(A).factor(LAYOUTS[layout](A.data)), vectors(40, *columns)
    x = factor.solve(LAYOUTS[layout](b))
    assert (x.shape, x.dtype) == (b.shape, np.float64)
    assert backward_error(A, x, b) < 1e-14
    np.testing.assert_array_equal(factor.solve_upper(LAYOUTS[layout](factor.solve_lower(LAYOUTS[layout](b)))), x)


@pytest.mark.parametrize("layout", ["strided", "reversed", "byte-swapped", "fortran", "unaligned"])
def test_out_in_any_layout(layout):
    factor, b = cholsolve.cholesky(A), vectors(40, 5)
    out = LAYOUTS[layout](np.zeros_like(b))
    assert factor.solve(b, out=out) is out
    np.testing.assert_array_equal(out, factor.solve(b))


def test_out_may_be_b_or_overlap_it():
    factor, memory = cholsolve.cholesky(A), vectors(41)
    b = memory[:40].copy()
    np.testing.assert_array_equal(factor.solve(memory[:40], out=memory[1:]), factor.solve(b))
    assert factor.solve(b, out=b, refine=1) is b
    np.testing.assert_allclose(b, memory[1:])


def test_unusual_right_hand_sides():
    factor, z = cholsolve.cholesky(A), vectors(40, 3, dtype=complex)
    assert backward_error(A, factor.solve(z), z) < 1e-14
    assert backward_error(A, factor.solve(np.arange(40)), np.arange(40)) < 1e-14
    np.testing.assert_allclose(factor.solve(A[:, :3]), np.eye(40, 3), atol=1e-14)
    assert factor.solve(np.empty((40, 0))).shape == factor.solve(np.empty((40, 0)), refine=2).shape == (40, 0)
    assert backward_error(H, cholsolve.solve(H, z.real), z.real) < 1e-14


@pytest.mark.parametrize("dtype", [np.int8, np.int64])
def test_integer_values(dtype):
    factor = cholsolve.cholesky(unassembled(4 * poisson(6, 6)).astype(dtype))
    assert factor.dtype == np.float64
    assert_solves(factor, 4 * poisson(6, 6))


def test_dropped_entries_are_zeros_and_stored_zeros_are_kept():
    grid = poisson(6, 6)
    sparser = with_entry(with_entry(grid, 0, 1, 0), 1, 0, 0)
    assert_solves(cholsolve.cholesky(grid).refactor(sparser), sparser)
    zeros = sp.csr_array((np.zeros(grid.nnz), grid.indices, grid.indptr))
    assert_solves(cholsolve.analyze(zeros).factor(grid), grid)
    coo = grid.tocoo()
    padded = sp.coo_array((np.append(coo.data, 0), (np.append(coo.row, 0), np.append(coo.col, 30))))
    assert_solves(cholsolve.cholesky(grid).refactor(padded), grid)
    assert_solves(cholsolve.cholesky(padded), grid)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ordering": "metis", "merge": 0.1, "reorder": "tsp"},
        {"method": "mf"},
        {"method": "ll"},
        {"kernels": "blas"},
    ],
)
def test_nothing_at_all_and_one_unknown(options):
    empty = cholsolve.cholesky(sp.csr_array((0, 0)), **options).refactor([], incremental=True)
    assert (empty.solve([]).shape, empty.L.shape, empty.logdet(), empty.inverse_diagonal().shape) == (
        (0,),
        (0, 0),
        0,
        (0,),
    )
    assert (empty.analysis.num_blocks, empty.condest(), empty.solve(np.empty((0, 5))).shape) == (0, 1, (0, 5))
    one = cholsolve.cholesky([[4]], **options)
    assert (one.solve([2]).tolist(), one.condest(), one.inverse_diagonal().tolist()) == ([0.5], 1, [0.25])


@pytest.mark.parametrize("ordering", ["auto", "dissection", "metis"])
def test_a_diagonal_matrix(ordering):
    diagonal = np.arange(1.0, 1001)
    np.testing.assert_allclose(cholsolve.solve(sp.diags(diagonal), diagonal, ordering=ordering), 1, rtol=1e-15)


@pytest.mark.parametrize("merge", [None, 2.0])
def test_a_tree_millions_deep(merge):
    chain = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(2_000_000,) * 2, format="csr")
    b = np.ones(2_000_000)
    assert backward_error(chain, cholsolve.solve(chain, b, ordering="natural", merge=merge), b) < 1e-14


@pytest.mark.parametrize("matrix", [poisson(200), poisson(15, 15), hermitian_like(poisson(15, 15), complex)])
def test_scaling_from_tiny_to_huge_neither_harms_nor_warns(matrix):
    n = matrix.shape[0]
    scale, x = 10.0 ** np.random.default_rng(0).uniform(-50, 50, n), vectors(n)
    scaled = sp.diags(scale) @ matrix @ sp.diags(scale)
    np.testing.assert_allclose(scale * cholsolve.solve(scaled, scale * (matrix @ x)), x, atol=1e-10)


def test_asymmetry_is_measured_against_the_diagonal():
    grid = with_entry(with_entry(poisson(6, 6), 0, 30, 1e-17), 0, 1, -1 - 4e-16)
    assert_solves(cholsolve.cholesky(grid), grid)
    assert cholsolve.cholesky(with_entry(grid, 0, 1, -1.1), check=False).solve(np.ones(36)).min() > 0


@pytest.mark.parametrize("j", [1, 37, 150, 151, 399])
def test_asymmetry_is_measured_against_the_diagonal_of_its_own_column(j):
    units = sp.diags(np.where(np.arange(400) == j, 1e6, 1.0))  # the scale of entry (0, j) becomes 4e6
    heavy = sp.csr_array(units @ poisson(20, 20) @ units)
    entry = heavy[0, j]
    cholsolve.cholesky(with_entry(heavy, 0, j, entry + 3e-6))
    with pytest.raises(cholsolve.NotSymmetricError):
        cholsolve.cholesky(with_entry(heavy, 0, j, entry + 5e-6))


def test_later_changes_to_the_callers_arrays_do_not_reach_the_factor():
    mine, perm, last, b = A.copy(), np.arange(40), np.array([3, 4]), vectors(40)
    factor = cholsolve.cholesky(mine, ordering=perm, last=last)
    for array in (mine.data, mine.indices, mine.indptr, perm, last, factor.L.data):
        array[:] = 0
    assert backward_error(A, factor.solve(b, refine=2), b) < 1e-15
    assert_solves(factor.refactor(2 * A.data), 2 * A)


@pytest.mark.parametrize("shift", [0.1, np.array(0.1), np.linspace(1, 2, 6), [1, 2, 3, 4, 5, 6]])
@pytest.mark.parametrize("triangle", [None, "lower"])
def test_a_shift_fills_a_diagonal_that_is_not_stored(shift, triangle):
    J = sp.csr_array(vectors(9, 6) * (np.arange(6) != 4))
    normal, added = J.T @ J, np.diag(np.ones(6) * shift)
    stored = sp.tril(normal) if triangle else normal
    factor = pickle.loads(pickle.dumps(cholsolve.cholesky(stored, shift=shift, triangle=triangle)))
    assert_solves(factor, normal + added)
    assert_solves(factor.refactor(2 * stored.data, shift=shift, incremental=True), 2 * normal + added)
    np.testing.assert_allclose((2 * normal + added) @ factor.solve(np.ones(6), refine=2), 1)
    with pytest.raises(cholsolve.NotPositiveDefiniteError, match="column 4"):
        factor.refactor(stored)


def test_a_matrix_that_scipy_has_sorted_since_its_analysis():
    product = poisson(5, 5) @ poisson(5, 5)
    factor, before = cholsolve.cholesky(product), product.data.copy()
    abs(product).max()
    assert not np.array_equal(product.data, before)
    assert_solves(factor.refactor(product.data), product)
    assert_solves(factor.refactor(2 * before), 2 * product)
    with pytest.raises(cholsolve.NotSymmetricError, match="reordered in place"):
        factor.refactor(2 * product.data)


@pytest.mark.parametrize("form", ["lu", "auto"])
def test_values_that_could_be_in_either_order_are_refused_where_no_symmetry_tells(form):
    product = poisson(5, 5) @ sp.diags(np.arange(1.0, 26))
    factor = cholsolve.cholesky(product, form=form)
    abs(product).max()
    assert_solves(factor.refactor(product.data), product)
    with pytest.raises(cholsolve.InputError, match="reordered in place"):
        factor.refactor(2 * product.data)


def test_a_sparse_right_hand_side_whose_solution_cannot_fit():
    with pytest.raises(MemoryError, match="sparse right-hand side is dense"):
        cholsolve.solve(sp.eye(10**6), sp.eye(10**6))
