"""Finding the sense in which one step's matrix is symmetric. That of the last step is tried first."""

from typing import NamedTuple

import numpy as np

from cholsolve.inputs.asymmetry import asymmetry_error
from cholsolve.inputs.checks import ValueCheck
from cholsolve.inputs.rows import Rows
from cholsolve.records import Floats
from cholsolve.systems.dirichlet import DirichletRows, Lifting
from cholsolve.systems.nearly_symmetric import symmetric_part
from cholsolve.systems.settings import Settings

# How much two mirrored entries may differ, as a share of the largest entries in their rows. A user who asks for a
# definite solver relies on its failures, and one who does not wants whatever can be solved.
DEFINITE_TOLERANCE, INDEFINITE_TOLERANCE = 0.05, 0.4


class Sense(NamedTuple):
    is_hermitian: bool
    is_exact: bool  # or only up to the errors of finite differences


class Reading(NamedTuple):
    """All values are canonical."""

    sense: Sense
    symmetric: Floats
    lifted: Floats  # the matrix without the columns of its Dirichlet rows, of which that is the symmetric part
    lifting: Lifting | None


class Reader:
    def __init__(self, rows: Rows, settings: Settings, is_complex: bool, threads: int) -> None:
        self._rows, self._settings, check = rows, settings, settings.factor.check
        self._check = ValueCheck(rows, True if check is False and rows.is_one_sided else check, threads)
        is_open = settings.hermitian is None and is_complex and not settings.definite
        kinds = [True, False] if is_open else [settings.hermitian is not False or not is_complex]
        accuracies = [True, False] if settings.may_be_inexact and rows.triangle is None else [True]
        self._senses = [Sense(kind, is_exact) for is_exact in accuracies for kind in kinds]
        self._sense = self._senses[0]
        self._dirichlet: DirichletRows | None = None

    def read(self, given: Floats) -> Reading:
        """Only an asymmetry makes it worth looking for Dirichlet rows, and then for other senses."""
        values = np.require(given, np.result_type(given, float), ["C", "A"])
        if (reading := self._read_as(self._sense, values, given)) is not None:
            return reading
        if self._rows.triangle is None:
            canonical = self._rows.canonical(values, True)
            dirichlet = DirichletRows(self._rows, canonical, self._settings.shift)
            self._dirichlet = dirichlet if dirichlet.matter(canonical) else None
        for sense in self._senses:
            if (reading := self._read_as(sense, values, given)) is not None:
                self._sense = sense
                return reading
        self._sense = self._senses[0]  # the plainest says why, and later matrices do not pay for the others
        lifted, is_hermitian = self._split(values, self._sense.is_hermitian)[0], self._sense.is_hermitian
        asymmetry = self._check.asymmetry(lifted, given.dtype, is_hermitian)
        assert asymmetry is not None
        raise asymmetry_error(self._rows, lifted, asymmetry, is_hermitian)

    def _read_as(self, sense: Sense, values: Floats, given: Floats) -> Reading | None:
        lifted, lifting = self._split(values, sense.is_hermitian)
        if self._check.asymmetry(lifted, given.dtype, sense.is_hermitian) is None:
            return Reading(sense._replace(is_exact=True), lifted, lifted, lifting)
        tolerance = DEFINITE_TOLERANCE if self._settings.definite else INDEFINITE_TOLERANCE
        symmetric = None if sense.is_exact else symmetric_part(self._rows, lifted, sense.is_hermitian, tolerance)
        return None if symmetric is None else Reading(sense, symmetric, lifted, lifting)

    def _split(self, values: Floats, is_hermitian: bool) -> tuple[Floats, Lifting | None]:
        values = self._rows.canonical(values, is_hermitian)
        return (values, None) if self._dirichlet is None else self._dirichlet.split(values, self._settings.shift)
