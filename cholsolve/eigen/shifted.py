"""Factors of K - shift M, all on one analysis. By Sylvester's law, their negative pivots count the modes below."""

import numpy as np

from cholsolve.eigen.meter import Meter
from cholsolve.eigen.pencil import Pencil, not_semidefinite
from cholsolve.eigen.products import Multiplier
from cholsolve.forms.choice import blank_form
from cholsolve.forms.factorization import Factorization
from cholsolve.forms.pivoted import Pivoted
from cholsolve.inputs.options import FactorOptions
from cholsolve.records import INDEFINITE, Dtype, Floats, Values
from cholsolve.structure.record import Structure

ARBITRARY = -0.7310585  # times a typical eigenvalue: a shift that is no eigenvalue
STIFFER = 1e3  # beyond it, a typical eigenvalue may be mere noise to the stiffest rows
CHEAP_FLOPS = 1e8  # up to which a factorization is spent on checking M
PROBES, MOST_REFINEMENTS, VANISHED = 8, 12, 0.03


class Shifted:
    """In double precision, for any shift."""

    def __init__(self, pencil: Pencil, structure: Structure, options: FactorOptions, meter: Meter) -> None:
        self._pencil, self._meter, self._form = pencil, meter, _blank(pencil, structure, options, pencil.dtype)
        self._is_definite, self.shift = False, np.nan
        self._common_nulls: int | None = None
        if structure.summary.flops < CHEAP_FLOPS and len(pencil.M.values) > pencil.has_mass.sum():
            (mass := _blank(pencil, structure, options, pencil.dtype)).factor(Values(pencil.mass_with_margin(1e-5)))
            if negative := mass.inertia().negative:
                raise not_semidefinite(f"{negative} of its eigenvalues are negative")

    def count(self, shift: float) -> int | None:
        """Move to a shift. The count is None if rounding could change it."""
        negative, zero = self._factor(shift)
        if zero and self._common_nulls is None:  # K and M may share null vectors, such as unused unknowns
            self._common_nulls = self._factor(ARBITRARY * self._pencil.typical)[1]
            if self._common_nulls and self._pencil.stiff > STIFFER * self._pencil.typical:
                self._common_nulls = min(self._common_nulls, self._factor(ARBITRARY * self._pencil.stiff)[1])
            if zero == self._common_nulls:
                negative, zero = self._factor(shift)
        return None if zero != (self._common_nulls or 0) or self._form.numbers.is_doubtful else negative

    def solve(self, b: Floats) -> Floats:
        """A definite factor has no growth, so its solves need no judge. Each mode is judged in the end."""
        if not self._is_definite:
            return self._form.solve(b)[0]
        factorization = self._form.numbers.factorization
        return factorization.scale * factorization.inverse(factorization.scale * b)

    def _factor(self, shift: float) -> tuple[int, int]:
        self._form.factor(Values(self._pencil.at(shift)), False, self._meter.factoring())
        _, negative, zero = self._form.inertia()
        self.shift, self._is_definite = shift, not negative and not self._form.numbers.nulls.suspects.count
        return negative, zero


class RoughlyShifted:
    """In single precision, for half the time and memory. Its solves only precondition."""

    def __init__(self, pencil: Pencil, structure: Structure, options: FactorOptions, meter: Meter) -> None:
        self._pencil, self._meter, self._dtype = pencil, meter, np.dtype("F" if pencil.dtype.kind == "c" else "f")
        self._factorization: Factorization = _blank(pencil, structure, options, self._dtype).numbers.factorization

    @property
    def scale(self) -> Floats:
        """Of the unknowns, as a column."""
        return self._factorization.scale

    def count(self, shift: float) -> int | None:
        """That of the rounded matrix. See `has_true_count`."""
        self._factorization.factor(Values(self._pencil.at(shift)), False, self._meter.factoring())
        store = self._factorization.engine.store
        return None if store.findings["is_pinned"].any() else int((store.pivoting.signs.real < 0).sum())

    def solve_scaled(self, b: Floats) -> Floats:
        """With the scaled matrix. The columns' lengths should be near 1."""
        return self._factorization.inverse(b.astype(self._dtype)).astype(b.dtype)

    def has_true_count(self, rng: np.random.Generator) -> bool:
        """Whether refinement converges. Then no matrix between the factored one and the true one is singular.

        A mode on the wrong side of the shift would keep its part of a random error, which is about n^(-1/2).
        """
        A, n = Multiplier(self._pencil.pattern.graph, self._factorization.values), self._pencil.n
        error, left = rng.standard_normal((n, PROBES)).astype(self._pencil.dtype), np.ones(PROBES)
        for _ in range(MOST_REFINEMENTS):
            error /= np.maximum(np.linalg.norm(error, axis=0), 1e-300)
            error -= self.solve_scaled(self.scale * (A @ (self.scale * error)))
            left *= np.linalg.norm(error, axis=0)
            if left.max() * n**0.5 < VANISHED:
                return True
        return False


def _blank(pencil: Pencil, structure: Structure, options: FactorOptions, dtype: Dtype) -> Pivoted:
    form = blank_form(pencil.rows, structure, options, dtype, INDEFINITE)
    assert isinstance(form, Pivoted)
    return form
