"""Matrices in plain tables: `row column value` triplets, Abaqus's `node dof node dof value`, or a dense square."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble
from cholsolve.io.sheets import Sheet, columns_of, counts_rows
from cholsolve.records import Floats, Ints

ROW_NAMES, COLUMN_NAMES = {"i", "r", "row", "rows"}, {"j", "c", "col", "cols", "column", "columns"}


def matrix_in(sheet: Sheet) -> sp.csr_array | None:
    """None if the table is no matrix. A small square table is taken for entries only if they fill a diagonal."""
    if len(sheet.numbers) < 2 and sheet.numbers[:, :2].tolist() not in ([[0, 0]], [[1, 1]]):
        return None  # more likely what is left of another format's header
    dense = sheet.numbers if sheet.sizes else columns_of(sheet)
    is_square = len(dense) == dense.shape[1]
    listed = _from_entries(sheet)
    if listed is not None and (not is_square or listed.diagonal().all()):
        return listed
    return sp.csr_array(dense) if is_square else None


def _from_entries(sheet: Sheet) -> sp.csr_array | None:
    table, names, sizes = sheet
    if table.shape[1] == 4 and len(table) > 1 and counts_rows(table) and _are_whole(table[:, 1:3]):
        table, names = table[:, 1:], names[1:]
    if table.shape[1] == 5 and _are_whole(table[:, :4]) and (table[:, [1, 3]] > 0).all():
        return _from_nodes(table)
    if table.shape[1] not in (3, 4):
        return None
    row, column = ([k for k, name in enumerate(names) if name in known] for known in (ROW_NAMES, COLUMN_NAMES))
    if len(row) == len(column) == 1:
        table = table[:, [*row, *column, *(k for k in range(len(names)) if k not in row + column)]]
    if not _are_whole(table[:, :2]) or table[:, :2].min() < 0:
        return None
    if not sizes and _starts_with_sizes(table):
        table, sizes = table[1:], table[0].astype(np.int64).tolist()
    indices = table[:, :2].astype(np.int64) + (table[:, :2].min() == 0)
    n = int(indices.max())
    if sizes and (sizes[0] < n or (sizes[-1] != len(table) and sizes[-1] != sizes[0])):
        raise InputError(f"the first line gives the sizes {sizes}, but there are {len(table)} entries in {n} rows")
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    rows, columns = indices.T
    is_half = (rows >= columns).all() or (rows <= columns).all()
    return _assembled(max(n, *sizes[:1], 0), rows, columns, values, is_half)


def _starts_with_sizes(table: Floats) -> bool:
    """Whether the first row is `n n entries`, and not itself the last diagonal entry."""
    (height, width, count), rest = table[0, :3], table[1:, :2]
    if table.shape[1] != 3 or len(rest) == 0 or height != width or not count.is_integer() or rest.max() > height:
        return False
    last = height - (rest.min() == 0)
    has_corner = bool((rest == last).all(axis=1).any())
    is_cut_short = rest.max() < last and count > len(rest) and not (rest[:, 0] == rest[:, 1]).all()
    return bool((has_corner and count == len(rest)) or is_cut_short)


def _from_nodes(table: Floats) -> sp.csr_array:
    """The unknowns are numbered by node, and within a node by degree of freedom. Each pair may be listed once."""
    pairs = table[:, :4].astype(np.int64).reshape(-1, 2)
    labels, numbers = np.unique(pairs[:, 0] * (pairs[:, 1].max() + 1) + pairs[:, 1], return_inverse=True)
    rows, columns = numbers.reshape(-1, 2).T + 1
    forward, backward = (rows << 32 | columns)[rows != columns], (columns << 32 | rows)[rows != columns]
    return _assembled(len(labels), rows, columns, table[:, 4], not np.isin(forward, backward).any())


def _assembled(n: int, rows: Ints, columns: Ints, values: Floats, is_half: bool) -> sp.csr_array:
    return assemble((n, n), rows, columns, values, "hermitian" if is_half else "general")


def _are_whole(numbers: Floats) -> bool:
    return bool(((numbers == np.floor(numbers)) & (abs(numbers) < 2**53)).all())
