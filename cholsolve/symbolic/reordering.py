"""Reordering the columns within each supernode, so that the rows below other supernodes form few, large blocks."""

from cholsolve.records import Elimination
from cholsolve.symbolic.refinement import refine
from cholsolve.symbolic.rows import with_sorted_rows
from cholsolve.symbolic.tsp import tour

ENTRIES_PER_ROW = 30  # reordering takes as long for each row listed as it saves our tiles on so many entries of L
FLOPS_PER_ENTRY = 400  # gain as much as one entry


def reordering_pays(elimination: Elimination, nnz: int, flops: int, steps: int) -> bool:
    return steps * (nnz + flops / FLOPS_PER_ENTRY) > ENTRIES_PER_ROW * len(elimination.supernodes.rows)


def reorder_columns(elimination: Elimination, rule: str | None, num_last: int) -> Elimination:
    """The fill does not change, and the last `num_last` columns stay in place. The result has sorted rows."""
    perm, supernodes, _ = elimination
    if rule is None:
        return Elimination(perm, with_sorted_rows(supernodes))
    order = (refine if rule == "pr" else tour)(supernodes, len(perm) - num_last)
    return Elimination(perm[order], with_sorted_rows(supernodes, order))
