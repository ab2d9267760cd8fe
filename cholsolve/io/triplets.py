"""Matrices in plain tables: `row column value` triplets, Abaqus's `node dof node dof value`, or a dense square."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message, Remedy, warn_caller
from cholsolve.io.abaqus import labelled_matrix
from cholsolve.io.assemble import EITHER_MIRROR, SAY_WHICH_MIRROR, assemble, mirror_shown, values_in
from cholsolve.io.request import Labelled, Request
from cholsolve.io.sheets import Sheet, columns_of, counts_rows
from cholsolve.records import Floats, Ints

ROW_NAMES, COLUMN_NAMES = {"i", "r", "row", "rows"}, {"j", "c", "col", "cols", "column", "columns"}
IMAGINARY_NAMES = {"im", "imag", "imaginary"}
MAY_BE_WHOLE = Message(
    "the entries lie in one triangle, which may be half of a symmetric matrix or the whole of a triangular one",
    Remedy("mirror it with {}", symmetry=("symmetric", "hermitian")),
    Remedy("Take it as it is with {}", symmetry="general"),
)


def matrix_in(sheet: Sheet, request: Request) -> Labelled | None:
    """None if the table is no matrix. A small square table is taken for entries only if they fill a diagonal."""
    if len(sheet.numbers) < 2 and sheet.numbers[:, :2].tolist() not in ([[0, 0]], [[1, 1]]):
        return None  # more likely what is left of another format's header
    dense = sheet.numbers if sheet.sizes else columns_of(sheet)
    is_square = len(dense) == dense.shape[1]
    if (listed := _from_entries(sheet, request, is_square)) is not None:
        return listed
    return Labelled(sp.csr_array(dense)) if is_square else None


def _from_entries(sheet: Sheet, request: Request, is_square: bool) -> Labelled | None:
    table, names, sizes = sheet.numbers, sheet.names, sheet.sizes
    if _has_counter(table, names):
        table, names = table[:, 1:], names[1:]
    if table.shape[1] == 5 and _are_whole(table[:, :4]).all() and (table[:, [1, 3]] > 0).all():
        listed = labelled_matrix(table, request.symmetry)
        return listed if not is_square or listed.matrix.diagonal().all() else None
    if table.shape[1] not in (3, 4):
        return None
    table = _in_usual_order(table, names)
    if len(bad := np.flatnonzero(~(_are_whole(table[:, :2]) & (table[:, :2] >= 0)).all(axis=1))):
        if is_square or 2 * len(bad) > len(table):
            return None
        row, column = table[bad[0], :2]
        raise InputError(f"entry {bad[0] + 1} is at ({row:g}, {column:g}), but indices are whole numbers from 0 or 1")
    if not sizes and _starts_with_sizes(table):
        table, sizes = table[1:], table[0].astype(np.int64).tolist()
    rows, columns = table[:, :2].astype(np.int64).T + (table[:, :2].min() == 0)
    shape, values = _shape(sizes, rows, columns), values_in(table[:, 2:])
    if is_square and not assemble(shape, rows, columns, values, "general").diagonal().all():
        return None
    if sheet.split_doubt and values.dtype.kind == "c":
        raise InputError(sheet.split_doubt)
    is_triangle = shape[0] == shape[1] and (rows > columns).any() != (rows < columns).any()
    symmetry = _symmetry(rows, columns, values, request) if is_triangle else "general"
    return Labelled(assemble(shape, rows, columns, values, symmetry))


def _symmetry(rows: Ints, columns: Ints, values: Floats, request: Request) -> str:
    """Of entries that lie in one triangle."""
    if request.symmetry is None and request.may_be_unsymmetric:
        raise InputError(MAY_BE_WHOLE)
    if (symmetry := request.symmetry or mirror_shown(rows, columns, values)) is None:
        warn_caller(UserWarning(Message(f"{EITHER_MIRROR}. It is taken for Hermitian", SAY_WHICH_MIRROR)))
    return symmetry or "hermitian"  # as every release has read it


def _has_counter(table: Floats, names: list[str]) -> bool:
    """Whether the first column only numbers the entries."""
    if table.shape[1] not in (4, 5) or len(table) < 2 or not counts_rows(table):
        return False
    if ROW_NAMES & {*names} and COLUMN_NAMES & {*names}:
        return bool(ROW_NAMES & {*names[1:]} and COLUMN_NAMES & {*names[1:]})
    is_complex_diagonal = (table[:, 0] == table[:, 1]).all() and (table[:, 1] != table[:, 2]).any()
    return bool(table.shape[1] == 4 and _are_whole(table[:, 1:3]).all() and not is_complex_diagonal)


def _in_usual_order(table: Floats, names: list[str]) -> Floats:
    row, column = ([k for k, name in enumerate(names) if name in known] for known in (ROW_NAMES, COLUMN_NAMES))
    if not len(row) == len(column) == 1:
        return table
    others = sorted({*range(len(names))} - {*row, *column}, key=lambda k: (names[k] in IMAGINARY_NAMES, k))
    return table[:, [*row, *column, *others]]


def _starts_with_sizes(table: Floats) -> bool:
    """Whether the first row is `rows columns entries`, and not itself an entry. Raises if it may be either."""
    (height, width, count), rest = table[0, :3], table[1:, :2]
    if table.shape[1] != 3 or len(rest) == 0 or not count.is_integer() or (rest > (height, width)).any():
        return False
    if height != width:
        return bool(count == len(rest) > 2 and min(height, width) > 1)
    last = height - (rest.min() == 0)
    has_corner = bool((rest == last).all(axis=1).any())
    is_cut_short = rest.max() < last and count > len(rest) and not (rest[:, 0] == rest[:, 1]).all()
    # An entry in the last row would hardly come just before those of the first.
    is_out_of_turn = height > 2 and any(
        (np.diff(rest[:, k]) >= 0).all() and rest[0, k] <= 1 < rest[-1, k] for k in (0, 1)
    )
    if is_cut_short or (count == len(rest) and (has_corner or is_out_of_turn)):
        return True
    is_only_repeat = has_corner and last == height and len(np.unique(rest, axis=0)) == len(rest)
    if count >= height and (is_only_repeat or is_out_of_turn):
        raise InputError(
            f"the first line may be an entry, or sizes that promise {count:.0f} entries where there are {len(rest)}: "
            "move it down if it is an entry, and otherwise see whether the file is whole, and correct it"
        )
    return False


def _shape(sizes: list[int], rows: Ints, columns: Ints) -> tuple[int, int]:
    n = int(max(rows.max(), columns.max()))
    if len(sizes) == 3 and sizes[0] != sizes[1] and sizes[2] == len(rows):
        return sizes[0], sizes[1]
    if sizes and (sizes[0] < n or sizes[-1] not in (len(rows), sizes[0])):
        raise InputError(
            f"the first line has {sizes}. As sizes, they do not fit the {len(rows)} entries in {n} rows that follow, "
            "so either the file is truncated or that line is an entry with a cell missing"
        )
    return (max(n, *sizes[:1], 0),) * 2


def _are_whole(numbers: Floats) -> Floats:
    return (numbers == np.floor(numbers)) & (abs(numbers) < 2**53)
