"""scikit-sparse 0.5's elimination trees, separators and orderings, which read only a pattern.

Their `kind` is "sym" for A itself, "row" for A A', or "col" for A' A.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.compat.cholmod5_inputs import as_csc_array, index_type_of, require_one_of
from cholsolve.records import NONE, Graph, Ints, MatrixLike, Sparse
from cholsolve.symbolic.counts import counted_tree
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of
from cholsolve.symbolic.rows import find_rows

LEFT, RIGHT, SEPARATOR = 0, 1, 2
LARGEST_SIDE = 0.6  # as a share of the vertices
SMALL, GOOD_SEPARATOR = 200, 1.0  # the defaults of nd_small and nd_oksep


class SymbolicCholFactor(NamedTuple):
    """The entries in each column of L, the elimination tree's height, its parents and postorder, and the pattern."""

    count: Any
    h: int
    parent: Ints
    post: Ints
    L: sp.csc_array | None


class SeparatorTree:
    """`cmember` gives each vertex's component, and `cp` each component's parent or -1. Children come first."""

    def __init__(self, cp: Ints, cmember: Ints) -> None:
        self.cp, self.cmember = np.ascontiguousarray(cp), np.ascontiguousarray(cmember)

    def prune(self, *, nd_oksep: float | None = None, nd_small: int | None = None) -> "SeparatorTree":
        """Merge each subtree with fewer than `nd_small` vertices, or more than `nd_oksep` of them in its root."""
        parent, sizes = self.cp.astype(np.int32), np.bincount(self.cmember, minlength=len(self.cp))
        is_whole = ~_is_worth_cutting(sizes, subtree_sums(parent, sizes), nd_oksep, nd_small)
        is_kept = path_sums(parent, is_whole) == is_whole
        # In a postorder, the next component that is kept is the root of the merged subtree.
        name = np.cumsum(is_kept) - is_kept
        cp = np.where(parent == NONE, NONE, name[parent])[is_kept]
        return SeparatorTree(cp.astype(self.cp.dtype), name[self.cmember].astype(self.cmember.dtype))

    def __repr__(self) -> str:
        return f"SeparatorTree(components={len(self.cp)}, nodes={len(self.cmember)})"


def symbfact(A: MatrixLike, *, kind: str | None = None, lower: bool = False, return_factor: bool = False) -> Any:
    """The symbolic factorization in the natural order. "sym" reads the upper triangle, and the kind "lo" the lower."""
    A = as_csc_array(A)
    pattern, index = _pattern_of(A, kind, {"sym": sp.triu, "lo": sp.tril}), index_type_of(A)
    graph, order, L = _graph_of(pattern), np.arange(n := pattern.shape[0], dtype=np.int32), None
    post, parent, count = counted_tree(graph, order, np.ones(n, np.int64))
    height, place = int(path_sums(parent, np.ones(n)).max(initial=0)), inverse_of(post)
    if return_factor:
        found = find_rows(graph, order, np.arange(n + 1, dtype=np.int32))
        L = sp.csc_array((np.ones(len(found.rows), bool), found.rows, found.row_start), (n, n))
        L = (L if lower else L.T.tocsc()).sorted_indices()
        L.indices, L.indptr = L.indices.astype(index), L.indptr.astype(index)
    count = count[place] * bool(A.nnz)  # scikit-sparse counts no diagonal in an empty matrix
    parent = np.where(parent == NONE, NONE, post[parent])[place]
    return SymbolicCholFactor(count.astype(index), height, parent.astype(index), post.astype(index), L)


def etree(A: MatrixLike, *, kind: str | None = None, return_post: bool = False) -> Any:
    """Each column's parent in the elimination tree, and if asked a postorder. The kinds are those of `symbfact`."""
    tree = symbfact(A, kind=kind)
    return (tree.parent, tree.post) if return_post else tree.parent


def bisect(A: MatrixLike, *, kind: str | None = None) -> Ints:
    """For each vertex 0 or 1 for its side, or 2 if it is in the separator. "sym" reads the lower triangle."""
    return _sides(_pattern_of(A := as_csc_array(A), kind, {"sym": sp.tril})).astype(index_type_of(A))


def metis(A: MatrixLike, *, kind: str | None = None) -> Ints:
    """An order by nested dissection, which here is our own."""
    return _dissected(_pattern_of(A := as_csc_array(A), kind, {"sym": sp.tril})).astype(index_type_of(A))


def nesdis(
    A: MatrixLike,
    *,
    kind: str | None = None,
    return_separator: bool = False,
    nd_small: int | None = None,
    nd_components: bool | None = None,
    nd_oksep: float | None = None,
    nd_camd: int | None = None,
) -> Any:
    """An order by nested dissection, and if asked its `SeparatorTree`. `nd_components` has no effect."""
    pattern, index = _pattern_of(A := as_csc_array(A), kind, {"sym": sp.tril}), index_type_of(A)
    cp, cmember = list[int](), np.zeros(n := pattern.shape[0], index)

    def dissect(vertices: Ints) -> int:
        children = []
        if A.nnz and _is_worth_cutting(0, len(vertices), nd_oksep, nd_small):
            sides = _sides(pattern[vertices][:, vertices])
            left, right, separator = (vertices[sides == side] for side in (LEFT, RIGHT, SEPARATOR))
            if len(left) and len(right) and _is_worth_cutting(len(separator), len(vertices), nd_oksep, nd_small):
                children, vertices = [dissect(left), dissect(right)], separator
        cmember[vertices] = own = len(cp)
        cp.append(NONE)
        for child in children:
            cp[child] = own
        return own

    dissect(np.arange(n))
    order = np.arange(n) if nd_camd == 0 else _dissected(pattern)
    order = order[np.argsort(cmember[order], kind="stable")].astype(index)
    return (order, SeparatorTree(np.array(cp, index), cmember)) if return_separator else order


def _is_worth_cutting(separator: Any, whole: Any, nd_oksep: float | None, nd_small: int | None) -> Any:
    share, least = GOOD_SEPARATOR if nd_oksep is None else nd_oksep, SMALL if nd_small is None else nd_small
    return (whole >= least) & (separator <= share * whole)


def _pattern_of(A: Sparse, kind: str | None, triangles: dict[str, Any]) -> sp.csr_array:
    """A symmetric one, with a whole diagonal."""
    require_one_of([*triangles, "row", "col"], kind := "sym" if kind is None else kind, "factorization kind")
    if kind in triangles and A.shape[0] != A.shape[1]:
        raise ValueError(f"Input matrix A must be square, got shape {A.shape}.")
    stored = sp.csc_array((np.ones(len(A.indices), bool), A.indices, A.indptr), A.shape, copy=True)
    half = triangles[kind](stored) if kind in triangles else stored @ stored.T if kind == "row" else stored.T @ stored
    return sp.csr_array(half + half.T + sp.eye_array(half.shape[0], dtype=bool)).sorted_indices()


def _graph_of(pattern: sp.csr_array) -> Graph:
    return Graph(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32))


def _dissected(pattern: sp.csr_array) -> Ints:
    is_diagonal = pattern.nnz == pattern.shape[0]
    return np.arange(pattern.nnz) if is_diagonal else cholsolve.analyze(pattern, ordering="dissection").perm


def _sides(pattern: sp.csr_array) -> Ints:
    """The top of an elimination tree is a separator, since no edge joins two of the subtrees below it."""
    if (n := pattern.shape[0]) == pattern.nnz:
        return np.where(np.arange(n) == n - 1, SEPARATOR, np.arange(n) >= n // 2)
    post, parent, _ = counted_tree(_graph_of(pattern), _dissected(pattern), np.ones(n, np.int64))
    sizes = subtree_sums(parent, np.ones(n)).astype(int)
    is_top, sides, taken = sizes > LARGEST_SIDE * n, np.full(n, SEPARATOR), [0, 0]
    roots = np.flatnonzero(~is_top & ((parent == NONE) | is_top[parent]))
    for root in roots[np.argsort(-sizes[roots], kind="stable")]:
        sides[post[root + 1 - sizes[root] : root + 1]] = side = int(taken[RIGHT] < taken[LEFT])
        taken[side] += sizes[root]
    for side in np.argsort(taken):  # a vertex that does not touch the other side can join this one
        sides[(sides == SEPARATOR) & ~(pattern @ (sides == 1 - side))] = side
    return sides
