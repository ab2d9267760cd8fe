"""An analysis as plain arrays and numbers, for files and pickles.

Only the pattern, the order and the supernodes' bounds are kept. Whatever is tuned to the kernels or to a processor is
derived anew on loading, so that a snapshot stays valid when those change.
"""

from typing import Any, TypeAlias

import numpy as np

from cholsolve.errors import InputError
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.inputs.canonical import canonical_form
from cholsolve.inputs.pattern import Pattern, checked_copy
from cholsolve.records import Elimination
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure, Summary
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.rows import find_rows, with_sorted_rows

Snapshot: TypeAlias = dict[str, Any]


@without_any_traps
def snapshot_structure(structure: Structure) -> Snapshot:
    pattern = structure.pattern.pattern_of(structure.pattern.entry_map)
    order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
    return {**pattern._asdict(), "triangle": structure.pattern.triangle, **order, **structure.summary._asdict()}


@without_any_traps
def restore_structure(snapshot: Snapshot) -> Structure:
    pattern = checked_copy(Pattern(*(snapshot[name] for name in Pattern._fields)))
    n, summary = pattern.n, Summary(*(snapshot[name] for name in Summary._fields))
    perm = distinct_indices(snapshot["perm"], n, "the saved permutation")
    first = distinct_indices(snapshot["first_column"], n + 1, "the saved supernodes")
    if (
        len(perm) != n
        or first[0] != 0
        or first[-1] != n
        or (np.diff(first) <= 0).any()
        or n - summary.num_last not in first
    ):
        raise InputError("the saved analysis does not fit its own pattern")
    source = canonical_form(pattern, snapshot["triangle"], fills_diagonal=True)
    supernodes = with_sorted_rows(find_rows(source.graph, perm, first))
    return complete_structure(source, Elimination(perm, supernodes), summary)
