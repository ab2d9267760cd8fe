"""The analysed pattern in canonical form: symmetric CSR with both triangles, sorted and without duplicates."""

import weakref

import numpy as np

from cholsolve.inputs.entry_map import EntryMap, identity_map, map_entries
from cholsolve.inputs.pattern import Pattern, entries_used, has_one_side, missing_diagonal, no_diagonal
from cholsolve.records import Graph, MatrixLike, Sparse, Symmetry
from cholsolve.symbolic.entries import find_symmetry, graph_of
from cholsolve.symbolic.graph import adjacency


class CanonicalPattern:
    """`entry_map` leads here from the matrix as it was given, of which only `triangle` is read if that is set."""

    def __init__(self, triangle: str | None, graph: Graph, symmetry: Symmetry, entry_map: EntryMap) -> None:
        self.n, self.triangle, self.symmetry, self.entry_map = len(graph.indptr) - 1, triangle, symmetry, entry_map
        self.is_one_sided = False  # whether one triangle was empty, although both are read
        self._graph: Graph | None = graph
        self._unsorted_matrix: weakref.ref[Sparse] | None = None

    def release_graph(self) -> None:
        """Free the column indices, which `symmetry` implies."""
        self._graph = None

    @property
    def graph(self) -> Graph:
        """The canonical pattern. Usual steps never need it, so it is only rebuilt on demand."""
        if self._graph is None:  # before Python 3.12, cached_property takes a lock that a fork would strand
            self._graph = graph_of(self.symmetry)
        return self._graph

    def watch(self, matrix: MatrixLike) -> None:
        """SciPy sorts a matrix in place during many operations. Note one that it may sort, but do not keep it."""
        if self.entry_map.slots is not None and not _is_sorted(matrix):
            self._unsorted_matrix = weakref.ref(matrix)

    def matrix_sorted_since(self) -> Sparse | None:
        """The analysed matrix if it is still alive and has been sorted since, and otherwise None."""
        matrix = None if self._unsorted_matrix is None else self._unsorted_matrix()
        return matrix if matrix is not None and _is_sorted(matrix) else None

    def pattern_of(self, entry_map: EntryMap) -> Pattern:
        kept = entry_map.pattern
        return kept if isinstance(kept, Pattern) else Pattern(entry_map.format, self.n, *self.graph)


def canonical_form(
    pattern: Pattern, triangle: str | None, fills_diagonal: bool = False, may_be_one_sided: bool = False
) -> CanonicalPattern:
    """With `fills_diagonal`, diagonal entries that are not stored count as zeros, and otherwise they are an error."""
    graph = Graph(pattern.outer, pattern.inner)
    if pattern.format != "coo" and triangle is None and (symmetry := find_symmetry(graph)):
        return CanonicalPattern(triangle, graph, symmetry, identity_map(pattern))
    rows, columns = coordinates = pattern.coordinates()
    if not fills_diagonal and (row := missing_diagonal(pattern.n, rows, columns)) is not None:
        raise no_diagonal(row)
    is_one_sided = has_one_side(rows, columns, triangle, may_be_one_sided and triangle is None)
    if triangle is not None:
        rows, columns = rows[used := entries_used(rows, columns, triangle)], columns[used]
    if fills_diagonal:
        rows, columns = (np.append(indices, np.arange(pattern.n, dtype=np.int32)) for indices in (rows, columns))
    graph = adjacency(pattern.n, rows, columns)
    symmetry = find_symmetry(graph)
    assert symmetry is not None
    result = CanonicalPattern(triangle, graph, symmetry, map_entries(pattern, coordinates, triangle, graph))
    result.is_one_sided = is_one_sided
    return result


def _is_sorted(matrix: Sparse) -> bool:
    """Other formats are converted anew at each step, so their order cannot change."""
    layout = getattr(matrix, "format", None)
    return matrix.has_canonical_format if layout == "coo" else layout not in ("csr", "csc") or matrix.has_sorted_indices
