"""The pivots that rounding may have wiped out, and solving without their word.

Pivot k has the direction w = W^-H e_k, whose energy w^H A w is 1 or -1. It is suspect if the factor's own rounding
could account for all of that. The tiles have pinned most such pivots, and one forward solve with random loads shows the
length of every other direction at once.

A itself then decides. A direction is soft if its energy is more than rounding A's entries could give it, and null
otherwise. A solve takes the soft ones by their true energies and leaves out the null ones. The judge ignores their
equations, which follow from the others if the loads balance. Very many suspects are taken to be null, if a sample is.
"""

import math
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.bases import orthonormal_by_rows, without
from cholsolve.accuracy.singularity import ROW_ERROR, SPREAD_ERROR
from cholsolve.engine.storage import require_memory
from cholsolve.forms.factorization import Factorization
from cholsolve.numeric.ldl_export import pivot_order, row_pivot_order
from cholsolve.ranks.team import Team
from cholsolve.records import INDEFINITE, UNSYMMETRIC, Flags, Floats, Ints
from cholsolve.runtime.machine import fits_in_memory
from cholsolve.symbolic.indexing import inverse_of

PROBES = 8  # random loads, which give a length to within a factor of about 2
FEW, MOST_EXAMINED = 64, 2000  # suspects: a basis for the first costs little
NEGLIGIBLE_LOAD = 1e-3  # beside the loads on the neighbouring rows
INEXACT = 100  # eps: a null vector's own errors pick up this much of those
RESOLVED = 3.0  # times the energy that independent rounding errors typically give


class Imbalance(NamedTuple):
    """The shares of the loads on a null vector that do not cancel."""

    share: float  # the largest
    unexplained: float  # the largest that is not rounding error, or 0


class Suspects:
    """`places` are this rank's, in the result of a forward solve. All ranks' are numbered rank after rank."""

    def __init__(self, factorization: Factorization, places: Ints) -> None:
        self.factorization, self.places, counts = factorization, places, factorization.team.share(len(places))
        self.count, self.own = sum(counts), slice(first := sum(counts[: factorization.team.rank]), first + len(places))

    def directions(self, combinations: Floats, is_left: bool = False) -> Floats:
        """Each column of `combinations` has a weight for every suspect."""
        units = np.zeros((len(self.factorization.rows), combinations.shape[1]), self.factorization.values.dtype)
        units[self.places] = combinations[self.own]
        return self.factorization.left_backward(units) if is_left else self.factorization.backward(units)

    def pairs(self, chosen: Ints) -> tuple[Floats, Floats]:
        """Some left directions and the right ones, which for a Hermitian matrix are the same."""
        right = self.directions(units := np.equal.outer(np.arange(self.count), chosen).astype(float))
        return right if self.factorization.engine.product == INDEFINITE else self.directions(units, True), right

    def inverse_without(self, b: Floats) -> Floats:
        y = self.factorization.forward(b)
        y[self.places] = 0
        return self.factorization.backward(y)

    def shared(self, half: Floats) -> Floats:
        return np.concatenate(self.factorization.team.share(half[self.places]))


class Energies(NamedTuple):
    """Of some suspects' directions, from A itself."""

    matrix: Floats
    noise: Floats  # what rounding A's entries could give each
    typical_noise: Floats  # and what it would, if the errors were independent


class NullPivots:
    """Vectors are scaled, unless it is said. Without `energies`, all suspects are null."""

    def __init__(self, suspects: Suspects, energies: Energies | None = None, is_bold: bool = False) -> None:
        """If it is bold, it takes a direction for soft that only has more energy than is typical of noise."""
        self.suspects, self._factorization, self._team = suspects, suspects.factorization, suspects.factorization.team
        self._energies, self.is_soft = energies, np.zeros(suspects.count, bool)
        if energies is not None:
            self.is_soft = _soft_among(energies.matrix, energies.typical_noise if is_bold else energies.noise)
        self.count = suspects.count - int(self.is_soft.sum())
        self.soft = np.empty((0, 0)) if energies is None else energies.matrix[np.ix_(self.is_soft, self.is_soft)]
        roots = np.sqrt(abs(self.soft.diagonal()))
        self.soft_inverse = np.linalg.inv(self.soft / roots / roots[:, None]) / roots / roots[:, None]
        if energies is not None:
            self._directions = self._without_soft(energies.matrix, self.soft_inverse, False)
            self._left = self._without_soft(energies.matrix.conj().T, self.soft_inverse.conj().T, True)
            self._basis = orthonormal_by_rows(self._team, self._directions)
        self.places = suspects.places[~self.is_soft[suspects.own]]
        self.rows = self._redundant_rows() if self.count else self.places

    @property
    def has_basis(self) -> bool:
        return self._energies is not None

    def bolder(self) -> "NullPivots":
        return NullPivots(self.suspects, self._energies, is_bold=True)

    def inverse(self, b: Floats) -> Floats:
        """The solution of least norm, unless there are very many null vectors."""
        factorization, suspects = self._factorization, self.suspects
        if not suspects.count:
            return factorization.inverse(b)
        y = factorization.forward(b)
        amounts = np.zeros((suspects.count, b.shape[1]), y.dtype)
        if self.soft.size:
            amounts[self.is_soft] = self.soft_inverse @ (self.signs()[:, None] * suspects.shared(y))[self.is_soft]
        y[suspects.places] = amounts[suspects.own]
        x = factorization.backward(y)
        return x if self._energies is None else without(self._team, self._basis, x)

    def left_inverse(self, b: Floats) -> Floats:
        """The adjoint's, near enough for inverse iteration."""
        if (product := self._factorization.engine.product) != UNSYMMETRIC:
            return self.inverse(b) if product == INDEFINITE else self.inverse(b.conj()).conj()
        return Suspects(self._factorization.adjoint(False), self.suspects.places).inverse_without(b)

    def signs(self) -> Floats:
        """Those that the factor has given the suspects."""
        engine = self._factorization.engine
        signs = self.suspects.shared(engine.as_half(engine.store.pivoting.signs))
        return signs if self._factorization.is_symmetric else np.ones_like(signs)

    def imbalance(self, b: Floats) -> Imbalance:
        """Loads that are negligible beside their neighbours' are taken for noise, as in Newton's last steps."""
        factorization, team, loads = self._factorization, self._team, abs(b)
        loads = np.hstack([loads, factorization.forces(loads)])
        if self._energies is None:  # random signs give the root of the squares, which is less than the sum
            gaps, probes = abs(factorization.forward(b)[self.places]), factorization.random_loads(PROBES)
            sums = 10 * np.column_stack(
                [_lengths(factorization, probes * each[:, None])[self.places] for each in loads.T]
            )
        else:
            # Where a null vector vanishes, its rounding errors would give any load a share.
            noise = factorization.eps**0.75 * team.max(abs(self._left).max(axis=0, initial=0))
            left = np.where(abs(self._left) > noise, self._left, 0)
            gaps, sums = abs(team.sum(left.conj().T @ b)), team.sum(abs(left).T @ loads)
        own, near = np.hsplit(sums, 2)
        shares = np.nan_to_num(np.maximum(gaps - INEXACT * factorization.eps * near, 0) / own)
        unexplained = shares * ((shares > math.sqrt(factorization.eps)) & (own > NEGLIGIBLE_LOAD * near))
        return Imbalance(team.max(shares.max(initial=0)), team.max(unexplained.max(initial=0)))

    def in_range(self, b: Floats) -> Floats:
        """The nearest loads that balance, for b in the caller's units. With very many null vectors, it is b itself."""
        if self._energies is None:
            return b
        left = self._factorization.row_scale * self._left
        return without(self._team, orthonormal_by_rows(self._team, left), b)

    def null_space(self) -> Floats:
        """An orthonormal basis in the caller's units."""
        require_memory(48 * self.count * len(self._factorization.rows), f"a basis of the {self.count:,} null vectors")
        directions = self.suspects.directions(np.eye(self.count)) if self._energies is None else self._directions
        return orthonormal_by_rows(self._team, self._factorization.scale * directions)

    def _without_soft(self, energies: Floats, soft_inverse: Floats, is_left: bool) -> Floats:
        """The null directions, less what they have of the soft ones."""
        combinations = np.eye(self.suspects.count, dtype=energies.dtype)[:, ~self.is_soft]
        combinations[self.is_soft] = -soft_inverse @ energies[np.ix_(self.is_soft, ~self.is_soft)]
        return self.suspects.directions(combinations, is_left)

    def _redundant_rows(self) -> Ints:
        engine, is_null = self._factorization.engine, np.zeros(len(self._factorization.rows), np.int32)
        is_null[self.places] = 1
        is_null = engine.from_half(is_null)
        first = np.flatnonzero(engine.store.pivoting.turns * self._factorization.is_symmetric)  # it mixes two rows
        is_null[first] = is_null[first + 1] = is_null[first] | is_null[first + 1]
        has_own_order = not (self._factorization.is_symmetric or self._factorization.side)
        order = row_pivot_order(engine.store.pivoting) if has_own_order else pivot_order(engine.store.pivoting.swaps)
        return np.flatnonzero(engine.by_unknown(is_null[inverse_of(order)]))


def no_null_pivots(factorization: Factorization) -> NullPivots:
    return NullPivots(Suspects(factorization, np.empty(0, np.int64)))


def find_suspects(factorization: Factorization) -> Suspects:
    engine, team, eps = factorization.engine, factorization.team, factorization.eps
    row_error, is_suspect = ROW_ERROR[engine.dtype.char.lower()], engine.as_half(engine.store.findings["is_pinned"]) > 0
    lengths = _lengths(factorization, loads := factorization.random_loads(PROBES))
    lengths *= lengths if factorization.is_symmetric else _lengths(factorization.adjoint(False), loads)
    long = Suspects(factorization, np.flatnonzero(~is_suspect & ~(8 * eps * row_error * lengths < 1)))
    longest_first, verdicts = np.argsort(-np.nan_to_num(long.shared(lengths), nan=np.inf)), np.zeros(long.count, bool)
    for first in range(0, long.count, FEW):
        left, right = long.pairs(chosen := longest_first[first : first + FEW])
        peaks = np.prod([team.max(abs(each).max(axis=0, initial=0)) for each in (left, right)], axis=0)
        noise = np.maximum(SPREAD_ERROR * np.sqrt(_squares(team, left) * _squares(team, right)), row_error * peaks)
        # In an indefinite matrix, a direction can lack energy without being anywhere near null.
        is_near_null = _squares(team, factorization.times(right)) <= eps**1.2 * _squares(team, right)
        verdicts[chosen] = (eps * noise >= 1) & is_near_null
        if first >= 2 * FEW and not verdicts[chosen].any():  # in a very slender body, most directions are long
            break
    is_suspect[long.places] = verdicts[long.own]
    return Suspects(factorization, np.flatnonzero(is_suspect))


def examined(suspects: Suspects) -> NullPivots:
    team, rows = suspects.factorization.team, len(suspects.factorization.rows)
    if not suspects.count or team.any(not fits_in_memory(100 * min(suspects.count, FEW) * rows)):
        return NullPivots(suspects)
    energies = _energies_of(suspects, *suspects.pairs(np.arange(min(suspects.count, FEW))))
    if not all(np.isfinite(each).all() for each in energies):
        return NullPivots(suspects)
    if suspects.count <= FEW:
        return NullPivots(suspects, energies)
    is_feasible = suspects.count <= MOST_EXAMINED and not team.any(not fits_in_memory(100 * suspects.count * rows))
    if is_feasible and _soft_among(energies.matrix, energies.noise).any():
        return NullPivots(suspects, _energies_of(suspects, *suspects.pairs(np.arange(suspects.count))))
    return NullPivots(suspects)


def _energies_of(suspects: Suspects, left: Floats, w: Floats) -> Energies:
    factorization, team, eps = suspects.factorization, suspects.factorization.team, suspects.factorization.eps
    forces, shares = factorization.times(w), abs(left) * factorization.forces(w)
    # The directions are themselves inexact, which gives them energy in the second order.
    left_forces = forces if left is w else factorization.left_times(left)
    inexact = abs(team.sum((left_forces.conj() * suspects.inverse_without(forces)).sum(axis=0)))
    least = 2 * inexact + eps**1.6 * np.sqrt(_squares(team, left) * _squares(team, w))
    typical = RESOLVED * np.sqrt(team.sum((shares**2).sum(axis=0)))
    matrix = team.sum(np.einsum("ni,nj->ij", left.conj(), forces, optimize=w.shape[1] > FEW))
    return Energies(matrix, 5 * least + eps * rounding_of(factorization, shares), least + eps * typical)


def rounding_of(factorization: Factorization, shares: Floats) -> Floats:
    """What rounding A's entries could add to some directions' energies, in units of eps, from each row's terms."""
    team, row_error = factorization.team, ROW_ERROR[factorization.engine.dtype.char.lower()]
    return np.maximum(SPREAD_ERROR * team.sum(shares.sum(axis=0)), row_error * team.max(shares.max(axis=0, initial=0)))


def _soft_among(energies: Floats, noise: Floats) -> Flags:
    """Eliminate the direction that stands out most from its noise, for as long as one does."""
    energies, roots, is_soft = energies.copy(), np.sqrt(noise), np.zeros(len(noise), bool)
    while (excess := np.where(is_soft, 0, abs(energies.diagonal()) / roots**2)).max() > 1:
        is_soft[k := excess.argmax()] = True
        multipliers = energies[:, k] / energies[k, k]
        energies -= np.outer(multipliers, energies[k])
        roots = np.hypot(roots, abs(multipliers) * roots[k])
    return is_soft


def _squares(team: Team, vectors: Floats) -> Floats:
    return team.sum((abs(vectors) ** 2).sum(axis=0))


def _lengths(factorization: Factorization, loads: Floats) -> Floats:
    return np.sqrt((abs(factorization.forward(loads)) ** 2).mean(axis=1))
