"""Analysing a matrix in the way that its form needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cholsolve.errors import InputError
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.inputs.pattern import Pattern, checked_copy, split_matrix
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import checked_shift
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, UNSYMMETRIC, Floats, MatrixLike, Values
from cholsolve.runtime.caps import needing_about
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.indefinite import analyze_indefinite, options_of
from cholsolve.structure.record import Structure
from cholsolve.structure.scaling import sizes_of_values
from cholsolve.structure.steps import analyze_pattern

BYTES_PER_ROW, BYTES_PER_ENTRY = 400, 25  # at the peak of an analysis, within a factor of two or three


Guess = Callable[[Rows, Values], tuple[int, Floats]]  # a product, and the values to analyse for it


@without_any_traps
def analyze_matrix(
    A: MatrixLike, options: AnalysisOptions, steps: int, shift: ArrayLike = 0.0, guess: Guess | None = None
) -> tuple[Structure, Floats]:
    """The structure, and the values that line up with it. A `shift` fills the diagonal entries that are not stored."""
    (given, values), product = split_matrix(A), options.product
    shifts = checked_shift(shift, given.n)
    with _room_for(given):
        fills_diagonal = product != DEFINITE or bool(np.count_nonzero(shifts))
        pattern = canonical_form(checked_copy(given), options.triangle, fills_diagonal, product == UNSYMMETRIC)
        pattern.watch(A)
        if product == DEFINITE:
            return analyze_pattern(pattern, options, steps), values
        values, rows = numeric_array(values, "the matrix"), Rows(pattern)
        if values.shape != (pattern.entry_map.size,):
            raise InputError(f"the matrix has {pattern.entry_map.size} indices, but {values.size} values")
        data = rows.canonical(np.ascontiguousarray(values, np.result_type(values, float)), options.hermitian)
        is_transposed = product == UNSYMMETRIC and given.format == "csc" and pattern.entry_map.slots is None
        data = rows.shifted(rows.mirrored(data) if is_transposed else data, shifts)
        product, data = (product, data) if guess is None else guess(rows, Values(data))
        return Analyses(pattern, options, steps).analyze(product, data), values


def _room_for(given: Pattern) -> AbstractContextManager[None]:
    return needing_about(BYTES_PER_ROW * given.n + BYTES_PER_ENTRY * np.size(given.inner), "the analysis")


class Analyses:
    """One pattern, with a structure for each form that its matrices have needed. They share an order where they can."""

    def __init__(self, pattern: CanonicalPattern, options: AnalysisOptions, steps: int = MANY_STEPS) -> None:
        self.pattern, self._options, self._steps = pattern, options, steps
        self._structures: dict[int, Structure] = {}

    @classmethod
    def around(
        cls, structure: Structure, options: AnalysisOptions | None = None, steps: int = MANY_STEPS
    ) -> "Analyses":
        analyses = cls(structure.given_pattern, options or options_of(structure), steps)
        analyses.remember(structure)
        return analyses

    def remember(self, structure: Structure) -> None:
        self._structures[_kind_of(structure.product)] = structure

    def known(self, product: int, may_permute: bool = True) -> Structure | None:
        structure = self._structures.get(_kind_of(product))
        return structure if structure is None or structure.row_order is None or may_permute else None

    def structure_for(self, product: int, values: Floats) -> Structure:
        return self.known(product) or self.analyze(product, values)

    def analyze(self, product: int, values: Floats, threads: int | None = None, may_permute: bool = True) -> Structure:
        """Only the forms that pivot read the values, which are canonical."""
        options, steps = replace(self._options, threads=threads or self._options.threads), self._steps
        is_free = isinstance(options.ordering, str) and options.ordering != "natural"
        known = next((each for each in list(self._structures.values()) if each.row_order is None and is_free), None)
        if product != DEFINITE:
            may_permute &= product == UNSYMMETRIC and options.last is None
            structure = analyze_indefinite(
                self.pattern, sizes_of_values(values), options, steps, product, may_permute, known
            )
        elif known is None:
            structure = analyze_pattern(self.pattern, options, steps)
        else:
            structure = analyze_pattern(self.pattern, replace(options, ordering=known.perm), steps)
            structure = structure._replace(summary=structure.summary._replace(ordering=known.summary.ordering))
        self.remember(structure)
        return structure


def _kind_of(product: int) -> int:
    return INDEFINITE if product == COMPLEX_SYMMETRIC else product
