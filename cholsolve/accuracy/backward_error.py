"""The judge of every answer. It sees only A, b and x, and units, penalties and contrasts of materials do not sway it.

The backward error is the least relative change of the entries of A and b that makes x exact: the largest
|r_i| / (|A| |x| + |b|)_i (Oettli and Prager, 1964). Where the solution all but vanishes, as far from a point load,
no method can keep that small. Such a row is excused, and measured against the forces in the body that it belongs to,
after Arioli, Demmel and Duff (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.scaling import row_roots
from cholsolve.ranks.halo import NO_HALO, Halo
from cholsolve.records import Flags, Floats, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.libraries import prepare_import
from cholsolve.symbolic.indexing import ranges

NEGLIGIBLE = 1e-8  # the share of its body's forces below which a row counts as vanishing
SMALLEST = np.finfo(float).tiny / np.finfo(float).eps  # below this, underflow takes digits away


class Residual(NamedTuple):
    """Each array has a column for each right-hand side."""

    vectors: Floats  # b - A x
    forces: Floats  # |A| |x|, without the diagonal, where a penalty would be
    error: Floats  # the backward error, with no row excused
    mean: Floats  # that of the average row


class ErrorMeasure:
    """It is given this rank's rows of A, and copies nothing. Vectors are columns in double precision."""

    def __init__(self, graph: Graph, values: Floats, halo: Halo = NO_HALO) -> None:
        self.graph, self.values, self.halo, self._team = graph, values, halo, halo.team
        self._n = self._team.sum(len(graph.indptr) - 1)
        self._sizes: tuple[Floats, Floats, Floats] | None = None
        self._body: Ints | None = None

    def norm(self) -> float:
        """The largest sum of a row."""
        return float(self._row_sizes()[1].max(initial=0))

    def times(self, x: Floats) -> Floats:
        return -self.residual(x, np.zeros_like(x)).vectors

    def residual(self, x: Floats, b: Floats, ignored: Ints | None = None) -> Residual:
        """`ignored` lists rows whose residual is to count as zero."""
        dtype = np.result_type(self.values, x, b)
        x, b = (np.ascontiguousarray(each, dtype) for each in (self.halo.widened(x), b))
        r, forces, errors = np.empty_like(b), np.empty(b.shape), np.zeros((2, b.shape[1]))
        ends = np.append([] if ignored is None else ignored, len(b)).astype(np.int64)
        vectors = (x.reshape(-1), b.reshape(-1), r.reshape(-1), forces.reshape(-1))
        _measure(self.graph, self.values, self.halo.first, ends, vectors, (errors[0], errors[1]))
        worst, total = np.swapaxes(self._team.share(errors), 0, 1)
        mean = total.sum(axis=0) / max(self._n, 1)
        return Residual(r, forces, np.where(mean < np.inf, worst.max(axis=0), np.inf), mean)

    def unknowns_in(self, rows: Flags) -> Flags:
        """For each column of flags on the rows, the unknowns that those rows hold."""
        (row, column), (indptr, indices) = np.nonzero(rows), self.graph
        places = ranges(indptr[row], lengths := indptr[row + 1] - indptr[row])
        counts = self.halo.widened(np.zeros(rows.shape, np.int32))
        counts[indices[places][is_held := self.values[places] != 0], column.repeat(lengths)[is_held]] = 1
        return self.halo.summed(counts) > 0

    def excused(self, x: Floats, b: Floats, residual: Residual) -> tuple[Floats, Floats]:
        """The backward error with the rows that vanish excused, and with every row excused.

        A row must vanish beside the largest unknown, and also beside the largest force, which no units affect.
        """
        (diagonal, sums, roots), gaps = self._row_sizes(), abs(residual.vectors)
        terms = np.maximum(residual.forces + diagonal * abs(x) + abs(b), SMALLEST)
        overall = roots * self._largest(forces := residual.forces / roots)
        size = self._largest(gaps / (terms + overall))
        if self._team.any((terms < NEGLIGIBLE * overall).any()):
            typical = np.minimum(roots * self._largest_in_body(forces), sums * self._largest(abs(x)))
            terms = np.where(terms < NEGLIGIBLE * typical, typical, terms)
        return self._largest(gaps / terms), size

    def _largest(self, values: Floats) -> Floats:
        return self._team.max(values.max(axis=0, initial=0))

    def _row_sizes(self) -> tuple[Floats, Floats, Floats]:
        """The diagonal's absolute values, the rows' sums, and their roots."""
        if self._team.any(self._sizes is None) or self._sizes is None:
            ones = np.ones((len(self.graph.indptr) - 1, 1), self.values.dtype)
            diagonal = np.zeros(len(ones))
            _find_diagonal(self.graph, self.values, self.halo.first, diagonal)
            roots = row_roots(self.graph, diagonal, abs(self.values), self.halo)[:, None]
            self._sizes = diagonal[:, None], self.residual(ones, ones).forces + diagonal[:, None], roots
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
    return float(measure.excused(x, b, measure.residual(x, b))[0].max(initial=0))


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
def _find_diagonal(graph: Graph, values: Floats, first: int, diagonal: Floats) -> None:
    for i in range(len(diagonal)):
        for at in range(graph.indptr[i], graph.indptr[i + 1]):
            diagonal[i] += abs(values[at]) * (graph.indices[at] == first + i)


@kernel
def _measure(
    graph: Graph, values: Floats, first: int, ends: Ints, vectors: tuple[Floats, ...], errors: tuple[Floats, Floats]
) -> None:
    """The vectors are stored row by row. `ends` lists the rows to ignore in order, and then the number of rows."""
    (x, b, r, forces), (worst, total), skipped = vectors, errors, 0
    columns = np.uint64(len(worst))
    for i in range(ends[-1]):
        row, own, diagonal = np.uint64(i) * columns, np.uint64(first + i), 0.0
        entries = range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1]))
        if columns == 1:
            left, force = b[row], 0.0
            for at in entries:
                term, is_own = values[at] * x[np.uint64(graph.indices[at])], np.uint64(graph.indices[at]) == own
                left, force = left - term, force + (0.0 if is_own else _size(term))
                diagonal += _size(values[at]) if is_own else 0.0
            r[row], forces[row] = left, force
        else:
            for k in range(row, row + columns):
                r[k], forces[k] = b[k], 0
            for at in entries:
                value, start = values[at], np.uint64(graph.indices[at]) * columns
                is_other = np.uint64(graph.indices[at]) != own
                diagonal += 0.0 if is_other else _size(value)
                for k in range(columns):
                    term = value * x[start + k]
                    r[row + k] -= term
                    forces[row + k] += _size(term) if is_other else 0.0
        is_ignored = i == ends[skipped]
        skipped += is_ignored
        for k in range(columns):
            r[row + k] = 0 if is_ignored else r[row + k]
            terms = forces[row + k] + diagonal * _size(x[own * columns + k]) + _size(b[row + k])
            error = _size(r[row + k]) / max(terms, SMALLEST)
            worst[k], total[k] = max(worst[k], error), total[k] + error
