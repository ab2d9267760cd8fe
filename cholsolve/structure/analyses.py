"""Analysing a matrix in the way that its form needs."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cholsolve.errors import InputError
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.options import AnalysisOptions, product_for
from cholsolve.inputs.pattern import Pattern, checked_copy, missing_diagonal, split_matrix
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import checked_shift
from cholsolve.records import DEFINITE, INDEFINITE, Floats, MatrixLike
from cholsolve.runtime.caps import needing_about
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.indefinite import analyze_indefinite
from cholsolve.structure.record import Structure
from cholsolve.structure.scaling import sizes_of_values
from cholsolve.structure.steps import analyze_pattern

BYTES_PER_ROW, BYTES_PER_ENTRY = 400, 25  # at the peak of an analysis, within a factor of two or three


@without_any_traps
def analyze_matrix(
    A: MatrixLike, options: AnalysisOptions, steps: int, shift: ArrayLike = 0.0
) -> tuple[Structure, Floats]:
    """The structure, and the values that line up with it. A `shift` fills the diagonal entries that are not stored."""
    given, values = split_matrix(A)
    fills_diagonal = not options.definite or bool(np.count_nonzero(checked_shift(shift, given.n)))
    with _room_for(given):
        pattern = canonical_form(checked_copy(given), options.triangle, fills_diagonal)
        pattern.watch(A)
        if options.definite:
            return analyze_pattern(pattern, options, steps), values
        values = numeric_array(values, "the matrix")
        if values.shape != (pattern.entry_map.size,):
            raise InputError(f"the matrix has {pattern.entry_map.size} indices, but {values.size} values")
        sizes = sizes_of_values(
            Rows(pattern).canonical(np.ascontiguousarray(values, np.result_type(values, float)), False)
        )
        return analyze_indefinite(pattern, sizes, options, steps, product_for(False, options.hermitian)), values


def _room_for(given: Pattern) -> AbstractContextManager[None]:
    return needing_about(BYTES_PER_ROW * given.n + BYTES_PER_ENTRY * np.size(given.inner), "the analysis")


class Analyses:
    """One pattern, with a structure for each form that its matrices have needed. It takes any square pattern."""

    def __init__(self, given: Pattern, options: AnalysisOptions) -> None:
        self._options, given = options, checked_copy(given)
        self.pattern: CanonicalPattern = canonical_form(given, options.triangle, True, may_be_one_sided=True)
        self.missing_diagonal = (
            None if self.pattern.entry_map.slots is None else missing_diagonal(given.n, *given.coordinates())
        )
        self._structures: dict[bool, Structure] = {}

    def known(self, product: int) -> Structure | None:
        return self._structures.get(product == DEFINITE)

    def analyze(self, product: int, values: Floats, steps: int, threads: int | None) -> Structure:
        """Only the forms that pivot read the values, which are canonical."""
        options = replace(self._options, definite=product == DEFINITE, threads=threads)
        if options.definite:
            structure = analyze_pattern(self.pattern, options, steps)
        else:
            structure = analyze_indefinite(self.pattern, sizes_of_values(values), options, steps, INDEFINITE)
        self._structures[product == DEFINITE] = structure
        return structure
