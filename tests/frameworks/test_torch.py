import numpy as np
import pytest
import torch
from support import hermitian_like, poisson, run_python, vectors

import cholsolve

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
A, b = poisson(4, 3).toarray(), vectors(12, 2)
LAYOUTS = {
    "coo": torch.Tensor.to_sparse_coo,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "bsr": lambda tensor: tensor.to_sparse_bsr((2, 2)),
    "hybrid": lambda tensor: tensor.to_sparse(1),
    "dense": torch.clone,
}


@pytest.mark.parametrize("requires_grad", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_tensor_is_taken_wherever_a_matrix_is(layout, requires_grad):
    def tensor(array):
        return LAYOUTS[layout](torch.tensor(array)).requires_grad_(requires_grad)

    x, factor = np.linalg.solve(A, b), cholsolve.analyze(tensor(A)).factor(tensor(A))
    for found in (
        cholsolve.solve(tensor(A), tensor(b)),
        cholsolve.ldl(tensor(A)).solve(b),
        cholsolve.Stepper().solve(tensor(A), tensor(b)),
        factor.solve_upper(factor.solve_lower(tensor(b))),
        2 * factor.refactor(tensor(2 * A)).solve(b),
    ):
        np.testing.assert_allclose(found, x)
    np.testing.assert_allclose(cholsolve.Gram(tensor(A[:4]))(tensor(A[:4])).toarray(), A[:4] @ A[:4].T)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_a_tensors_values_line_up_with_it(layout):
    H = hermitian_like(poisson(4, 3), complex).toarray()
    tensor = LAYOUTS[layout](torch.tensor(H)).requires_grad_()
    factor = cholsolve.cholesky(tensor).refactor(2 * tensor.values())
    np.testing.assert_allclose(2 * H @ factor.solve(b), b)
    np.testing.assert_allclose(cholsolve.Gram(tensor)(tensor.values()).toarray(), H @ H, atol=1e-14)
    np.testing.assert_allclose(H.conj() @ cholsolve.solve(torch.tensor(H).conj(), b), b)


def test_duplicates_are_summed_and_sparse_right_hand_sides_taken():
    values = torch.tensor([1.0, 4, 1], dtype=torch.float64, requires_grad=True)
    factor = cholsolve.cholesky(torch.sparse_coo_tensor([[0, 1, 0], [0, 1, 0]], values))
    np.testing.assert_allclose(factor.solve(torch.ones(2).to_sparse()), [0.5, 0.25])
    found = factor.refactor(2 * values).solve(torch.eye(2).to_sparse_csc(), sparse=True)
    np.testing.assert_allclose(found.toarray(), np.diag([0.25, 0.125]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.int64])
def test_other_types_of_numbers(dtype):
    found = cholsolve.solve(torch.tensor(A).to(dtype).to_sparse(), b)
    np.testing.assert_allclose(found, np.linalg.solve(A, b), atol=1e-5)


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (torch.eye(2, device="meta"), r"on the device meta.*tensor\.cpu\(\)"),
        (torch.eye(2).to_sparse().to("meta"), r"on the device meta.*tensor\.cpu\(\)"),
        (torch.ones(2, 2, 2).to_sparse_csr(), "two dimensions"),
        (torch.sparse_csr_tensor([0, 1, 2], [0, 9], [1.0, 1], (2, 2), check_invariants=False), "broken indices"),
        (torch.sparse_coo_tensor([[0, 9], [0, 1]], [1.0, 1], (2, 2), check_invariants=False), "broken indices"),
    ],
    ids=["dense elsewhere", "sparse elsewhere", "batch", "csr", "coo"],
)
def test_what_is_refused(tensor, cause):
    for call in (cholsolve.cholesky, cholsolve.Gram, cholsolve.cholesky(np.eye(2)).solve_lower):
        with pytest.raises(cholsolve.InputError, match=cause):
            call(tensor)


def test_torch_is_not_imported():
    assert run_python("import cholsolve; cholsolve.solve([[2]], [1]); print('torch' in sys.modules)") == "False\n"
