"""Finding the sense in which one step's matrix is symmetric. That of the last step is tried first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.forms.base import Form
from cholsolve.forms.pivoted import Pivoted
from cholsolve.inputs.asymmetry import asymmetry_error
from cholsolve.inputs.checks import ValueCheck, least_diagonal
from cholsolve.inputs.row_factors import RowFactors
from cholsolve.inputs.rows import Rows
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, UNSYMMETRIC, Dtype, Floats, Values
from cholsolve.systems.dirichlet import DirichletRows, Lifting
from cholsolve.systems.nearly_symmetric import symmetric_part
from cholsolve.systems.settings import Settings

# How much two mirrored entries may differ, as a share of the largest entries in their rows. A user who asks for a
# definite solver relies on its failures, and one who does not wants whatever can be solved.
DEFINITE_TOLERANCE, INDEFINITE_TOLERANCE = 0.05, 0.4
WIDEST_SINGULAR, LONG_PAUSE = 100.0, 64


class Sense(NamedTuple):
    is_hermitian: bool
    is_exact: bool  # or only up to the errors of finite differences
    is_symmetric: bool = True


UNSYMMETRIC_SENSE = Sense(True, True, False)


class Reading(NamedTuple):
    """All values are canonical."""

    sense: Sense
    symmetric: Floats  # what is to be factored, if the matrix is symmetric in any sense, and else the matrix itself
    lifted: Floats  # the matrix without its disguise, of which that is the symmetric part
    lifting: Lifting | None
    shift: float  # that is still to be added
    by_rows: bool = True
    is_blurred: bool = False  # as in `Values`

    def products(self, rows: Rows) -> list[int]:
        """Those that may suit, the cheapest first."""
        if not self.sense.is_symmetric or not self.sense.is_hermitian:
            return [COMPLEX_SYMMETRIC if self.sense.is_symmetric else UNSYMMETRIC]
        return (
            [INDEFINITE]
            if rows.team.any(least_diagonal(rows, self.symmetric) + self.shift <= 0)
            else [DEFINITE, INDEFINITE]
        )


class Reader:
    def __init__(self, rows: Rows, settings: Settings, is_complex: bool, threads: int) -> None:
        self._rows, self._settings, check = rows, settings, settings.factor.check
        must_check = check is False and (rows.is_one_sided or settings.may_be_unsymmetric)
        self._check = ValueCheck(rows, True if must_check else check, threads)
        is_open = settings.hermitian is None and is_complex and not settings.definite
        self._kinds = [True, False] if is_open else [settings.hermitian is not False or not is_complex]
        accuracies = (
            [True, False]
            if settings.may_be_inexact and not settings.may_be_unsymmetric and rows.triangle is None
            else [True]
        )
        self._senses = [Sense(kind, is_exact) for is_exact in accuracies for kind in self._kinds]
        self._sense = self._senses[0] if settings.may_be_symmetric else UNSYMMETRIC_SENSE
        self._dirichlet: DirichletRows | None = None
        self._divisors: Floats | None = None
        self._row_factors, self._pause, self._next_pause = RowFactors(rows), 0, 0

    def is_plainly_symmetric(self, values: Floats) -> bool:
        """Whether canonical values are so in the sense of the last step, which had no disguise."""
        is_plain = self._sense.is_symmetric and self._dirichlet is None and self._divisors is None
        return is_plain and self._check.is_plainly_symmetric(values, self._sense.is_hermitian)

    def distrusts(self, form: Form) -> bool:
        """Whether the matrix has to be read again, as it is. Wide row factors blur what is null in a singular one."""
        if self._divisors is None or not isinstance(form, Pivoted):
            return False
        team, sizes, numbers = self._rows.team, abs(self._divisors), form.numbers
        is_wide = team.max(sizes.max(initial=0)) * team.max(1 / sizes.min(initial=np.inf)) > WIDEST_SINGULAR
        if is_risky := is_wide and (numbers.nulls.suspects.count > 0 or numbers.is_doubtful):
            self._sense, self._pause, self._next_pause = UNSYMMETRIC_SENSE, LONG_PAUSE, LONG_PAUSE
        return is_risky

    def read(self, given: Floats) -> Reading:
        """From values that line up with the analysed matrix's."""
        values = np.require(given, np.result_type(given, float), ["C", "A"])
        return self._read(partial(self._rows.canonical, values), given.dtype, self._settings.shift)

    def read_canonical(self, values: Values) -> Reading:
        data, by_rows, shift = values[:3]
        if not by_rows and self.is_plainly_symmetric(data):
            return Reading(self._sense, data, data, None, shift, by_rows, self._is_blurred())
        data = data if by_rows else self._rows.mirrored(data)
        return self._read(lambda _: data, data.dtype, shift)

    def _read(self, canonical: Callable[[bool], Floats], given: Dtype, shift: float) -> Reading:
        """Only an asymmetry makes it worth looking for Dirichlet rows, and then for other senses."""
        read_as, rows = partial(self._read_as, canonical, given, shift), self._rows
        if self._sense.is_symmetric and (reading := read_as(self._sense)) is not None:
            return reading
        if self._settings.may_be_unsymmetric:
            return self._read_any(read_as, canonical(True), shift)
        if rows.triangle is None:
            self._find_dirichlet_rows(canonical(True), shift)
        for sense in self._senses:
            if (reading := read_as(sense)) is not None:
                self._sense = sense
                return reading
        self._sense = self._senses[0]  # the plainest says why, and later matrices do not pay for the others
        lifted = self._undisguised(canonical(self._sense.is_hermitian), shift)[0]
        is_hermitian = self._sense.is_hermitian
        asymmetry = self._check.asymmetry(lifted, given, is_hermitian)
        assert asymmetry is not None
        raise asymmetry_error(rows, lifted, asymmetry, is_hermitian)

    def _read_any(self, read_as: Callable[[Sense], Reading | None], values: Floats, shift: float) -> Reading:
        """A matrix that only nearly passes for symmetric is looked at ever more rarely."""
        self._check.require_finite(values)
        self._pause, self._sense = self._pause - 1, UNSYMMETRIC_SENSE
        for is_hermitian in self._kinds if self._pause < 0 and self._settings.may_be_symmetric else ():
            if (factors := self._row_factors.find(self._rows.shifted(values, shift), is_hermitian)) is not None:
                self._find_dirichlet_rows(values, shift)
                for self._divisors in (None, factors):
                    if (reading := read_as(Sense(is_hermitian, True))) is not None:
                        self._sense, self._pause, self._next_pause = reading.sense, 0, 0
                        return reading
                self._pause = self._next_pause = 2 * self._next_pause + 1
        self._dirichlet = self._divisors = None
        return Reading(UNSYMMETRIC_SENSE, values, values, None, shift)

    def _is_blurred(self) -> bool:
        """Whoever has promised a symmetric matrix means such entries as noise."""
        return self._settings.may_be_unsymmetric and self._check.was_lenient()

    def _find_dirichlet_rows(self, values: Floats, shift: float) -> None:
        dirichlet = DirichletRows(self._rows, values, shift)
        self._dirichlet = dirichlet if dirichlet.matter(values) else None

    def _read_as(self, canonical: Callable[[bool], Floats], given: Dtype, shift: float, sense: Sense) -> Reading | None:
        lifted, lifting, shift = self._undisguised(canonical(sense.is_hermitian), shift)
        if self._check.asymmetry(lifted, given, sense.is_hermitian) is None:
            return Reading(sense._replace(is_exact=True), lifted, lifted, lifting, shift, True, self._is_blurred())
        tolerance = DEFINITE_TOLERANCE if self._settings.definite else INDEFINITE_TOLERANCE
        symmetric = None if sense.is_exact else symmetric_part(self._rows, lifted, sense.is_hermitian, tolerance)
        return None if symmetric is None else Reading(sense, symmetric, lifted, lifting, shift)

    def _undisguised(self, values: Floats, shift: float) -> tuple[Floats, Lifting | None, float]:
        rows = self._rows
        values, lifting = (values, None) if self._dirichlet is None else self._dirichlet.split(values, shift)
        if self._divisors is None:
            return values, lifting, shift
        lifting = lifting or Lifting(sp.csr_array((len(rows), len(rows.symmetry.diagonal))), rows.halo)
        values = rows.shifted(values, shift) / self._divisors.repeat(np.diff(rows.indptr))
        return values, lifting._replace(divisors=self._divisors), 0.0
