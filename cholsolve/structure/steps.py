"""The symbolic phase, step by step."""

from typing import Any

import numpy as np

from cholsolve.errors import InputError
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.inputs.canonical import canonical_form
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.inputs.pattern import Pattern, checked_copy
from cholsolve.ordering.choice import choose_ordering
from cholsolve.records import EliminationTree, Graph, Ints, Supernodes
from cholsolve.runtime.machine import return_freed_memory
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Decisions, Structure
from cholsolve.symbolic.counts import flops_of
from cholsolve.symbolic.indexing import offsets
from cholsolve.symbolic.merging import merge_by_cost, merge_within_budget
from cholsolve.symbolic.refinement import refine
from cholsolve.symbolic.rows import find_rows, with_sorted_rows
from cholsolve.symbolic.simplicial import is_thin
from cholsolve.symbolic.supernodes import fundamental_partition, regroup
from cholsolve.symbolic.tsp import tour


@without_any_traps
def plan_structure(pattern: Pattern, options: AnalysisOptions, steps: int, fills_diagonal: bool = False) -> Structure:
    """Analyse a pattern that is expected to be factored `steps` times."""
    source = canonical_form(checked_copy(pattern), options.triangle, fills_diagonal)
    structure = Structure(source, *_decide(source.graph, options, steps))
    return_freed_memory(structure.factor_bytes(np.dtype(float), is_serial=False))
    return structure


def _decide(graph: Graph, options: AnalysisOptions, steps: int) -> tuple[Decisions, Supernodes]:
    n = len(graph.indptr) - 1
    last = distinct_indices(() if options.last is None else options.last, n, "last")
    name, tree = choose_ordering(graph, _checked_ordering(options.ordering, n), last, steps)
    perm, first_column = _merge(tree, last, options.merge)
    supernodes, order = find_rows(graph, perm, first_column), None
    if options.reorder is not None:
        order = (refine if options.reorder == "pr" else tour)(supernodes, n - len(last))
        perm = perm[order]
    nnz = int(tree.colcount.sum(dtype=np.int64))
    return Decisions(name, perm, first_column, len(last), nnz, flops_of(tree)), with_sorted_rows(supernodes, order)


def _checked_ordering(ordering: Any, n: int) -> str | Ints:
    if isinstance(ordering, str):
        return ordering
    perm = distinct_indices(ordering, n, "the permutation given as ordering")
    if len(perm) != n:
        raise InputError(f"the permutation given as ordering has {len(perm)} entries, but the matrix has {n} rows")
    return perm


def _merge(tree: EliminationTree, last: Ints, budget: float | None) -> tuple[Ints, Ints]:
    """The permutation and each supernode's first column. The `last` unknowns form the final supernode."""
    is_last = np.isin(tree.perm, last)
    partition = fundamental_partition(tree, is_last)
    closed = is_last[offsets(partition.width)[:-1]]
    if budget is not None:
        top = merge_within_budget(partition, closed, float(budget))
    elif is_thin(flops_of(tree) + len(last) ** 3, len(tree.perm)):
        top = np.arange(len(closed), dtype=np.int32)
    else:
        top = merge_by_cost(partition, closed)
    top[closed] = len(top) - 1
    columns, first_column = regroup(partition, top)
    perm = tree.perm[columns]
    perm[len(perm) - len(last) :] = last
    return perm, first_column
