"""The lowest modes from two factorizations in single precision, where factorizations are most of the cost.

Block Davidson takes its residuals from K and M themselves, so the factor's precision does not limit that of the modes.
It needs K + s M to be definite and well enough conditioned for a small s. Where it is not, it gives up early.
"""

from contextlib import suppress

import numpy as np

from cholsolve.eigen.basis import room_for
from cholsolve.eigen.meter import Meter
from cholsolve.eigen.pencil import EPS, Pencil
from cholsolve.eigen.products import dots, inner, orthonormal
from cholsolve.eigen.shifted import RoughlyShifted
from cholsolve.records import Floats
from cholsolve.runtime.libraries import prepare_import

BLOCK, MOST_MODES = 16, 64
SHIFT = -2e-6  # times a typical eigenvalue, which keeps a free body's rounded matrix definite
TOLERANCE, ROUGH = 1e-9, 1e-2  # on a residual, beside the inertial forces: in the end, and before the count
GAP = 2e-3  # the least relative gap in which to count
SPARE = 12  # how many more modes it may take to reach such a gap


def lowest_by_davidson(pencil: Pencil, factor: RoughlyShifted, k: int, meter: Meter) -> tuple[Floats, Floats] | None:
    """None unless a count has proved them complete.

    The count comes once the k-th mode is roughly known, because the last modes converge faster on its factor.
    """
    shift, rng = SHIFT * pencil.typical, np.random.default_rng(0)
    if factor.count(shift) != 0:
        return None
    with suppress(np.linalg.LinAlgError):
        space = _Subspace(pencil, factor, shift, 7 * k + 14 * BLOCK, meter)
        space.extend(factor.scale * (pencil.M @ pencil.random_vectors(rng, BLOCK)))
        if space.converge(k, ROUGH) is None or (above := space.gap_after(k)) is None:
            return None
        meter.converged(1)
        count = factor.count(above)
        if count is None or not k <= count <= k + SPARE or not factor.has_true_count(rng):
            return None
        if (vectors := space.converge(count, TOLERANCE)) is not None and space.values[count - 1] < above:
            return space.values[:k], orthonormal(vectors[:, :k], pencil.M)
    return None


class _Subspace:
    """Corrections are nearly orthogonal to it in the inner product of K - shift M, so they are not made so."""

    def __init__(self, pencil: Pencil, factor: RoughlyShifted, shift: float, capacity: int, meter: Meter) -> None:
        self.pencil, self.shift, self._factor, self._meter = pencil, shift, factor, meter
        self._first = 0  # of the modes that have not converged
        self._room, self._size = room_for(pencil, capacity), 0
        self._stiffness, self._mass = np.zeros((2, capacity, capacity), pencil.dtype)
        self.values, self._turns = np.empty(0), np.empty((0, 0))

    @property
    def is_full(self) -> bool:
        return self._size + BLOCK > self._room.shape[1]

    def extend(self, loads: Floats) -> None:
        """By the factor's answers to these scaled loads."""
        prepare_import("scipy.linalg")
        from scipy.linalg import eigh

        block = self._factor.solve_scaled(loads / np.sqrt(dots(loads, loads)))
        lengths = np.sqrt((gram := inner(block, block)).diagonal().real)
        shares, turns = np.linalg.eigh(gram / lengths / lengths[:, None])
        block = block @ (turns / lengths[:, None] / np.sqrt(abs(shares)))[:, shares > 1e-12]
        block *= self._factor.scale
        new, self._size = slice(self._size, self._size + block.shape[1]), self._size + block.shape[1]
        self._room[:, new], used = block, slice(self._size)
        self._mass[used, new] = inner(self._room[:, used], self.pencil.M @ block)
        self._stiffness[used, new] = inner(self._room[:, used], self.pencil.K @ block)
        mass = self._mass[used, used]
        # In this inverted form, the lowest modes are the largest, and so the most accurate.
        theta, turns = eigh(mass, self._stiffness[used, used] - self.shift * mass, lower=False, check_finite=False)
        theta, turns = theta[theta > 0][::-1], turns[:, theta > 0][:, ::-1]
        self.values, self._turns = self.shift + 1 / theta, turns / np.sqrt(theta)

    def gap_after(self, k: int) -> float | None:
        """A shift in the first wide gap between the estimates."""
        values = self.values[k - 1 : k + SPARE + 1]
        gaps = np.flatnonzero(np.diff(values) > GAP * (values[1:] - self.shift))
        return float(values[gaps[0] : gaps[0] + 2].mean()) if len(gaps) else None

    def converge(self, count: int, tolerance: float) -> Floats | None:
        """Extend it until the lowest `count` meet the tolerance. Returns the last vectors that it has looked at.

        Those that have fully converged are passed over. If all seem to have, they are looked at once more.
        """
        while not self.is_full:
            is_last = self._first >= count
            some = slice(0, count) if is_last else slice(self._first, min(self._first + BLOCK, count))
            vectors, residuals, errors = self.examine(some)
            if not len(errors) or not np.isfinite(errors).all() or self._is_too_far(count):
                return None
            unconverged = np.flatnonzero(errors > TOLERANCE)[:BLOCK]
            self._first = some.start + int(unconverged[0] if len(unconverged) else len(errors))
            self._meter.converged(self._first / count)
            if some.start + len(errors) == count and (errors <= tolerance).all():
                if is_last or tolerance > TOLERANCE:
                    return vectors
            elif len(unconverged):
                self.extend(residuals if len(unconverged) == len(errors) else residuals[:, unconverged])
        return None

    def _is_too_far(self, count: int) -> bool:
        """Whether the modes are all but equal, as seen from the shift."""
        return len(self.values) > 2 * count + BLOCK and bool(self.values[count + SPARE] < -self.shift)

    def examine(self, some: slice) -> tuple[Floats, Floats, Floats]:
        """Some Ritz vectors, their scaled residuals, and those beside the inertial forces."""
        vectors, values, scale = (
            self._room[:, : self._size] @ self._turns[:, some],
            self.values[some],
            self._factor.scale,
        )
        residuals, forces = self.pencil.K @ vectors, self.pencil.M @ vectors
        sizes = np.sqrt(np.einsum("i,ij,ij->j", scale[:, 0] ** 2, forces.conj(), forces).real)
        noise = 100 * EPS * np.sqrt(np.einsum("i,ij,ij->j", scale[:, 0] ** -2, vectors.conj(), vectors).real)
        residuals -= np.multiply(forces, values, out=forces)
        residuals *= scale
        return vectors, residuals, np.sqrt(dots(residuals, residuals)) / (abs(values) * sizes + noise / TOLERANCE)
