"""The stiffness and the mass on one pattern, checked, and the scales of their spectrum."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from cholsolve.eigen.products import Multiplier
from cholsolve.errors import InputError, Message, PatternError
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.checks import ValueCheck
from cholsolve.inputs.pattern import Pattern, checked_copy, split_matrix
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.values import ValueReader
from cholsolve.records import Dtype, Floats, Graph, Ints, MatrixLike

EPS = float(np.finfo(float).eps)
NEAR_ZERO = 1e-10  # of a typical eigenvalue: beneath nearly every elastic mode, and well above a rigid one's noise
SPREAD = 1e6  # the most that a typical eigenvalue may exceed a row's, since most rows may have a token mass
REACH = 1e8  # times Gershgorin's bound, which holds only for a diagonal mass. A mode beyond it counts as infinite


class Pencil:
    """K - w M. Both are Hermitian to rounding, in double precision."""

    def __init__(self, pattern: CanonicalPattern, stiffness: Floats, mass: Floats) -> None:
        self.pattern, self.rows, self.n, self.dtype = pattern, Rows(pattern), pattern.n, stiffness.dtype
        self._stiffness, self._mass = stiffness, mass
        stored = np.flatnonzero(mass != 0)
        self.K = Multiplier(pattern.graph, stiffness)
        self.M = Multiplier(Graph(stored.searchsorted(self.rows.indptr), pattern.graph.indices[stored]), mass[stored])
        self.masses = mass[self.rows.diagonal].real
        _refuse_negative_mass(self.M, self.masses)
        self.has_mass = self.masses > 0
        self.typical, self.stiff, self.lowest, self.highest = _scales(self.K, self.rows.diagonal, self.masses)
        self.near_zero = NEAR_ZERO * self.typical
        self.may_be_definite = bool((stiffness[self.rows.diagonal].real > 0).all())

    def at(self, shift: float) -> Floats:
        """The canonical values of K - shift M."""
        values = self._mass * -shift
        return np.add(values, self._stiffness, out=values)

    def mass_with_margin(self, share: float) -> Floats:
        """The canonical values of a matrix that is definite if M is semidefinite to within this share."""
        return self.rows.shifted(self._mass, np.where(self.has_mass, share * self.masses, 1))

    def rounding(self, values: Floats, vectors: Floats) -> Floats:
        """How far rounding the entries of K and M could move these eigenvalues."""
        stiffness, mass = (each.in_absolute_values(vectors) for each in (self.K, self.M))
        return 4 * EPS * (stiffness + abs(values) * mass) + 1e-12 * self.near_zero

    def random_vectors(self, rng: np.random.Generator, columns: int) -> Floats:
        """Each unknown with a mass has about the same energy."""
        weights = self.has_mass / np.sqrt(np.where(self.has_mass, self.masses, 1))
        return (rng.standard_normal((self.n, columns)) * weights[:, None]).astype(self.dtype, copy=False)


def read_pencil(K: MatrixLike, M: MatrixLike | None, triangle: str | None, check: bool | float, threads: int) -> Pencil:
    given = {"K": _entries(K, "K")}
    n = given["K"][0].n
    given["M"] = _entries(sp.eye_array(n, format="csr") if M is None else M, "M")
    if given["M"][0].n != n:
        raise InputError(f"K has {n} rows, but M has {given['M'][0].n}")
    dtype = np.result_type(float, *(complex for _, values in given.values() if values.dtype.kind == "c"))
    try:
        with _about("K"):
            pattern = canonical_form(given["K"][0], triangle, True, True)
        values = _on_pattern(pattern, given, dtype)
    except PatternError:  # M has entries that K lacks
        rows, columns = map(np.concatenate, zip(*(each.coordinates() for each, _ in given.values()), strict=True))
        pattern = canonical_form(Pattern("coo", n, rows, columns), triangle, True, True)
        values = _on_pattern(pattern, given, dtype)
    canonical = Rows(pattern)
    if not all(ValueCheck(canonical, 8 * EPS, threads).is_plainly_symmetric(each, True) for each in values.values()):
        values = {name: each.copy() for name, each in values.items()}
        _clear_dirichlet_columns(canonical, values["K"], values["M"])
        for name, each in values.items():
            with _about(name):
                ValueCheck(canonical, check, threads).require(each, given[name][1].dtype, True)
            values[name] = (each + canonical.mirrored(each).conj()) / 2
    return Pencil(pattern, values["K"], _without_negative_noise(canonical, values["K"], values["M"]))


def not_semidefinite(evidence: str) -> InputError:
    return InputError(f"M must be positive semidefinite, as a mass matrix is, but {evidence}")


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = Message.of(error)
        usable = (each for each in message.remedies if each.options.keys() <= {"triangle", "check"})
        error.args = (Message(f"{name}: {message.cause}", *usable),)
        raise


def _entries(matrix: MatrixLike, name: str) -> tuple[Pattern, Floats]:
    with _about(name):
        if hasattr(matrix, "matvec"):
            raise InputError("an operator cannot be factored: pass the matrix itself")
        if isinstance(matrix, np.ndarray) and matrix.ndim == 1:
            raise InputError(
                "the matrix must be square, but is a vector: for lumped masses, pass scipy.sparse.diags(m)"
            )
        pattern, values = split_matrix(matrix)
        return checked_copy(pattern), numeric_array(values, "the matrix")


def _on_pattern(pattern: CanonicalPattern, given: dict[str, tuple[Pattern, Floats]], dtype: Dtype) -> dict[str, Floats]:
    """The results may be the caller's own arrays."""
    rows, result = Rows(pattern), {}
    for name, (own, values) in given.items():
        with _about(name):
            reader = ValueReader(pattern, dtype, False, 1, None)
            read = reader.read_mapped(reader.map_for(own), values, 0.0)
            result[name] = read.data if read.by_rows else rows.mirrored(read.data)
            ValueCheck(rows, False, 1).require_finite(result[name])
    return result


def _clear_dirichlet_columns(rows: Rows, stiffness: Floats, mass: Floats) -> None:
    """A row with nothing but its diagonal holds its unknown at zero, so its column has no effect on the other modes.

    If a whole triangle is empty, the matrix is more likely stored by halves, and is left for the check to refuse.
    """
    is_coupling = (stiffness != 0) | (mass != 0)
    is_coupling[rows.diagonal] = False
    is_held = ~rows.largest(is_coupling) & (stiffness[rows.diagonal] != 0)
    if is_held.any() and (is_coupling & (rows.mirrored(is_coupling.astype(float)) != 0)).any():
        stiffness[in_columns := is_coupling & is_held[rows.graph.indices]] = 0
        mass[in_columns] = 0


def _without_negative_noise(rows: Rows, stiffness: Floats, mass: Floats) -> Floats:
    """A mass is zero if it is negative, and for its stiffness is rounding error beside the usual one."""
    masses, springs = mass[rows.diagonal].real, abs(stiffness[rows.diagonal])
    if masses.min(initial=0) >= 0 or not (is_usual := (masses > 0) & (springs > 0)).any():
        return mass
    is_noise = (masses < 0) & (-masses <= 16 * EPS * springs * np.median(masses[is_usual] / springs[is_usual]))
    i, j = rows.row_of_entries(), rows.graph.indices
    is_tiny = (i == j) | (abs(mass) <= 16 * EPS * (masses[i] + masses[j]))
    return np.where((is_noise[i] | is_noise[j]) & is_tiny, 0, mass)


def _refuse_negative_mass(M: Multiplier, masses: Floats) -> None:
    """What single entries show. The iterations see more."""
    if len(bad := np.flatnonzero(masses < 0)):
        raise not_semidefinite(f"its entry ({bad[0]}, {bad[0]}) is {masses[bad[0]]:.3g}")
    roots, (indptr, indices) = np.sqrt(masses), M.graph
    bounds = np.repeat(1.00001 * roots, np.diff(indptr)) * roots[indices]
    if len(bad := np.flatnonzero(abs(M.values) > bounds)):
        row, column = indptr.searchsorted(bad[0], "right") - 1, indices[bad[0]]
        raise not_semidefinite(f"its entry ({row}, {column}) outweighs the diagonal entries of those two rows")


def _scales(K: Multiplier, on_diagonal: Ints, masses: Floats) -> tuple[float, float, float, float]:
    """A typical eigenvalue, a high one, and bounds on the finite ones. Penalties raise only the upper bound."""
    diagonal, has_mass = K.values[on_diagonal].real, masses > 0
    weights, sizes = np.where(has_mass, masses**-0.5, 0), Multiplier(K.graph, abs(K.values))
    sizes.values[on_diagonal] = 0
    coupling = weights * (sizes @ weights[:, None])[:, 0]
    if not has_mass.all():  # a massless unknown passes its neighbours' forces on
        sizes.values **= 2
        compliance = np.where(diagonal == 0, 0, 1 / abs(diagonal))
        is_multiplier = abs(diagonal) <= EPS * (sizes @ compliance[:, None])[:, 0]  # its diagonal is zero, or noise
        compliance[has_mass | (is_multiplier & (abs(diagonal) < EPS * np.median(abs(diagonal[has_mass]))))] = 0
        coupling += weights**2 * (sizes @ compliance[:, None])[:, 0]
    own = diagonal * weights**2
    local = np.where(own == 0, coupling, np.minimum(abs(own), coupling))
    local[local < EPS * abs(own)] = 0  # such a row is as good as alone
    if local.any():
        typical = float(min(np.median(local[local > 0]), SPREAD * local[local > 0].min()))
    else:
        typical = float(abs(own[own != 0]).min()) if own.any() else 1.0
    lowest, highest = (REACH * float((coupling + sign * own).max(initial=typical)) for sign in (-1, 1))
    return typical, float(local.max(initial=typical)), -lowest, highest
