"""Reordering within supernodes by partition refinement (Jacquelin, Ng and Peyton, 2018), in O(rows listed).

The columns form an ordered list of classes, at first one per supernode. Each supernode's rows split the classes
that they partly cover, so that those rows end up in few blocks.
"""

import numpy as np

from cholsolve.records import NONE, Ints, Record, Supernodes, Table, table_type
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.symbolic.etree import subtree_sums
from cholsolve.symbolic.indexing import owners, sizes_of

CLASS = table_type(start="i4", size="i4", covered="i4", split_off="i4")
COLUMN = table_type(group="i4", place="i4")


def refine(supernodes: Supernodes, movable: int) -> Ints:
    """The columns in their new order. Only the first `movable` move, and none leaves its supernode."""
    n, width = int(supernodes.first_column[-1]), sizes_of(supernodes.first_column)
    work = subtree_sums(supernodes.parent, width * sizes_of(supernodes.row_start).astype(np.float64) ** 2)
    starts = np.concatenate([supernodes.first_column[supernodes.first_column < movable], np.arange(movable, n + 1)])

    classes, columns = np.zeros(n, CLASS), np.empty(n, COLUMN)
    classes["start"][: len(starts) - 1], classes["size"][: len(starts) - 1] = starts[:-1], sizes_of(starts)
    columns["group"], columns["place"] = owners(sizes_of(starts)), np.arange(n)
    order = np.arange(n, dtype=np.int32)
    _refine(supernodes, np.argsort(-work, kind="stable"), classes, len(starts) - 1, columns, order)
    return order


@kernel
def _refine(supernodes: Supernodes, visits: Ints, classes: Table, count: int, columns: Table, order: Ints) -> None:
    """For each supernode in turn, move its rows to one end of each class that they lie in, and split the class there.

    `order` lists the columns class by class, and `columns` gives each one's class and its place in `order`.
    """
    touched = scratch(len(order) + 1, np.int32)
    for supernode in visits:
        width = supernodes.first_column[supernode + 1] - supernodes.first_column[supernode]
        rows = supernodes.rows[supernodes.row_start[supernode] + width : supernodes.row_start[supernode + 1]]
        num_touched = 0
        for row in rows:
            touched[num_touched] = columns[row].group
            num_touched += classes[columns[row].group].covered == 0
            classes[columns[row].group].covered += 1

        for group in touched[:num_touched]:
            start = classes[group].start
            if start == 0 or classes[columns[order[start - 1]].group].covered == 0:
                count = _split_chain(classes, count, columns, order, group)

        for row in rows:
            covered_part = classes[columns[row].group].split_off
            if covered_part != NONE:
                _move(columns, order, row, classes[covered_part])
                columns[row].group = covered_part
        for group in touched[:num_touched]:
            _shrink(classes[group], classes)


@inlined
def _split_chain(classes: Table, count: int, columns: Table, order: Ints, group: int) -> int:
    """Decide how to split a run of adjacent classes that the rows touch. Returns the new number of classes.

    The covered parts go alternately to the back and to the front, so that those of neighbours meet and form one block.
    """
    follows_covered = False
    while classes[group].covered:
        whole = classes[group]
        end = whole.start + whole.size
        if whole.covered == whole.size:
            whole.split_off, follows_covered = NONE, True
        else:
            whole.split_off = count
            classes[count].start = whole.start if follows_covered else end - whole.covered
            count, follows_covered = count + 1, not follows_covered
        if end == len(order):
            break
        group = columns[order[end]].group
    return count


@inlined
def _move(columns: Table, order: Ints, row: int, part: Record) -> None:
    old, new = columns[row].place, part.start + part.size
    displaced = order[new]
    order[old], order[new] = displaced, row
    columns[displaced].place, columns[row].place = old, new
    part.size += 1


@inlined
def _shrink(whole: Record, classes: Table) -> None:
    if whole.split_off != NONE:
        whole.size -= whole.covered
        if classes[whole.split_off].start == whole.start:
            whole.start += whole.covered
    whole.covered = 0
