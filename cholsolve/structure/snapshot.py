"""An analysis as plain arrays and numbers, for files and pickles.

Only the pattern, the order and the supernodes' bounds are kept. Whatever is tuned to the kernels or to a processor is
derived anew on loading, so that a snapshot stays valid when those change.
"""

from typing import Any, TypeAlias

import numpy as np

from cholsolve.errors import InputError
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.pattern import Pattern, checked_copy
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, UNSYMMETRIC, Elimination, Ints
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure, Summary
from cholsolve.structure.row_order import RowOrder
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.rows import find_rows, with_sorted_rows

Snapshot: TypeAlias = dict[str, Any]
MISFIT = "the saved analysis does not fit its own pattern"


@without_any_traps
def snapshot_structure(structure: Structure) -> Snapshot:
    pattern = structure.given_pattern.pattern_of(structure.given_pattern.entry_map)
    order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
    pivoting = {}
    if structure.product != DEFINITE:
        pivoting = {"form": int(structure.product), "panel_bounds": structure.panel_bounds}
    if structure.kept_order is not None:
        order["kept_order"] = structure.kept_order
    if structure.row_order is not None:
        order["row_order"], pivoting["keeps_diagonal"] = structure.row_order.order, structure.row_order.keeps_diagonal
    given = {**pattern._asdict(), "triangle": structure.given_pattern.triangle}
    return {**given, **order, **structure.summary._asdict(), **pivoting}


@without_any_traps
def restore_structure(snapshot: Snapshot) -> Structure:
    given = checked_copy(Pattern(*(snapshot[name] for name in Pattern._fields)))
    summary, product = Summary(*(snapshot[name] for name in Summary._fields)), snapshot.get("form", DEFINITE)
    is_last_a_supernode = given.n - summary.num_last in snapshot["first_column"]
    if product not in (DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC, UNSYMMETRIC) or not is_last_a_supernode:
        raise InputError(MISFIT)
    pattern = canonical_form(given, snapshot["triangle"], fills_diagonal=True, may_be_one_sided=True)
    kept, order = (
        _order(snapshot[name], pattern.n) if name in snapshot else None for name in ("kept_order", "row_order")
    )
    rows = None if order is None else RowOrder(pattern, order, bool(snapshot["keeps_diagonal"]))
    pattern = pattern if rows is None else rows.inner
    structure = complete_structure(pattern, restore_elimination(pattern, snapshot, product), summary, product)
    return structure._replace(kept_order=kept, row_order=rows)


def _order(saved: Ints, n: int) -> Ints:
    if len(order := distinct_indices(saved, n, "the saved order")) != n:
        raise InputError(MISFIT)
    return order


def restore_elimination(pattern: CanonicalPattern, snapshot: Snapshot, product: int) -> Elimination:
    perm = distinct_indices(snapshot["perm"], pattern.n, "the saved permutation")
    first = _bounds(snapshot["first_column"], pattern.n)
    bounds = None if product == DEFINITE else _bounds(snapshot["panel_bounds"], pattern.n)
    if len(perm) != pattern.n or not (bounds is None or np.isin(first, bounds).all()):
        raise InputError(MISFIT)
    return Elimination(perm, with_sorted_rows(find_rows(pattern.graph, perm, first)), bounds)


def _bounds(saved: Ints, n: int) -> Ints:
    bounds = distinct_indices(saved, n + 1, "the saved supernodes")
    if bounds[0] != 0 or bounds[-1] != n or (np.diff(bounds) <= 0).any():
        raise InputError(MISFIT)
    return bounds
