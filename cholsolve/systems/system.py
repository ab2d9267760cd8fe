"""One pattern's linear systems, on one rank or many. Vectors and values are those of this rank's rows.

Every method is collective, and on several ranks must run within `Team.together`.
"""

import copy
from collections.abc import Callable, Iterable
from enum import Enum
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.bases import without
from cholsolve.errors import InputError, Message, NoSolutionWarning, NotFiniteError, NotPositiveDefiniteError, Remedy
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.choice import Choice, blank_form
from cholsolve.forms.cholesky import as_cholesky
from cholsolve.inputs.checks import require_range
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import is_finite
from cholsolve.records import DEFINITE, INDEFINITE, UNSYMMETRIC, Dtype, Floats, Inertia, Ints, Values
from cholsolve.solves.sweeps import BACKWARD, FORWARD
from cholsolve.stepping.reuse import Incoming, Reuse
from cholsolve.structure.record import Structure
from cholsolve.systems.dirichlet import adjoint_steps
from cholsolve.systems.nearly_symmetric import NearlySymmetric
from cholsolve.systems.pinning import pinned
from cholsolve.systems.reading import Reader, Reading
from cholsolve.systems.settings import Settings
from cholsolve.systems.shifts import rescue_shifts

ATTACH = Remedy("If the matrix is meant to be singular, attach its null space")


class Solve(Enum):
    WHOLE = "whole"
    TRANSPOSE = "transpose"
    LEFT = "left"
    RIGHT = "right"


class Factored(NamedTuple):
    form: Form
    shift: float | Floats
    null_basis: Floats  # orthonormal. It may have no columns
    is_rescued: bool  # by a shift that the caller did not choose


class System:
    def __init__(
        self, rows: Rows, settings: Settings, dtype: Dtype, structure_for: Callable[[int, Floats], Structure | None]
    ) -> None:
        """`structure_for` gives the first rank the analysis for a product, from the canonical values."""
        self._rows, self._settings, self._structure_for = rows, settings, structure_for
        self._dtype, self._eps = settings.factor.dtype_for(dtype), float(np.finfo(dtype).eps)
        self._reader = Reader(rows, settings, dtype.kind == "c", settings.factor.threads or 1)
        self._choice: Choice[Factored] = Choice()
        self._inexact: NearlySymmetric | None = None
        self.factored: Factored | None = None
        self.has_dropped_load = False  # whether a shift type has let a right-hand side with no solution through
        self.reuse: Reuse | None = None  # with the setting `stepper`, through which the factor may lag behind

    def set_matrix(self, given: Floats, null_vectors: Floats) -> None:
        """It keeps no reference to the arrays."""
        rows, self.factored, self._inexact = self._rows, None, None
        reading = self._reader.read(given)
        self._lifting, self._is_hermitian = reading.lifting, reading.sense.is_hermitian
        blank, products = partial(self._blank, reading.symmetric), self._products_for(reading)
        factored = self._choice.factor(products, blank, partial(self._factor, reading, null_vectors, products[-1]))
        if self._reader.distrusts(factored.form):
            return self.set_matrix(given, null_vectors)
        if not reading.sense.is_exact:
            self._inexact = NearlySymmetric(
                rows, rows.shifted(reading.lifted.copy(), factored.shift), self._is_hermitian
            )
        self.factored = factored
        return None

    @property
    def has_scaled_rows(self) -> bool:
        return self._lifting is not None and self._lifting.divisors is not None

    def inertia(self) -> Inertia:
        assert self.factored is not None
        if self.has_scaled_rows:
            raise InputError("the matrix is symmetric only once its rows have been scaled, so it has no inertia")
        if self.factored.is_rescued:
            raise InputError("the shift type has shifted the matrix, so the factor does not have its inertia")
        form = self.factored.form
        positive, negative, zero = form.inertia()
        stiffened = self.factored.null_basis.shape[1] * (form.product == DEFINITE)
        return Inertia(positive - stiffened, negative, zero + stiffened)

    def schur(self, last: Ints) -> tuple[Floats, bool | None]:
        """The Schur complement on the unknowns that were analysed as `last`, and whether it is Hermitian, or None."""
        assert self.factored is not None
        if self._inexact is not None:
            raise InputError("the matrix is only nearly symmetric, so its factor does not hold its Schur complement")
        if self._lifting is not None and self._lifting.coupling[:, last].count_nonzero():
            raise InputError(
                "a row of the Schur complement holds only its diagonal, but its column holds more: clear that too"
            )
        if self.reuse is not None:
            self.reuse.bring_up_to_date()
        form = self.factored.form
        schur = form.read(lambda: form.schur(last))
        if self._lifting is not None and self._lifting.divisors is not None:
            return self._lifting.divisors[last, None] * schur, None
        return schur, None if form.product == UNSYMMETRIC else self._is_hermitian

    def solve(self, kind: Solve, b: Floats, x: Floats, slack: float = 0.0) -> None:
        """It raises unless both b and x are finite. The share `slack` of b may lie outside the matrix's range."""
        assert self.factored is not None
        form, lifting, is_mirrored = self.factored.form, self._lifting, kind is Solve.TRANSPOSE
        if not is_finite(b.ravel("K")):
            raise NotFiniteError("the right-hand side holds NaN or Inf")
        if (unit := lifting and lifting.unit_for(b)) is not None:
            b = b / unit
        if is_mirrored:
            b = b.conj() if self._is_hermitian else b
        elif lifting is not None and kind is not Solve.RIGHT:
            b = lifting.lift(b)
        is_general = form.product == UNSYMMETRIC  # its left null space is another, and the form sees to it
        b = b if kind is Solve.RIGHT or is_general else self._without_null_space(b, not self._is_hermitian)
        if self.factored.null_basis.shape[1] and not is_general:
            slack = np.inf  # whatever is still outside the range is rounding error, even if that is all of b

        if kind in (Solve.LEFT, Solve.RIGHT):
            if self.reuse is not None:
                self.reuse.bring_up_to_date()
            result = as_cholesky(form, "a half solve").solve_half(b, FORWARD if kind is Solve.LEFT else BACKWARD)
        elif is_mirrored and (is_general or form.step.is_blurred):
            result, doubt = form.solve_adjoint(b, adjoint_steps(lifting, self._settings.refine))
            self._voice(doubt, slack)
        elif self._inexact is not None:
            result = self._inexact.solve(lambda loads: form.solve(loads)[0], b, is_mirrored)
        elif self.reuse is not None:
            result = self.reuse.solve(b)
        else:
            refine = adjoint_steps(lifting if is_mirrored else None, self._settings.refine)
            result, doubt = form.solve(b, x if np.can_cast(form.dtype, x.dtype) else None, refine)
            self._voice(None if form.product == DEFINITE and not self._settings.factor.compress else doubt, slack)

        result = (
            result if kind is Solve.LEFT or (is_general and is_mirrored) else self._without_null_space(result, False)
        )
        if is_mirrored:
            result = result.conj() if self._is_hermitian else result
            result = result if lifting is None else lifting.lift_transposed(result)
        result = result if unit is None else result * unit
        if result is not x:
            x[...] = result
        if not is_finite(x.ravel("K")):
            raise NotFiniteError(f"the solution overflows {form.dtype}: scale the matrix or the right-hand side")

    def _products_for(self, reading: Reading) -> list[int]:
        settings, products = self._settings, reading.products(self._rows)
        if products[-1] == INDEFINITE and settings.definite is not None:
            return [DEFINITE if settings.definite else INDEFINITE]
        return (
            [DEFINITE, INDEFINITE]
            if products == [INDEFINITE] and settings.shift_type == "positive_definite"
            else products
        )

    def _blank(self, values: Floats, product: int) -> Form:
        self.reuse = None
        return blank_form(self._rows, self._structure_for(product, values), self._settings.factor, self._dtype, product)

    def _factor(self, reading: Reading, null_vectors: Floats, last_resort: int, form: Form) -> Factored:
        """A shift changes the answer, so the types that only lift tiny pivots wait for the last form."""
        settings, values, basis = self._settings, reading.symmetric, null_vectors[:, :0]
        if null_vectors.shape[1] and form.product == DEFINITE:
            values, basis = pinned(
                self._rows, values, null_vectors, self._eps ** (1 if reading.sense.is_exact else 0.5)
            )
        shifts: Iterable[float | Floats] = [reading.shift]
        if settings.shift_type == "positive_definite" or (
            settings.shift_type != "none" and form.product == last_resort
        ):
            shifts = chain(
                shifts, (reading.shift + extra for extra in rescue_shifts(self._rows, values, settings, self._eps))
            )
        failure = None
        for shift in shifts:
            try:
                self._attempt(form, values, shift, reading)
            except NotPositiveDefiniteError as error:
                failure = failure or copy.copy(error)
            else:  # an indefinite factor finds its own null space
                basis = form.null_space() if null_vectors.shape[1] and form.product != DEFINITE else basis
                return Factored(form, shift, basis, failure is not None)
        assert failure is not None
        raise copy.copy(failure)  # no frame names the copy, so its traceback forms no cycle

    def _attempt(self, form: Form, values: Floats, shift: float | Floats, reading: Reading) -> None:
        rows, settings = self._rows, self._settings
        checked = Values(values, True, shift) if isinstance(shift, float) else Values(rows.shifted(values, shift))
        checked = checked._replace(is_blurred=reading.is_blurred)
        if form.product == DEFINITE and form.dtype.char in "fF":
            require_range(checked.data[rows.diagonal].real, form.dtype)
        # The tests of single pivots need the factor of this very matrix.
        if settings.stepper and reading.sense.is_exact and (settings.shift_type, settings.zero_pivot) == ("none", None):
            reuse = self.reuse = self.reuse if self.reuse and self.reuse.form is form else Reuse(form, _fail_on)
            reuse.take(incoming := Incoming(None, values, shift), None if reuse.is_same(incoming) else checked)
            return
        self.reuse, doubt = None, form.factor(checked, settings.incremental)
        if settings.zero_pivot is None:
            _fail_on(doubt)
        elif len(small := np.flatnonzero(abs(pivots := form.pivots()) <= settings.zero_pivot)):
            row, least = int(small[0]), settings.zero_pivot
            raise NotPositiveDefiniteError(
                f"the pivot of row {row} is {pivots[row]:.3g}, not above the zero pivot {least:g}", row
            )

    def _voice(self, doubt: Doubt, slack: float) -> None:
        """Whoever has asked for shifts wants a preconditioner even where there is no solution."""
        if not isinstance(doubt, NoSolutionWarning) or (doubt.share > slack and self._settings.shift_type == "none"):
            _fail_on(doubt)
        elif doubt.share > slack:
            self.has_dropped_load = True

    def _without_null_space(self, vectors: Floats, is_conjugate: bool) -> Floats:
        assert self.factored is not None
        basis = self.factored.null_basis
        return without(self._rows.team, basis.conj() if is_conjugate else basis, vectors)


def _fail_on(doubt: Doubt) -> None:
    if doubt is not None:
        raise NotPositiveDefiniteError(Message.of(doubt).advising(ATTACH), doubt.column)
