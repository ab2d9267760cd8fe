"""Compressing one block B to X Z, by Gram-Schmidt on its rows with the longest first (Businger and Golub, 1965).

The rows of Z are orthonormal, and no row of B - X Z is longer than the tolerance. Each rank costs one pass over a
packed copy of B, which subtracts the last direction and projects on the next. So all sums run along rows, lane by lane.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cholsolve.kernels.factor_tiles import pack_rows
from cholsolve.kernels.pivot_rules import square
from cholsolve.kernels.tile import Tile
from cholsolve.records import DEFINITE, DENSE, TALLEST_BLOCK, UNTAPERED
from cholsolve.runtime.jit import as_int64, emitted, inlined, routine
from cholsolve.runtime.pointers import Pointer, at, copy_numbers, fill_zero, scalar_like, tile_shape

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value

STRIDE = TALLEST_BLOCK + 48  # room for whole tiles, in an odd number of cache lines
COMPRESSION_WORK = 2 * STRIDE * STRIDE
RESULT = 16  # which keeps to the cache lines
REVIEW_EVERY = 12  # ranks, after which it gives up if the rows shrink too slowly


class Work(NamedTuple):
    """Column 0 of `x` and row 0 of `z` are zero, and stand before the first direction."""

    packed: Pointer  # what is left of B, tile by tile
    squares: Pointer  # of the lengths of its rows
    x: Pointer
    z: Pointer  # row by row


@emitted
def _project_tile(simd: Simd, packed: Value, width: Value, squares: Value, x: Value, z: Value) -> None:
    """Subtract the column at `x` times the row at `z`, and find the following column from the following row."""
    tile = Tile(simd, simd.shape.vectors, 2)
    old = tile.read(x)

    def step(k: Value, totals: list[Value]) -> list[Value]:
        column = simd.at(packed, k, simd.integer(tile.vectors * simd.lanes))
        last, following = simd.number(simd.at(z, k)), simd.conjugate(simd.number(simd.at(simd.at(z, k), STRIDE)))
        rest = [simd.subtract_multiple(*pair, last) for pair in zip(tile.read(column), old, strict=True)]
        for v, vector in enumerate(rest):
            simd.store(simd.at(column, v * simd.lanes), vector)
        lengths = [simd.multiply_add(vector, vector, totals[v]) for v, vector in enumerate(rest)]
        return lengths + [
            simd.subtract_multiple(totals[tile.vectors + v], each, following) for v, each in enumerate(rest)
        ]

    totals = simd.fold(width, [simd.zero] * (2 * tile.vectors), step)
    tile.columns = [totals[: tile.vectors], list(map(simd.builder.fneg, totals[tile.vectors :]))]
    tile.store([squares, simd.at(x, STRIDE)])


@inlined
def _project(work: Work, height: int, width: int, rank: int) -> None:
    lanes, vectors, _ = tile_shape(work.x)
    for top in range(0, height, lanes * vectors):
        vectors_at = at(work.squares, top), at(work.x, rank * STRIDE + top), at(work.z, rank * STRIDE)
        _project_tile((at(work.packed, top * width), width) + vectors_at, DEFINITE)


@inlined
def _longest_row(work: Work, height: int, width: int, rank: int) -> float:
    """Copy it to the next row of z, less the last direction, and return the square of its length."""
    lanes, vectors, _ = tile_shape(work.x)
    tile_rows, x, z = lanes * vectors, at(work.x, rank * STRIDE), at(work.z, rank * STRIDE)
    row, longest, total = 0, -np.inf, 0.0
    for i in range(height):
        length = work.squares[i].real + work.squares[i].imag - square(x[i])
        row, longest = (i, length) if length > longest else (row, longest)
    entries, weight = at(work.packed, row // tile_rows * tile_rows * width + row % tile_rows), x[row]
    for k in range(width):
        z[STRIDE + k] = entry = entries[k * tile_rows] - weight * z[k]
        total += square(entry)
    return total


@routine
def compress_block(block: Pointer, stride: int, height: int, width: int, tolerance: Pointer, result: Pointer) -> None:
    """`result` starts with the rank, or DENSE if compressing saves nothing. X and Z follow at RESULT."""
    room = at(result, RESULT)
    lanes, vectors, _ = tile_shape(block)
    most, goal = (height * width - 1) // (height + width), square(tolerance[0])
    squares = at(room, STRIDE * width)
    work = Work(room, squares, at(squares, STRIDE), at(squares, STRIDE * (most + 3)))
    for top in range(0, height, lanes * vectors):
        rows = min(lanes * vectors, height - top)
        pack_rows((at(block, top), stride, UNTAPERED, width, rows, at(room, top * width)), DEFINITE)
    fill_zero(work.x, STRIDE)
    fill_zero(work.z, 2 * STRIDE)
    rank, reviewed = as_int64(0), np.inf
    _project(work, height, width, rank)
    while True:
        longest = _longest_row(work, height, width, rank)
        if longest <= goal:
            break
        if rank % REVIEW_EVERY == 0:  # they shrink fastest at first, so the last rate is a hopeful one
            if np.log(longest / reviewed) * (most - rank) > np.log(goal / longest) * REVIEW_EVERY:
                rank = most
            reviewed = longest
        if rank == most:
            result[0] = DENSE
            return
        direction, reciprocal = at(work.z, (rank + 1) * STRIDE), scalar_like(block, 1 / np.sqrt(longest)).real
        for k in range(width):
            direction[k] *= reciprocal
        _project(work, height, width, rank)
        rank += 1
    for j in range(rank):
        copy_numbers(at(room, j * height), at(work.x, (j + 1) * STRIDE), height)
        for k in range(width):
            room[rank * (height + k) + j] = work.z[(j + 1) * STRIDE + k]
    result[0] = rank
