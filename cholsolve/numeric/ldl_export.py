"""From an indefinite factor's W S W^H, with its rotations, to the usual L D L^H."""

import numpy as np
import scipy.sparse as sp

from cholsolve.numeric.export import as_csc
from cholsolve.records import FINDING, NONE, Floats, Ints, Layout, Pivoting
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.indexing import inverse_of, owners


def pivot_order(swaps: Ints) -> Ints:
    """For each column of W, the column of the structure that was swapped into it."""
    order = np.arange(len(swaps), dtype=np.int32)
    _apply_swaps(swaps, order)
    return order


def row_pivot_order(pivoting: Pivoting) -> Ints:
    """The same for the rows of an unsymmetric factor."""
    order = pivot_order(pivoting.row_swaps)
    _apply_swaps((pivoting.turns != 0).astype(np.int32), order)
    return order


def large_columns(layout: Layout, pivoting: Pivoting) -> Ints:
    """Those that can be delayed, in the layout's numbering. The two columns of a 2x2 pivot go together."""
    is_large, first = pivoting.findings.view(FINDING)["is_large"] > 0, np.flatnonzero(pivoting.turns)
    is_large[first] = is_large[first + 1] = is_large[first] | is_large[first + 1]
    return pivot_order(pivoting.swaps)[is_large & (layout.panels["parent"] != NONE)[owners(layout.panels["width"])]]


def swaps_for(order: Ints) -> Ints:
    """The reverse of `pivot_order`."""
    swaps = np.empty_like(order)
    held = np.arange(len(order), dtype=np.int32)
    place = np.arange(len(order), dtype=np.int32)
    _find_swaps(order, held, place, swaps)
    return swaps


@kernel
def _find_swaps(order: Ints, held: Ints, place: Ints, swaps: Ints) -> None:
    for j in range(len(order)):
        other = place[order[j]]
        swaps[j], held[other], place[held[j]] = other - j, held[j], other


@kernel
def _apply_swaps(swaps: Ints, order: Ints) -> None:
    for j in range(len(order)):
        order[j], order[j + swaps[j]] = order[j + swaps[j]], order[j]


def ldl_factors(
    layout: Layout, storage: Floats, reciprocals: Floats, pivoting: Pivoting, scale: Floats, hermitian: bool
) -> tuple[sp.csc_array, sp.csr_array]:
    """L has a unit diagonal, and D has 1x1 and 2x2 blocks. `scale` is what A was scaled by, in pivot order."""
    n, stored = len(scale), as_csc(layout, storage).astype(np.result_type(storage.dtype, np.float64))
    stored = sp.coo_array(sp.tril(stored, -1) + sp.diags_array(1 / reciprocals.real.astype(float)))
    # A panel's own rows are stored as they were swapped and rotated, and the rows below it as they were before.
    panel = owners(layout.panels["width"])
    is_own = panel[stored.row] == panel[stored.col]
    rows = np.where(is_own, stored.row, inverse_of(pivot_order(pivoting.swaps))[stored.row])
    own, below = (sp.csr_array((stored.data[at], (rows[at], stored.col[at])), (n, n)) for at in (is_own, ~is_own))
    first = np.flatnonzero(pivoting.turns)
    turn, half = pivoting.turns[first], np.full(len(first), 0.5**0.5)
    W = sp.diags_array(1 / scale) @ (_blocks(np.ones(n), first, half, half, half * turn, -half * turn) @ own + below)

    diagonal, above, under = W.diagonal(), W.diagonal(1)[first], W.diagonal(-1)[first]
    a, d = diagonal[first], diagonal[first + 1]
    B, determinant = _blocks(diagonal, first, a, above, under, d), a * d - above * under
    inverse = _blocks(1 / diagonal, first, *(entry / determinant for entry in (d, -above, -under, a)))
    L = sp.tril(W - B, -1) @ inverse + sp.eye_array(n)
    D = B @ sp.diags_array(pivoting.signs) @ (B.conj().T if hermitian else B.T)
    D = (D + (D.conj().T if hermitian else D.T)) / 2
    return sp.csc_array(L, dtype=storage.dtype), sp.csr_array(D, dtype=storage.dtype)


def _blocks(diagonal: Floats, first: Ints, *entries: Floats) -> sp.csr_array:
    """A diagonal matrix, but for the 2x2 blocks that start at `first`, whose `entries` are given row by row."""
    single = np.setdiff1d(np.arange(len(diagonal)), [first, first + 1])
    rows = np.concatenate([single, first, first, first + 1, first + 1])
    columns = np.concatenate([single, first, first + 1, first, first + 1])
    return sp.csr_array((np.concatenate([diagonal[single], *entries]), (rows, columns)), (len(diagonal),) * 2)
