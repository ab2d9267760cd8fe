"""The judge of every answer. It sees only A, b and x, and units, penalties and contrasts of materials do not sway it.

The backward error is the least relative change of the entries of A and b that makes x exact: the largest
|r_i| / (|A| |x| + |b|)_i (Oettli and Prager, 1964). Where the solution all but vanishes, as far from a point load,
no method can keep that small. Such a row is excused, and measured against the forces in the body that it belongs to,
after Arioli, Demmel and Duff (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.accuracy.precise import precise_residual
from cholsolve.inputs.scaling import row_roots
from cholsolve.ranks.halo import NO_HALO, Halo
from cholsolve.records import Flags, Floats, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.libraries import prepare_import
from cholsolve.runtime.pointers import at as pointer_at
from cholsolve.runtime.pointers import scalar_like
from cholsolve.symbolic.indexing import ranges

NEGLIGIBLE = 1e-8  # the share of its body's forces below which a row counts as vanishing
SMALLEST = np.finfo(float).tiny / np.finfo(float).eps  # below this, underflow takes digits away


class Residual(NamedTuple):
    """Each array has a column for each right-hand side."""

    vectors: Floats  # b - A x
    terms: Floats  # |A| |x| + |b|
    error: Floats  # the backward error, with no row excused
    mean: Floats  # that of the average row


class ErrorMeasure:
    """It is given this rank's rows of A, and copies nothing. Vectors are columns in double precision."""

    def __init__(self, graph: Graph, values: Floats, halo: Halo = NO_HALO) -> None:
        self.graph, self.values, self.halo, self._team = graph, values, halo, halo.team
        self._n = self._team.sum(len(graph.indptr) - 1)
        self._sizes: tuple[Floats, Floats] | None = None
        self._body: Ints | None = None

    def norm(self) -> float:
        """The 1-norm, on one rank."""
        return float(np.bincount(self.graph.indices, abs(self.values)).max(initial=0))

    def times(self, x: Floats) -> Floats:
        dtype = np.result_type(self.values, x)
        columns, products = np.ascontiguousarray(self.halo.widened(x).T, dtype), np.empty(x.shape[::-1], dtype)
        for column, product in zip(columns, products, strict=True):
            _multiply(self.graph, self.values, column, product)
        return products.T

    def residual(self, x: Floats, b: Floats, ignored: Ints | None = None) -> Residual:
        """`ignored` lists rows whose residual is to count as zero."""
        dtype = np.result_type(self.values, x, b)
        x, b = (np.ascontiguousarray(each, dtype) for each in (self.halo.widened(x), b))
        r, terms, errors = np.empty_like(b), np.empty(b.shape), np.zeros((2, b.shape[1]))
        vectors = (x.reshape(-1), b.reshape(-1), r.reshape(-1), terms.reshape(-1))
        if b.shape[1] == 1:
            errors[:, 0] = _measure_one(self.graph, self.values, *vectors)
        else:
            _measure_many(self.graph, self.values, vectors, errors[0], errors[1])
        if ignored is not None and len(ignored):
            r[ignored] = 0
            errors[:] = (each := abs(r) / np.maximum(terms, SMALLEST)).max(axis=0), each.sum(axis=0)
        worst, total = errors if self._team.size == 1 else (self._team.max(errors[0]), self._team.sum(errors[1]))
        return Residual(r, terms, np.where(total < np.inf, worst, np.inf), total / max(self._n, 1))

    def forces(self, x: Floats) -> Floats:
        """|A| |x|, without the diagonal, where a penalty would be."""
        sizes, forces = np.ascontiguousarray(self.halo.widened(abs(x)).T, float), np.empty(x.shape[::-1])
        for column, result in zip(sizes, forces, strict=True):
            _sum_sizes(self.graph, self.values, self.halo.first, column, result, np.empty(len(x)))
        return forces.T

    def precise_residual(self, x: Floats, b: Floats) -> Floats:
        return precise_residual(self.graph, self.values, self.halo.widened(x), b)

    def unknowns_in(self, rows: Flags) -> Flags:
        """For each column of flags on the rows, the unknowns that those rows hold."""
        (row, column), (indptr, indices) = np.nonzero(rows), self.graph
        places = ranges(indptr[row], lengths := indptr[row + 1] - indptr[row])
        counts = self.halo.widened(np.zeros(rows.shape, np.int32))
        counts[indices[places][is_held := self.values[places] != 0], column.repeat(lengths)[is_held]] = 1
        return self.halo.summed(counts) > 0

    def excused(self, x: Floats, residual: Residual) -> tuple[Floats, Floats]:
        """The backward error with the rows that vanish excused, and with every row excused."""
        gaps, (terms, loose) = abs(residual.vectors), self.allowances(x, residual)
        return self._largest(gaps / terms), self._largest(gaps / loose)

    def allowances(self, x: Floats, residual: Residual) -> tuple[Floats, Floats]:
        """What each row's residual is divided by, for those two errors.

        A row must vanish beside the largest unknown, and also beside the largest force, which no units affect.
        """
        (sums, roots), terms = self._row_sizes(), np.maximum(residual.terms, SMALLEST)
        overall = roots * self._largest(forces := self.forces(x) / roots)
        loose = terms + overall
        if self._team.any((terms < NEGLIGIBLE * overall).any()):
            typical = np.minimum(roots * self._largest_in_body(forces), sums * self._largest(abs(x)))
            terms = np.where(terms < NEGLIGIBLE * typical, typical, terms)
        return terms, loose

    def _largest(self, values: Floats) -> Floats:
        return self._team.max(values.max(axis=0, initial=0))

    def _row_sizes(self) -> tuple[Floats, Floats]:
        """The rows' sums, and their roots."""
        if self._team.any(self._sizes is None) or self._sizes is None:
            sums, diagonal = np.empty((2, len(self.graph.indptr) - 1))
            _sum_sizes(self.graph, self.values, self.halo.first, self.halo.widened(np.ones_like(sums)), sums, diagonal)
            self._sizes = (
                (sums + diagonal)[:, None],
                row_roots(self.graph, diagonal, self.values, self.halo)[:, None],
            )
        return self._sizes

    def _largest_in_body(self, values: Floats) -> Floats:
        """For each row, the largest of the values in its connected component."""
        if self._team.any(self._body is None) or self._body is None:
            self._body = _bodies(self.graph, self.values, self.halo)
        largest = np.zeros((self._team.max(self._body.max(initial=0)) + 1, values.shape[1]))
        np.maximum.at(largest, self._body, values)
        return self._team.max(largest)[self._body]


def backward_error(A: sp.csr_array, x: Floats, b: Floats) -> float:
    """The largest of any column's."""
    values = A.data.astype(np.result_type(A.dtype, x, b, float))
    measure = ErrorMeasure(Graph(A.indptr.astype(np.int64), A.indices.astype(np.int32)), values)
    return float(measure.excused(x, measure.residual(x, b))[0].max(initial=0))


def _bodies(graph: Graph, values: Floats, halo: Halo) -> Ints:
    """Each rank finds the components of its own rows, and then all join those that meet in a halo."""
    prepare_import("scipy.sparse.csgraph")
    from scipy.sparse.csgraph import connected_components

    team, own = halo.team, slice(halo.first, halo.first + len(graph.indptr) - 1)
    indptr = np.pad(graph.indptr, (own.start, len(halo.widened(graph.indptr[1:])) - own.stop), "edge")
    links = sp.csr_array((values != 0, graph.indices.copy(), indptr), shape=(len(indptr) - 1,) * 2)
    links.eliminate_zeros()
    count, body = connected_components(links, directed=False)
    body = body + sum((counts := team.share(count))[: team.rank])
    joins = np.hstack(team.share(np.delete([body, halo.widened(body[own])], own, axis=1)))
    return connected_components(sp.csr_array((joins[0] + 1, joins), (sum(counts),) * 2), directed=False)[1][body[own]]


@inlined
def _size(number: complex) -> float:
    return abs(number.real) + abs(number.imag)


@kernel
def _sum_sizes(graph: Graph, values: Floats, first: int, x: Floats, forces: Floats, diagonal: Floats) -> None:
    for i in range(len(forces)):
        total = diagonal[i] = 0.0
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            size, is_own = _size(values[at]), graph.indices[at] == first + i
            total += 0.0 if is_own else size * x[np.uint64(graph.indices[at])]
            diagonal[i] += size if is_own else 0.0
        forces[i] = total


@kernel
def _multiply(graph: Graph, values: Floats, x: Floats, product: Floats) -> None:
    for i in range(np.uint64(len(product))):
        total = scalar_like(pointer_at(x, 0), 0.0)
        for entry in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + np.uint64(1)])):
            total += values[entry] * x[np.uint64(graph.indices[entry])]
        product[i] = total


@kernel
def _measure_one(graph: Graph, values: Floats, x: Floats, b: Floats, r: Floats, terms: Floats) -> tuple[float, float]:
    """The rows' largest backward error, and their sum."""
    worst = total = 0.0
    for i in range(np.uint64(len(b))):
        left, size = b[i], _size(b[i])
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + np.uint64(1)])):
            term = values[at] * x[np.uint64(graph.indices[at])]
            left, size = left - term, size + _size(term)
        r[i], terms[i], error = left, size, _size(left) / max(size, SMALLEST)
        worst, total = max(worst, error), total + error
    return worst, total


@kernel
def _measure_many(graph: Graph, values: Floats, vectors: tuple[Floats, ...], worst: Floats, total: Floats) -> None:
    """The vectors are stored row by row."""
    (x, b, r, terms), columns = vectors, np.uint64(len(worst))
    for i in range(len(graph.indptr) - 1):
        row = np.uint64(i) * columns
        for k in range(row, row + columns):
            r[k], terms[k] = b[k], _size(b[k])
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            value, start = values[at], np.uint64(graph.indices[at]) * columns
            for k in range(columns):
                term = value * x[start + k]
                r[row + k] -= term
                terms[row + k] += _size(term)
        for k in range(columns):
            error = _size(r[row + k]) / max(terms[row + k], SMALLEST)
            worst[k], total[k] = max(worst[k], error), total[k] + error
