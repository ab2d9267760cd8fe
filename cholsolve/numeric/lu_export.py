"""From an unsymmetric factor's W V^H, with its swaps and phases, to the usual L U."""

import numpy as np
import scipy.sparse as sp

from cholsolve.numeric.export import as_csc
from cholsolve.numeric.ldl_export import pivot_order, row_pivot_order, swaps_for
from cholsolve.records import Floats, Ints, Layout, Pivoting
from cholsolve.symbolic.indexing import inverse_of, owners


def lu_factors(
    layout: Layout,
    halves: list[Floats],
    reciprocals: Floats,
    pivoting: Pivoting,
    signs: Floats,
    scales: tuple[Floats, Floats],
) -> tuple[sp.csc_array, sp.csr_array]:
    """L has a unit diagonal. `signs` hold the sizes of pinned pivots too, and `scales` are in pivot order."""
    n, panel, roots = len(signs), owners(layout.panels["width"]), 1 / reciprocals.real.astype(float)
    phases, (row_scale, scale), strict = pivoting.signs, scales, []
    for half, order in zip(halves, (row_pivot_order(pivoting), pivot_order(pivoting.swaps)), strict=True):
        # A panel's own rows are stored as they were pivoted, and the rows below it as they were before.
        stored = sp.coo_array(sp.tril(as_csc(layout, half), -1))
        is_own = panel[stored.row] == panel[stored.col]
        rows = np.where(is_own, stored.row, inverse_of(order)[stored.row])
        data = stored.data * np.where(is_own & (half is halves[0]), phases[rows], 1.0 + 0 * roots[rows])
        strict.append(sp.csc_array((data, (rows, stored.col)), (n, n)))
    L = sp.diags_array(1 / row_scale) @ strict[0] @ sp.diags_array(row_scale / roots / phases) + sp.eye_array(n)
    U = sp.diags_array(roots * phases) @ strict[1].conj().T + sp.diags_array(roots**2 * signs)
    return sp.csc_array(L), sp.csr_array(sp.diags_array(1 / row_scale) @ U @ sp.diags_array(1 / scale))


def parity(perm: Ints) -> int:
    return -1 if np.count_nonzero(swaps_for(perm.astype(np.int32))) % 2 else 1
