"""Products with blocks of vectors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cholsolve.kernels.tile import Tile
from cholsolve.records import DEFINITE, Floats, Graph
from cholsolve.runtime.jit import emitted, kernel
from cholsolve.runtime.pointers import at, tile_shape

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value

VECTORS, MOST_LANES = 4, 8  # of a row's tile, and of a vector in double precision


class Multiplier:
    """A sparse matrix. With many columns, SciPy's product takes about as long as a solve."""

    def __init__(self, graph: Graph, values: Floats) -> None:
        self.graph, self.values = Graph(graph.indptr.astype(np.int64, copy=False), graph.indices), values

    def __matmul__(self, block: Floats) -> Floats:
        return self._times(self.values, block)

    def in_absolute_values(self, block: Floats) -> Floats:
        """|x|^T |A| |x| for each column."""
        return dots(sizes := abs(block), self._times(abs(self.values), sizes))

    def _times(self, values: Floats, block: Floats) -> Floats:
        result = np.empty(block.shape, values.dtype)
        if block.shape[1] % MOST_LANES:
            flat = np.zeros(block.size + MOST_LANES, values.dtype)
            flat[: block.size].reshape(block.shape)[:] = block
        else:
            flat = np.require(block, values.dtype, ["C", "W"]).reshape(-1)
        _multiply(self.graph, values, flat, block.shape[1], result.reshape(-1))
        return result


def inner(left: Floats, right: Floats) -> Floats:
    """left^H right, without a conjugated copy of `left`, which is the wider."""
    return (right.conj().T @ left).conj().T


def dots(left: Floats, right: Floats) -> Floats:
    """The real part of its diagonal."""
    return np.einsum("ij,ij->j", left.conj(), right).real


def orthonormal(block: Floats, M: Multiplier) -> Floats:
    """For columns that nearly are. Each is combined only with those before it."""
    return block @ np.linalg.inv(np.linalg.cholesky(inner(block, M @ block))).conj().T


@emitted
def _row_tile(simd: Simd, values: Value, indices: Value, count: Value, x: Value, *rest: Value) -> None:
    width, y, columns = rest
    for vectors in simd.cases(simd.vectors_for(columns), range(1, VECTORS + 1)):
        tile = Tile(simd, vectors, 1)
        tile.subtract_product(
            count, lambda k: simd.at(x, simd.index(indices, k), width), lambda k, _: simd.number(simd.at(values, k))
        )
        tile.columns[0] = [*map(simd.builder.fneg, tile.columns[0])]
        for mask in simd.full_or_masked(tile.mask(vectors - 1, columns)):
            tile.store_column(0, y, mask)


@kernel
def _multiply(graph: Graph, values: Floats, x: Floats, width: int, y: Floats) -> None:
    """The vectors are stored row by row, and a row of y is summed in registers. It reads whole vectors of x."""
    (indptr, indices), step = graph, VECTORS * tile_shape(at(values, 0)).lanes
    for i in range(len(indptr) - 1):
        row = at(values, indptr[i]), at(indices, indptr[i]), indptr[i + 1] - indptr[i]
        for first in range(0, width, step):
            _row_tile(row + (at(x, first), width, at(y, i * width + first), min(step, width - first)), DEFINITE)
