"""Adding entries to an analysed pattern, without ordering it again.

A new entry that joins two branches of the elimination tree would tie them into one long chain. So one of its two
unknowns moves up into the supernode where the branches meet, and becomes part of that separator. All other unknowns
keep their order and their supernodes, and only the rows, the layout and the tasks are found anew.
"""

import numpy as np

from cholsolve.inputs.canonical import canonical_form
from cholsolve.inputs.pattern import Pattern
from cholsolve.records import NONE, Elimination, Graph, Ints
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.delays import move_columns
from cholsolve.symbolic.graph import adjacency
from cholsolve.symbolic.indexing import owners, ranges, sizes_of
from cholsolve.symbolic.rows import stored_sizes


@without_any_traps
def with_entries(structure: Structure, rows: Ints, columns: Ints, threads: int) -> Structure:
    """The structure of a pattern that has these entries too, and their mirror images. It has none of them yet."""
    added = adjacency(structure.n, rows, columns)
    graph = _union(structure.pattern.graph, added)
    pattern = canonical_form(Pattern("csr", structure.n, *graph), structure.pattern.triangle)
    bounds = structure.supernodes.first_column if structure.panel_bounds is None else structure.panel_bounds
    target = _target_panels(structure, bounds, added)
    moved = move_columns(graph, Elimination(structure.perm, structure.supernodes), bounds, target)
    if structure.panel_bounds is None:
        moved = moved._replace(panel_bounds=None)
    (old_nnz, old_flops), (nnz, flops) = stored_sizes(structure.supernodes), stored_sizes(moved.supernodes)
    summary = structure.summary
    summary = summary._replace(nnz=summary.nnz + nnz - old_nnz, flops=summary.flops + flops - old_flops)
    return complete_structure(pattern, moved, summary, structure.product, threads, keeps_graph=True)


def _union(graph: Graph, added: Graph) -> Graph:
    """Only the lists that gain an entry are sorted again."""
    n, sizes, gains = len(graph.indptr) - 1, sizes_of(graph.indptr), sizes_of(added.indptr)
    touched, rows = np.flatnonzero(gains), owners(gains)
    places = ranges(graph.indptr[touched], sizes[touched])
    keys = np.repeat(touched.astype(np.int64) * n, sizes[touched]) + graph.indices[places]
    new_keys = np.sort(rows.astype(np.int64) * n + added.indices)
    before = keys.searchsorted(new_keys) - keys.searchsorted(rows.astype(np.int64) * n)
    return Graph(graph.indptr + added.indptr, np.insert(graph.indices, graph.indptr[rows] + before, new_keys % n))


def _target_panels(structure: Structure, bounds: Ints, added: Graph) -> Ints:
    """For each column, the panel that it belongs in. Of an entry's two ends, the one with more new entries moves."""
    first_column, parent = structure.supernodes.first_column, structure.supernodes.parent
    gains, supernode_of = sizes_of(added.indptr), owners(sizes_of(first_column))
    ends = owners(gains), added.indices
    priority = gains.astype(np.int64) * structure.n + structure.place
    mover, other = (structure.place[end[priority[ends[0]] > priority[ends[1]]]] for end in ends)
    meeting = _meeting_points(parent, supernode_of[mover], supernode_of[other])
    must_move = (meeting != supernode_of[mover]) & (meeting != supernode_of[other])
    target = owners(sizes_of(bounds))
    np.maximum.at(target, mover[must_move], target[first_column[meeting[must_move] + 1] - 1])
    return target


def _meeting_points(parent: Ints, first: Ints, second: Ints) -> Ints:
    """The lowest common ancestor of each pair in a postordered forest, or else the later of their roots."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    while len(apart := np.flatnonzero((low != high) & ((parent[low] != NONE) | (parent[high] != NONE)))):
        above = np.where(parent[low[apart]] == NONE, parent[high[apart]], parent[low[apart]])
        staying = np.where(parent[low[apart]] == NONE, low[apart], high[apart])
        low[apart], high[apart] = np.minimum(above, staying), np.maximum(above, staying)
    return high
