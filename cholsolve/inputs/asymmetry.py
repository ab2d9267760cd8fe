"""Finding where a matrix is not symmetric, and saying why. The wrong remedy would give a wrong answer."""

import math
from typing import NamedTuple

import numpy as np

from cholsolve.errors import Message, NotSymmetricError, Remedy
from cholsolve.inputs.asymmetry_causes import Couplings, cause_of_asymmetry
from cholsolve.inputs.pattern import ANY_MATRIX, dirichlet_remedy, one_sided_remedies
from cholsolve.inputs.row_factors import RowFactors
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.scaling import row_roots
from cholsolve.inputs.symmetry import ALIKE
from cholsolve.records import NONE, Floats, Graph
from cholsolve.runtime.jit import kernel

ROUNDING = 1e-4  # single precision and finite differences leave relative gaps below this
STRONG_COUPLING = 0.25  # |a_ij| / sqrt(a_ii a_jj); at this strength a row shows that its diagonal holds no penalty


class Asymmetry(NamedTuple):
    place: int  # of the first pair that differs too much, among this rank's values. It is NONE on all ranks but one
    gap: float  # the largest relative difference of any pair


class _Pairs(NamedTuple):
    graph: Graph
    first: int  # the column of the first row's diagonal entry
    values: Floats
    mirrors: Floats  # what each value should be
    roots: Floats  # widened


def first_asymmetry(rows: Rows, values: Floats, tolerance: float, hermitian: bool) -> Asymmetry | None:
    """None if no pair differs by more than the tolerance.

    An entry may be all that cancellation has left of terms as large as sqrt(a_ii a_jj), so that is its scale in any
    units. But a penalty inflates a_ii. It shows in a row whose couplings |a_ik| / sqrt(a_ii a_kk) are all weak, so
    the scale shrinks with the strongest coupling of either row. The values must be finite.
    """
    halo, sizes, mirrors = rows.halo, abs(values), rows.mirrored(values)
    roots = halo.widened(row_roots(rows.graph, sizes[rows.diagonal], sizes, halo))
    pairs = _Pairs(rows.graph, halo.first, values, mirrors.conj() if hermitian else mirrors, roots)
    _find_couplings(pairs, couplings := np.zeros(len(rows)))
    place, gap = _judge_pairs(pairs, halo.widened(couplings), tolerance)
    if (finder := rows.team.first(None if place == NONE else rows.team.rank)) is None:
        return None
    return Asymmetry(place if finder == rows.team.rank else NONE, rows.team.max(gap))


@kernel
def _find_couplings(pairs: _Pairs, couplings: Floats) -> None:
    (indptr, columns), first, values, mirrors, roots = pairs
    for row in range(len(couplings)):
        for at in range(indptr[row], indptr[row + 1]):
            i, j, shared = first + row, columns[at], min(abs(values[at]), abs(mirrors[at]))
            if i != j and shared > 0:
                couplings[row] = max(couplings[row], min(shared / (STRONG_COUPLING * roots[i] * roots[j]), 1.0))


@kernel
def _judge_pairs(pairs: _Pairs, couplings: Floats, tolerance: float) -> tuple[int, float]:
    (indptr, columns), first, values, mirrors, roots = pairs
    place, largest = NONE, 0.0
    for row in range(len(indptr) - 1):
        for at in range(indptr[row], indptr[row + 1]):
            i, j = first + row, columns[at]
            if j < i or values[at] == mirrors[at]:
                continue
            weaker, stronger = min(couplings[i], couplings[j]), max(couplings[i], couplings[j])
            scale = max(abs(values[at]), abs(mirrors[at]), roots[i] * roots[j] * weaker)
            smaller, larger = min(roots[i], roots[j]) ** 2, max(roots[i], roots[j]) ** 2
            # Weak couplings may also be mere noise. That excuses nothing beside a penalty or a Dirichlet row.
            if stronger <= tolerance or (weaker > 0 and larger <= ALIKE * smaller):
                scale = max(scale, smaller)
            gap = abs(mirrors[at] - values[at]) / (2 if i == j else 1)
            if gap > tolerance * scale:
                place, largest = at if place == NONE else place, max(largest, gap / scale)
    return place, largest


def asymmetry_error(rows: Rows, values: Floats, asymmetry: Asymmetry, hermitian: bool) -> NotSymmetricError:
    """The same error on every rank."""
    (place, gap), mirrors = asymmetry, rows.mirrored(values)
    pair = rows.team.first(None if place == NONE else (*rows.position_of(place), values[place], mirrors[place]))
    assert pair is not None
    (i, j, value, mirror), kind = pair, "Hermitian" if hermitian and values.dtype.kind == "c" else "symmetric"
    found = f"entry ({i}, {j}) is {value} but entry ({j}, {i}) is {mirror}"
    found = f"diagonal entry ({i}, {i}) is {value}, not real" if i == j else found
    if kind == "Hermitian" and gap >= ROUNDING and np.isclose(value, mirror, ROUNDING, 0):
        remedies = [Remedy("If it equals its plain transpose, factor it with {}", definite=False, hermitian=False)]
    elif gap < ROUNDING:
        advice = (
            f"No pair differs by more than {gap:.1e} of its scale, which looks like rounding in single precision or "
            "in finite differences: accept it with {}"
        )
        remedies = [Remedy(advice, check=float(f"1e{math.ceil(math.log10(gap)) + 1}"))]
    elif i == j:
        remedies = []
    else:
        remedies = _structural_remedies(rows, values, (i, j)) or [
            _cause(rows, values, mirrors.conj() if hermitian else mirrors, hermitian)
        ]
    return NotSymmetricError(Message(f"the matrix is not {kind}: {found}", *remedies, ANY_MATRIX))


def _structural_remedies(rows: Rows, values: Floats, pair: tuple[int, int]) -> list[Remedy]:
    """It looks at how many nonzeros each row has on either side of its diagonal."""
    row, side = rows.row_of_entries()[values != 0], rows.graph.indices[values != 0] - rows.halo.first
    left, right = (
        np.concatenate(rows.team.share(np.bincount(row[at], minlength=len(rows)))) for at in (side < row, side > row)
    )
    lone = next((each for each in pair if left[each] + right[each] == 0), None)
    if not (left.any() and right.any()):
        return [
            Remedy("So only one triangle holds values"),
            *one_sided_remedies("lower" if left.any() else "upper", lone),
        ]
    return [] if lone is None else [dirichlet_remedy(lone)]


def _cause(rows: Rows, values: Floats, mirrors: Floats, hermitian: bool) -> Remedy:
    """The first rank looks at the whole matrix."""
    team = rows.team
    names = np.arange(len(rows)) + sum(team.share(len(rows))[: team.rank])
    row, column = names[rows.row_of_entries()], rows.halo.widened(names)[rows.graph.indices]
    couplings = Couplings(*(team.gather(each[row != column]) for each in (row, column, values, mirrors)))
    diagonal, factors = team.gather(values[rows.diagonal]), RowFactors(rows, ROUNDING).find(values, hermitian)
    factors = None if factors is None else team.gather(factors)
    remedy = team.first(None if team.rank else cause_of_asymmetry(couplings, diagonal, factors, ROUNDING))
    assert remedy is not None
    return remedy
