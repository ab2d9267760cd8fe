"""PyTorch's tensors as NumPy and SciPy arrays. Whoever has a tensor has imported torch, so we never do."""

import sys
from typing import Any

import scipy.sparse as sp

from cholsolve.errors import InputError, PatternError
from cholsolve.records import Floats, Sparse


def is_tensor(given: object) -> bool:
    return isinstance(given, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_sparse_tensor(given: Any) -> bool:
    """Whether it is a sparse matrix. A sparse vector is read as a dense one."""
    return is_tensor(given) and "sparse" in str(given.layout) and given.ndim > 1


def dense_array(tensor: Any, name: str) -> Floats:
    tensor = _detached(tensor, name).to_dense()
    # NumPy or SciPy lacks the narrower types.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.is_complex() and tensor.element_size() < 8:
        tensor = tensor.cfloat()
    return tensor.resolve_conj().resolve_neg().numpy()


def sparse_array(tensor: Any, name: str) -> Sparse:
    """In COO, CSR and CSC the entries keep their order, so that the tensor's values line up with them."""
    tensor = _detached(tensor, name)
    if tensor.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but the tensor's shape is {tuple(tensor.shape)}")
    if tensor.dense_dim():
        tensor = tensor.to_dense().to_sparse()
    layout = str(tensor.layout).removeprefix("torch.sparse_")
    if layout == "csr":
        kind, values, indices = sp.csr_array, tensor.values(), (tensor.col_indices(), tensor.crow_indices())
    elif layout == "csc":
        kind, values, indices = sp.csc_array, tensor.values(), (tensor.row_indices(), tensor.ccol_indices())
    else:
        tensor = tensor.to_sparse()  # its public `values` refuses duplicates
        kind, values, indices = sp.coo_array, tensor._values(), tensor._indices()  # noqa: SLF001
    data, arrays = dense_array(values, name), tuple(each.numpy() for each in indices)
    try:
        matrix = kind((data, arrays) if kind is sp.coo_array else (data, *arrays), shape=tuple(tensor.shape))
        if kind is not sp.coo_array:
            matrix.check_format(full_check=True)  # by default, torch checks no index
    except ValueError as error:
        raise PatternError(f"{name} is a sparse tensor with broken indices: {error}") from None
    return matrix


def require_cpu(tensor: Any, name: str) -> None:
    if tensor.device.type != "cpu":
        raise InputError(f"{name} is on the device {tensor.device}, but cholsolve runs on the CPU: pass tensor.cpu()")


def _detached(tensor: Any, name: str) -> Any:
    require_cpu(tensor, name)
    return tensor.detach()
