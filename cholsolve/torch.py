"""Solves and log-determinants that PyTorch can differentiate, compile and batch. `import cholsolve` never loads this.

A solve, a product and an outer product on the pattern are one another's derivatives, so there are those of any order.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError
from cholsolve.gradients.operations import NO_SECOND_DERIVATIVE, Operations, attached
from cholsolve.inputs.tensors import dense_array, require_cpu
from cholsolve.records import Floats

try:
    import torch
    from torch import Tensor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "cholsolve.torch needs PyTorch: install cholsolve's extra [torch]", name=error.name
    ) from error

__all__ = ["logdet", "solve"]

_OPERATIONS: dict[int, Operations] = {}
_NUMBERS = itertools.count()


def solve(analysis: Analysis, values: Any, b: Any) -> Tensor:
    """x with A x = b, for b of shape (n,) or (n, k). `values` line up with the analysed matrix's `data`.

    It has derivatives of any order, with respect to `values` and `b`.
    """
    key, (values, b) = _key_of(analysis), _alike(values, b)
    if not 1 <= b.ndim <= 2:
        raise InputError(f"the right-hand side must have the shape (n,) or (n, k), but has {tuple(b.shape)}")
    return _solve(key, values, b[:, None])[:, 0] if b.ndim == 1 else _solve(key, values, b)


def logdet(analysis: Analysis, values: Any) -> Tensor:
    """log |det A|, with its first derivative. `values` line up with the analysed matrix's `data`."""
    return _logdet(_key_of(analysis), *_alike(values))


def _alike(*given: Any) -> list[Tensor]:
    """The values, and any right-hand side."""
    tensors, dtype = [each if isinstance(each, Tensor) else _as_tensor(each) for each in given], torch.float32
    for name, tensor in zip(("values", "b"), tensors, strict=False):
        require_cpu(tensor, name)
        if tensor.layout != torch.strided:
            raise InputError(f"{name} must be a dense tensor. For the values of a sparse matrix, pass its values()")
        dtype = torch.promote_types(dtype, tensor.dtype)
    if tensors[0].ndim != 1:
        raise InputError(f"values must have one dimension, but has the shape {tuple(tensors[0].shape)}: use torch.vmap")
    return [tensor.to(dtype) for tensor in tensors]


def _as_tensor(given: Any) -> Tensor:
    """By way of NumPy, since torch would round a list to single precision."""
    if hasattr(given, "todense"):
        raise InputError("values and b must be dense. For the values of a sparse matrix, pass its data")
    return torch.tensor(np.asarray(given))


def _key_of(analysis: Any) -> Tensor:
    """A compiled graph can hold only tensors, so one stands for the analysis."""
    _attach_key(analysis)
    return analysis._for_torch  # noqa: SLF001


@torch.compiler.assume_constant_result  # which makes the compiler run it, and not trace it
def _attach_key(analysis: Analysis) -> bool:
    return attached(analysis, "_for_torch", _new_key) is not None


def _new_key(operations: Operations) -> Tensor:
    """The operations last as long as the key's memory does, which a graph keeps for its backward pass."""
    _OPERATIONS[number := next(_NUMBERS)] = operations
    weakref.finalize(memory := np.array([number]), _OPERATIONS.pop, number)
    with torch.inference_mode(False), torch._C._DisableFuncTorch():  # noqa: SLF001  (it outlives this call's modes)
        return torch.from_numpy(memory)


def _operator(
    name: str, schema: str, run: Callable[..., Floats], blank: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    """The compiler does not look inside. `run` takes the operations and arrays; `blank` gives the result's shape."""

    def on_arrays(key: Tensor, *arguments: Any) -> Tensor:
        arrays = (dense_array(each, name) if isinstance(each, Tensor) else each for each in arguments)
        return torch.from_numpy(np.require(run(_OPERATIONS[int(key)], *arrays), requirements="C"))

    def batched(_: object, axes: tuple[int | None, ...], key: Tensor, *arguments: Any) -> tuple[Tensor, int]:
        moved = (
            each if not isinstance(each, Tensor) else each[None] if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments, axes[1:], strict=True)
        )
        return operator(key, *moved), 0

    operator = torch.library.custom_op(
        f"cholsolve::{name}", on_arrays, mutates_args=(), schema=f"(Tensor key, {schema}) -> Tensor"
    )
    operator.register_fake(lambda _, *arguments: blank(*arguments))
    operator.register_vmap(batched)
    return operator


def _blank_vectors(values: Tensor, vectors: Tensor, _: bool) -> Tensor:
    return vectors.new_empty(torch.broadcast_shapes(values.shape[:-1], vectors.shape[:-2]) + vectors.shape[-2:])


def _blank_values(left: Tensor, right: Tensor, size: int) -> Tensor:
    return left.new_empty((*torch.broadcast_shapes(left.shape[:-2], right.shape[:-2]), size))


_WITH_MATRIX = "Tensor values, Tensor vectors, bool is_adjoint"
_SOLVE = _operator(
    "solve", _WITH_MATRIX, lambda own, values, b, adjoint: own.solve(values, b, "H" if adjoint else "N"), _blank_vectors
)
_TIMES = _operator("times", _WITH_MATRIX, Operations.times, _blank_vectors)
_OUTER = _operator(
    "outer", "Tensor left, Tensor right, SymInt size", lambda own, left, right, _: own.outer(left, right), _blank_values
)
_LOGDET = _operator(
    "logdet", "Tensor values", Operations.logdet, lambda values: values.real.new_empty(values.shape[:-1])
)
_LOGDET_GRADIENT = _operator(
    "logdet_gradient", "Tensor values", Operations.logdet_gradient, lambda values: values.new_empty(values.shape)
)


class _Function(torch.autograd.Function):
    """An operator's own rule for gradients would not work under `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs)


def _save(ctx: Any, *inputs: Any) -> None:
    tensors = [each for each in inputs if isinstance(each, Tensor)]
    ctx.option = None if isinstance(inputs[-1], Tensor) else inputs[-1]
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _values_gradient(key: Tensor, values: Tensor, gradient: Tensor, x: Tensor, is_adjoint: bool) -> Tensor:
    """For y = A x or y = A^H x, from the gradient of y."""
    return _Outer.apply(key, *((x, gradient) if is_adjoint else (gradient, x)), len(values))


class _Solve(_Function):
    @staticmethod
    def forward(key: Tensor, values: Tensor, b: Tensor, is_adjoint: bool) -> Tensor:
        return _SOLVE(key, values, b, is_adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs[:2], output, inputs[3])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        key, values, x = ctx.saved_tensors
        of_b = _Solve.apply(key, values, gradient, not ctx.option)
        return (
            None,
            _values_gradient(key, values, -of_b, x, ctx.option) if ctx.needs_input_grad[1] else None,
            of_b,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, _: None, of_values: Tensor, of_b: Tensor, __: None) -> Tensor:
        key, values, x = ctx.saved_tensors
        return _Solve.apply(key, values, _Sum.apply(of_b, _Times.apply(key, of_values, x, ctx.option), -1), ctx.option)


class _Times(_Function):
    @staticmethod
    def forward(key: Tensor, values: Tensor, x: Tensor, is_adjoint: bool) -> Tensor:
        return _TIMES(key, values, x, is_adjoint)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        key, values, x = ctx.saved_tensors
        of_x = _Times.apply(key, values, gradient, not ctx.option)
        return None, _values_gradient(key, values, gradient, x, ctx.option), of_x, None

    @staticmethod
    def jvp(ctx: Any, _: None, of_values: Tensor, of_x: Tensor, __: None) -> Tensor:
        key, values, x = ctx.saved_tensors
        return _Sum.apply(_Times.apply(key, of_values, x, ctx.option), _Times.apply(key, values, of_x, ctx.option), 1)


class _Outer(_Function):
    @staticmethod
    def forward(key: Tensor, left: Tensor, right: Tensor, size: int) -> Tensor:
        return _OUTER(key, left, right, size)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        key, left, right = ctx.saved_tensors
        return None, _Times.apply(key, gradient, right, False), _Times.apply(key, gradient, left, True), None

    @staticmethod
    def jvp(ctx: Any, _: None, of_left: Tensor, of_right: Tensor, __: None) -> Tensor:
        key, left, right = ctx.saved_tensors
        return _Sum.apply(
            _Outer.apply(key, of_left, right, ctx.option), _Outer.apply(key, left, of_right, ctx.option), 1
        )


class _Sum(_Function):
    """Within a `jvp`, torch's own sum would drop the tangents of an enclosing `jacfwd`, in silence."""

    @staticmethod
    def forward(first: Tensor, second: Tensor, sign: int) -> Tensor:
        return torch.add(first, second, alpha=sign)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, ctx.option * gradient, None

    @staticmethod
    def jvp(ctx: Any, of_first: Tensor, of_second: Tensor, _: None) -> Tensor:
        return _Sum.apply(of_first, of_second, ctx.option)


class _Logdet(_Function):
    @staticmethod
    def forward(key: Tensor, values: Tensor) -> Tensor:
        return _LOGDET(key, values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, gradient * _LogdetGradient.apply(*ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, of_values: Tensor) -> Tensor:
        return (_LogdetGradient.apply(*ctx.saved_tensors).conj() * of_values).sum().real


class _LogdetGradient(_Function):
    @staticmethod
    def forward(key: Tensor, values: Tensor) -> Tensor:
        return _LOGDET_GRADIENT(key, values)

    @staticmethod
    def backward(ctx: Any, *_: Tensor | None) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)

    jvp = backward


# The compiler's front end refuses a function with a `jvp`, but its later stages can trace one.
@torch.compiler.allow_in_graph
def _solve(key: Tensor, values: Tensor, b: Tensor) -> Tensor:
    return _Solve.apply(key, values, b, False)


@torch.compiler.allow_in_graph
def _logdet(key: Tensor, values: Tensor) -> Tensor:
    return _Logdet.apply(key, values)
