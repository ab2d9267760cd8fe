"""The rows of the canonical pattern that this rank holds. Values that go with them are in canonical order."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.ranks.halo import NO_HALO, SpreadHalo
from cholsolve.ranks.mpi import MpiTeam, Scatter
from cholsolve.ranks.team import ALONE
from cholsolve.records import NONE, Flags, Floats, Graph, Ints
from cholsolve.symbolic.entries import find_symmetry, swap_mirrors
from cholsolve.symbolic.indexing import offsets, owners, ranges, sizes_of


class Rows:
    """One rank alone holds them all. `symmetry` is that of the square matrix of the own unknowns and the halo."""

    team, halo = ALONE, NO_HALO

    def __init__(self, pattern: CanonicalPattern) -> None:
        self._pattern, self.symmetry, self.n = pattern, pattern.symmetry, pattern.n
        self.indptr, self.diagonal = pattern.symmetry.indptr, pattern.symmetry.diagonal
        self.triangle, self.is_one_sided = pattern.triangle, pattern.is_one_sided

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def graph(self) -> Graph:
        return self._pattern.graph

    @property
    def whole_graph(self) -> Graph | None:
        """Only the first rank has it."""
        return self._pattern.graph if self.team.rank == 0 else None

    def canonical(self, given: Floats, hermitian: bool) -> Floats:
        """From values that line up with the analysed matrix's."""
        entry_map = self._pattern.entry_map
        return (
            given
            if entry_map.slots is None
            else entry_map.summed(given, hermitian, np.empty(self.indptr[-1], given.dtype))
        )

    def shifted(self, values: Floats, shift: float | Floats) -> Floats:
        """A copy, unless the shift is the number 0."""
        if np.ndim(shift) or shift:
            values = values.copy()
            values[self.diagonal] += shift
        return values

    def square(self, values: Floats) -> Floats:
        """The values that go with `symmetry`."""
        return values

    def mirrored(self, values: Floats) -> Floats:
        """The transpose's values."""
        square, first = self.square(values).copy(), self.symmetry.indptr[self.halo.first]
        swap_mirrors(self.symmetry, square)
        return square[first : first + len(values)]

    def as_csr(self, values: Floats) -> sp.csr_array:
        """It multiplies widened vectors."""
        return sp.csr_array((values, self.graph.indices, self.indptr), shape=(len(self), len(self.symmetry.diagonal)))

    def largest(self, sizes: Floats) -> Floats:
        """The largest in each row."""
        return np.maximum.reduceat(sizes, self.indptr[:-1]) if len(sizes) else sizes

    def row_of_entries(self) -> Ints:
        return owners(sizes_of(self.indptr))

    def position_of(self, place: int) -> tuple[int, int]:
        """A value's row and column, in the caller's numbering."""
        row = int(self.indptr.searchsorted(place, "right")) - 1
        return self.halo.name_of(self.halo.first + row), self.halo.name_of(int(self.graph.indices[place]))


class _Share(NamedTuple):
    """What the first rank cuts out for one."""

    unknowns: Ints  # the own ones and the halo
    square: Graph
    halo_places: Ints  # among the canonical values of all ranks, for the entries in the halo's rows
    origins: Ints | None  # among the given values of all ranks, or NONE for a zero. None if those are canonical
    is_mirror: Flags | None  # whether that value stands for its mirror image, because only one triangle is read


class SpreadRows(Rows):
    team: MpiTeam

    def __init__(self, team: MpiTeam, pattern: CanonicalPattern | None, rows: int, entries: int) -> None:
        """Only the first rank has the pattern. Each says how many rows it holds, and how many values it is given."""
        bounds = team.bounds_of(rows)
        facts = team.first(None if pattern is None else (pattern.triangle, pattern.is_one_sided))
        share = team.hand_out(None if pattern is None else partial(_cut_share, pattern, bounds))
        own = slice(first := int(share.unknowns.searchsorted(bounds[team.rank])), first + rows)
        symmetry, start = find_symmetry(share.square), share.square.indptr[first]
        assert symmetry is not None and facts is not None
        self.team = team
        self.halo = SpreadHalo(team, share.unknowns, own)
        self.symmetry = symmetry
        self.n = bounds.item(-1)
        self.indptr, self.diagonal = symmetry.indptr[first : own.stop + 1] - start, symmetry.diagonal[own] - int(start)
        self.triangle, self.is_one_sided = facts
        if pattern is not None:
            self._pattern = pattern
        self._graph = Graph(self.indptr, share.square.indices[start : start + self.indptr[-1]])
        self._halo_values, self._is_mirror = Scatter(team, self.indptr[-1], share.halo_places), share.is_mirror
        self._given = None if share.origins is None else Scatter(team, entries, share.origins)

    @property
    def graph(self) -> Graph:
        return self._graph

    def canonical(self, given: Floats, hermitian: bool) -> Floats:
        values = given if self._given is None else self._given.fetch(given)
        return np.where(self._is_mirror, values.conj(), values) if hermitian and self._is_mirror is not None else values

    def square(self, values: Floats) -> Floats:
        others, first = self._halo_values.fetch(values), self.symmetry.indptr[self.halo.first]
        return np.concatenate([others[:first], values, others[first:]])


def _cut_share(pattern: CanonicalPattern, bounds: Ints, rank: int) -> _Share:
    (indptr, indices), entry_map = pattern.graph, pattern.entry_map
    start, end = indptr[bounds[rank : rank + 2]]
    is_near = np.zeros(pattern.n, bool)
    is_near[indices[start:end]] = True
    unknowns = np.flatnonzero(is_near)
    places = ranges(indptr[unknowns], lengths := sizes_of(indptr)[unknowns])
    is_kept = is_near[indices[places]]
    places, column_of = places[is_kept], np.cumsum(is_near, dtype=np.int32) - 1
    square = Graph(offsets(is_kept)[offsets(lengths)], column_of[indices[places]])
    origins = is_mirror = None
    if entry_map.slots is not None:
        origins = _origins(entry_map.slots, start, end)
        if entry_map.mirror_slots is not None:
            is_mirror = origins == NONE
            origins[is_mirror] = _origins(entry_map.mirror_slots, start, end)[is_mirror]
    return _Share(unknowns, square, places[(places < start) | (places >= end)], origins, is_mirror)


def _origins(slots: Ints, start: int, end: int) -> Ints:
    origins, entries = np.full(end - start, NONE, np.int64), np.flatnonzero((start <= slots) & (slots < end))
    origins[slots[entries] - start] = entries
    return origins
