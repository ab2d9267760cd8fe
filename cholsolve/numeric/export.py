"""Moving numbers between panels and formats that do not depend on how the panels are cut."""

import numpy as np
import scipy.sparse as sp

from cholsolve.records import Floats, Ints, Layout, Table
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.indexing import offsets, owners
from cholsolve.symbolic.layout import diagonal_of


def column_starts(panels: Table) -> Ints:
    """Where each column starts when the columns are packed, each from its diagonal down."""
    panel = owners(panels["width"])
    return offsets(panels["height"][panel] - (np.arange(len(panel)) - panels["first_column"][panel]))


def packed_columns(panels: Table, storage: Floats) -> Floats:
    packed = np.empty(column_starts(panels)[-1], storage.dtype)
    copy_columns(panels, storage, packed, False)
    return packed


def as_csc(layout: Layout, storage: Floats) -> sp.csc_array:
    """L, without the zeros that merging stores."""
    starts, data = column_starts(layout.panels), packed_columns(layout.panels, storage)
    rows, n = np.empty(len(data), np.int32), len(starts) - 1
    _list_rows(layout, rows)
    data[starts[:-1]] = data[starts[:-1]].real
    matrix = sp.csc_array((data, rows, starts), shape=(n, n))
    matrix.eliminate_zeros()
    return matrix


def trailing_product(panels: Table, storage: Floats, size: int) -> Floats:
    """T T^H, where T is the last `size` rows and columns of L, which are whole panels of one supernode."""
    last = panels[panels["first_column"] >= panels["first_column"][-1] + panels["width"][-1] - size]
    triangle = np.zeros((size, size), storage.dtype)
    columns = np.empty(size * (size + 1) // 2, storage.dtype)
    copy_columns(last, storage, columns, False)
    triangle.T[~np.tri(size, k=-1, dtype=bool)] = columns
    return triangle @ triangle.conj().T


@kernel
def copy_columns(panels: Table, storage: Floats, packed: Floats, into_storage: bool) -> None:
    at = 0
    for panel in panels:
        for j in range(panel.width):
            diagonal = diagonal_of(panel, j)
            for place in range(diagonal, diagonal + panel.height - j):
                if into_storage:
                    storage[place] = packed[at]
                else:
                    packed[at] = storage[place]
                at += 1


@kernel
def _list_rows(layout: Layout, rows: Ints) -> None:
    at = 0
    for panel in layout.panels:
        for j in range(panel.width):
            for row in layout.rows[panel.row_start + j : panel.row_start + panel.height]:
                rows[at] = row
                at += 1
