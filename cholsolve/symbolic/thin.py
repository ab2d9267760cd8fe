"""A flat list of scalar operations, for factors whose columns are too short for any block to pay."""

import numpy as np

from cholsolve.records import THIN_COLUMN, Ints, Plan, Table, Thin
from cholsolve.symbolic.indexing import offsets, owners, ranges

THIN_FLOPS_PER_COLUMN = 40


def is_thin(flops: float, n: int) -> bool:
    return flops <= THIN_FLOPS_PER_COLUMN * n < 2**31


def thin_program(plan: Plan) -> Thin | None:
    panels, n = plan.panels, len(plan.diagonal) - 1
    if not is_thin(panels["width"] @ (panels["height"] - panels["width"] / 2) ** 2, n):
        return None
    panel = owners(panels["width"])
    local = np.arange(n) - panels["first_column"][panel]
    columns = np.empty(n, THIN_COLUMN)
    columns["offset"] = panels["offset"][panel] + local * (panels["stride"][panel] + 1)
    columns["row_start"] = panels["row_start"][panel] + local
    columns["height"] = height = panels["height"][panel] - local
    places = np.repeat(panels["offset"], panels["end_entry"] - panels["first_entry"]) + plan.places
    return Thin(columns, plan.rows, places.astype(np.int32), _list_targets(columns, plan.rows, height))


def _list_targets(columns: Table, rows: Ints, height: Ints) -> Ints:
    """Entries (i, k) and (j, k) of a column, with i >= j > k, update entry (i, j)."""
    column, row = owners(height), rows[ranges(columns["row_start"], height)]
    below = np.flatnonzero(row != column)
    count = offsets(height)[column[below] + 1] - below
    wanted = np.repeat(row[below].astype(np.int64) << 32, count) | row[ranges(below, count)]
    found = np.searchsorted(column.astype(np.int64) << 32 | row, wanted)
    return ranges(columns["offset"], height).astype(np.int32)[found]
