"""A flat list of scalar operations, for factors whose columns are too short for any block to pay."""

import numpy as np

from cholsolve.kernels.jit import lean_kernel
from cholsolve.records import THIN_COLUMN, Plan, Thin
from cholsolve.symbolic.indexing import lower_bound, owners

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
    thin = Thin(columns, plan.rows, places.astype(np.int32), np.empty(height @ (height - 1) // 2, np.int32))
    _list_targets(thin)
    return thin


@lean_kernel
def _list_targets(thin: Thin) -> None:
    listed = 0
    for source in thin.columns:
        rows = thin.rows[source.row_start : source.row_start + source.height]
        for j in range(1, source.height):
            target = thin.columns[rows[j]]
            for row in rows[j:]:
                at = lower_bound(thin.rows, target.row_start, target.row_start + target.height, row)
                thin.targets[listed], listed = target.offset + at - target.row_start, listed + 1
