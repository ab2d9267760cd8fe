"""Solves and log-determinants that JAX can differentiate, compile and batch. `import cholsolve` never loads this."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError
from cholsolve.gradients.entries import Entries
from cholsolve.gradients.operations import NO_SECOND_DERIVATIVE, Operations, attached
from cholsolve.records import Floats

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("cholsolve.jax needs JAX: install cholsolve's extra [jax]", name=error.name) from error

__all__ = ["logdet", "solve"]


def solve(analysis: Analysis, values: Any, b: Any) -> jax.Array:
    """x with A x = b, for b of shape (n,) or (n, k). `values` line up with the analysed matrix's `data`.

    It has derivatives of any order, with respect to `values` and `b`.
    """
    compiled = attached(analysis, "_for_jax", _compile)
    values, b = _alike(values=values, b=b)
    compiled.prepare(values, b.shape)
    return compiled.solve(values, b)


def logdet(analysis: Analysis, values: Any) -> jax.Array:
    """log |det A|, with its first derivative. `values` line up with the analysed matrix's `data`."""
    compiled = attached(analysis, "_for_jax", _compile)
    (values,) = _alike(values=values)
    compiled.prepare(values, None)
    return compiled.logdet(values)


class _Compiled(NamedTuple):
    """Made once for each analysis. New functions at every call would fill JAX's caches."""

    operations: Operations
    solve: Callable[[jax.Array, jax.Array], jax.Array]
    logdet: Callable[[jax.Array], jax.Array]

    def prepare(self, values: jax.Array, b_shape: tuple[int, ...] | None) -> None:
        """Where the values are known, factor them here: JAX would wrap an error from a callback in one of its own."""
        self.operations.check_shapes(values.shape, b_shape)
        if not isinstance(values, jax.core.Tracer):
            self.operations.prepare(np.asarray(values))


def _compile(operations: Operations) -> _Compiled:
    return _Compiled(operations, jax.jit(partial(_solve, operations)), jax.jit(_logdet_of(operations)))


def _alike(**arrays: Any) -> list[jax.Array]:
    for name, array in arrays.items():
        if hasattr(array, "todense"):
            raise InputError(f"{name} must be a dense array. For the values of a sparse matrix, pass its data")
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            for device in (each for each in array.devices() if each.platform != "cpu"):
                raise InputError(
                    f"{name} is on the device {device}, but cholsolve runs on the CPU: "
                    "pass jax.device_put(array, jax.devices('cpu')[0])"
                )
    converted = [jnp.asarray(array) for array in arrays.values()]
    dtype = jnp.promote_types(jnp.result_type(*converted, float), jnp.float32)
    return [array.astype(dtype) for array in converted]


def _on_host(function: Callable[..., Floats], shape: tuple[int, ...], dtype: Any, *arrays: jax.Array) -> jax.Array:
    def call(*given: jax.Array) -> Floats:
        return function(*map(np.asarray, given))

    return jax.pure_callback(call, jax.ShapeDtypeStruct(shape, dtype), *arrays, vmap_method="expand_dims")


def _solve(operations: Operations, values: jax.Array, b: jax.Array) -> jax.Array:
    def inverse(trans: str, _: object, loads: jax.Array) -> jax.Array:
        return _on_host(partial(operations.solve, trans=trans), loads.shape, loads.dtype, values, loads)

    times, columns = partial(_times, operations.entries, values), b[:, None] if b.ndim == 1 else b
    return jax.lax.custom_linear_solve(times, columns, partial(inverse, "N"), partial(inverse, "T")).reshape(b.shape)


def _times(entries: Entries, values: jax.Array, x: jax.Array) -> jax.Array:
    """JAX takes the derivatives from this product."""
    if jnp.iscomplexobj(values) and len(entries.real):
        values = values.at[entries.real].set(values[entries.real].real)
    (rows, columns), data = entries.coordinates(), values[entries.used]
    if len(entries.mirrored):
        mirrors = values[entries.mirrored]
        data = jnp.append(data, mirrors.conj() if entries.is_hermitian else mirrors)
    terms = data[:, None] * x.at[columns].get(mode="promise_in_bounds")
    return jnp.zeros_like(x).at[rows].add(terms, mode="promise_in_bounds")


def _logdet_of(operations: Operations) -> Callable[[jax.Array], jax.Array]:
    def refuse(*_: object) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)

    def with_tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return value(*primals), (gradient(*primals).conj() * tangents[0]).real.sum()

    value = jax.custom_jvp(lambda values: _on_host(operations.logdet, (), values.real.dtype, values))
    gradient = jax.custom_jvp(lambda values: _on_host(operations.logdet_gradient, values.shape, values.dtype, values))
    value.defjvp(with_tangent)
    gradient.defjvp(refuse)
    return value
