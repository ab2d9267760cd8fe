"""What the forms that pivot share: a ladder of remedies, which is climbed until the judge is content with an answer.

The rungs are refinement, GMRES, a fresh scale with all large columns delayed, a strict threshold, and double precision.
Only at the top is there a doubt. The last three make a new factor, which later solves and steps keep.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.accuracy.refinement import Goal, Refinement, shortfall
from cholsolve.engine.base import Engine
from cholsolve.errors import CholsolveError, IllConditionedWarning, SingularWarning, nearly_singular, no_solution
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.factorization import Factorization
from cholsolve.forms.null_pivots import Suspects, examined, no_null_pivots
from cholsolve.forms.probing import Numbers, probed
from cholsolve.forms.state import FactorState, OneWriter
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.method import Progress
from cholsolve.records import COMPLEX_SYMMETRIC, Dtype, Floats, Values
from cholsolve.structure.record import Structure
from cholsolve.structure.snapshot import restore_elimination
from cholsolve.structure.steps import complete_structure

# In units of eps: the backward error that an answer may have, and the error in x that is not worth a refinement.
ACCURATE, HARMLESS = 4000, 20_000
OWN_STEPS = 10  # of refinement that nobody asked for


class Pivoted(Form):
    def __init__(self, engine: Engine, rows: Rows) -> None:
        super().__init__(engine, rows)
        factorization = Factorization(engine, rows)
        self.step.numbers = Numbers(factorization, no_null_pivots(factorization))

    @property
    def numbers(self) -> Numbers:
        return self.step.numbers

    @property
    def engine(self) -> Engine:
        return self.numbers.factorization.engine

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        old, may_reuse = self.numbers, incremental and self.step.failure is None
        self.step, engine = FactorState(numbers=old), old.factorization.engine.store.layout
        with np.errstate(all="ignore"):
            old.factorization.factor(values, may_reuse, progress)
            self.step = FactorState(
                None,
                values.shift,
                numbers=probed(old.factorization, old if self.engine.store.layout is engine else None),
            )
        return None

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        step, columns = self.whole_step(), b[:, None] if b.ndim == 1 else b
        dtype = solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" or not refine else np.dtype(float))
        is_split = b.dtype.kind == "c" and self.dtype.kind != "c"
        columns = np.hstack([columns.real, columns.imag]) if is_split else columns
        with np.errstate(all="ignore"):
            x, doubt = self._climb(
                step, np.ascontiguousarray(columns, np.result_type(self.dtype, float)), refine, dtype
            )
            x = x[:, : x.shape[1] // 2] + 1j * x[:, x.shape[1] // 2 :] if is_split else x
            x = self.unless_disturbed(step, x.reshape(b.shape).astype(dtype, copy=False))
        if dtype.char in "fF" and doubt is None and not np.isfinite(x).all():
            doubt = IllConditionedWarning(f"the solution is beyond the range of {dtype}: solve in double precision")
        if out is not None:
            out[...] = x
        return x if out is None else out, doubt

    def null_space(self) -> Floats:
        return self.numbers.nulls.null_space()

    def condest(self) -> float:
        factorization, nulls = self.numbers[:2]
        if nulls.count:
            return np.inf
        scale, is_hermitian = factorization.scale, self.product != COMPLEX_SYMMETRIC
        inverse = inverse_norm(lambda b: scale * nulls.inverse(scale * b), self.rows.n, self.dtype, is_hermitian)
        return factorization.measure().norm() * inverse

    def inverse_entries(self) -> Floats:
        (factorization, nulls), structure = self.numbers[:2], self.local.structure
        if nulls.count:
            raise CholsolveError(f"the matrix is singular, with {nulls.count} null vectors, so it has no inverse")
        scale, (indptr, places) = factorization.scaling.factors, structure.lower
        rows, columns = structure.pattern.graph.indices[places], structure.perm.repeat(np.diff(indptr))
        entries = self.local.inverse_entries().astype(factorization.values.dtype)
        if nulls.soft.size:  # the factor's word on their energies does not count
            w = nulls.suspects.directions(np.eye(len(nulls.soft)))
            mended = w @ (nulls.soft_inverse - np.diag(1 / nulls.signs()))
            for right, left in zip(mended.T, factorization.left(w).conj().T, strict=True):
                entries += right[rows] * left[columns]
        return (entries * scale[rows] * scale[columns]).astype(self.dtype)

    def copy(self) -> "Pivoted":
        (old, nulls), duplicate = self.numbers[:2], copy.copy(self)
        factorization = old.on(old.engine.rebuilt(lambda same: same))
        factorization.values = old.values.copy()
        factorization.engine.store.copy_from(old.engine.store)
        duplicate.writer = OneWriter()
        duplicate.step = replace(
            self.step,
            numbers=self.numbers._replace(
                factorization=factorization, nulls=examined(Suspects(factorization, nulls.suspects.places))
            ),
        )
        return duplicate

    def packed(self) -> dict[str, Any]:
        (factorization, nulls, magnified, is_doubtful, _), structure = self.numbers, self.local.structure
        order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
        matrix = {"matrix": factorization.values.copy(), "scale": factorization.scaling.factors}
        found = {
            "suspects": nulls.suspects.places,
            "magnification": min(magnified, 1e300),
            "is_doubtful": is_doubtful,
            "is_strict": factorization.is_strict,
        }
        return {
            **factorization.engine.store.packed(),
            **order,
            "panel_bounds": structure.panel_bounds,
            **matrix,
            **found,
        }

    def unpack(self, packed: dict[str, Any]) -> None:
        def as_saved(old: Structure) -> Structure:
            elimination = restore_elimination(old.pattern, packed, old.product)
            return complete_structure(old.pattern, elimination, old.summary, old.product)

        is_double = packed["columns"].dtype.char in "dD"
        engine = self.engine.rebuilt(as_saved, np.result_type(self.dtype, float) if is_double else self.dtype)
        factorization = self.numbers.factorization.on(engine)
        self.step.numbers = Numbers(factorization, self.numbers.nulls)
        if "matrix" not in packed:
            self.factor(Values(_matrix_of_version_2(self.rows, packed)))
            return
        engine.store.unpack(packed)
        factorization.values[:], factorization.scaling.factors[:] = packed["matrix"], packed["scale"]
        factorization.is_strict = bool(packed["is_strict"])
        nulls = examined(Suspects(factorization, distinct_indices(packed["suspects"], self.rows.n, "the saved pivots")))
        self.step.numbers = Numbers(factorization, nulls, float(packed["magnification"]), bool(packed["is_doubtful"]))

    def _climb(self, step: FactorState, b: Floats, refine: int, dtype: Dtype) -> tuple[Floats, Doubt]:
        """The solutions will be given in `dtype`."""
        answer = partial(_answer, b=b, refine=refine, eps=float(np.finfo(dtype if refine else self.dtype).eps))
        x, doubt, error = answer(step.numbers)
        with suppress(*[MemoryError] * (self.rows.team.size == 1)):
            for numbers in () if doubt is None or error is None else self._rungs(step, doubt, refine):
                if (better := answer(numbers)).doubt is None:
                    step.numbers = numbers  # in one assignment, since other solves may be under way
                    return better.x, None
                x, doubt, error = better if (better.error or 0) < (error or 0) / 2 else (x, doubt, error)
        return x, doubt

    def _rungs(self, step: FactorState, doubt: IllConditionedWarning, refine: int) -> Iterator[Numbers]:
        factorization, is_singular = step.numbers.factorization, isinstance(doubt, SingularWarning)
        dtype, is_strict = factorization.engine.dtype, factorization.is_strict
        rungs = [(is_strict, dtype)] * (not factorization.is_settled and not is_singular)
        rungs += [(True, dtype)] * (not is_strict and not is_singular)
        rungs += [(is_strict, np.result_type(dtype, float))] * (dtype.char in "fF" and (refine > 0 or not is_singular))
        for rung in rungs:
            if rung not in step.failed_rungs:
                yield probed(factorization.again(*rung))
                step.failed_rungs += (rung,)


class _Verdict(NamedTuple):
    x: Floats
    doubt: Doubt
    error: float | None  # None if only more steps of refinement are lacking


def _answer(numbers: Numbers, b: Floats, refine: int, eps: float) -> _Verdict:
    """The two rungs that need no new factor."""
    factorization, nulls, scale = numbers.factorization, numbers.nulls, numbers.factorization.scale
    doubt: Doubt = nearly_singular(factorization.engine.dtype) if numbers.is_doubtful else None
    harmless = HARMLESS * eps / max(numbers.magnification, 1)
    if nulls.count and (imbalance := nulls.imbalance(scale * b)).share > 1000 * factorization.eps:
        bolder = nulls.bolder() if imbalance.unexplained else nulls
        if bolder.count < nulls.count and not (bolder.count and bolder.imbalance(scale * b).unexplained):
            nulls, harmless, doubt = bolder, 0.0, nearly_singular(factorization.engine.dtype, is_loaded=True)
        else:
            b, doubt = nulls.in_range(b), no_solution(imbalance.unexplained) if imbalance.unexplained else doubt

    def solve(loads: Floats) -> Floats:
        x = nulls.inverse(scale * loads)
        return np.multiply(x, scale, out=x)

    refinement = Refinement(solve, factorization.measure(), nulls.rows, scale)
    goal = Goal.rounding(eps, refine) if refine else Goal(ACCURATE * eps, ACCURATE * eps, OWN_STEPS)
    goal = goal._replace(harmless=harmless if eps >= factorization.eps else np.inf)
    x, error, is_cut_short = refinement.answer(b, goal)
    if doubt is not None or error <= goal.acceptable:
        return _Verdict(x, doubt, error)
    if is_cut_short and refine and error <= ACCURATE * factorization.eps:
        return _Verdict(x, shortfall(error, eps), None)
    x, error, _ = refinement.by_gmres(b, goal, x)
    return _Verdict(x, None if error <= goal.acceptable else shortfall(error, eps), error)


def _matrix_of_version_2(rows: Rows, packed: dict[str, Any]) -> Floats:
    """Such a file holds the scaled matrix, with a 1 in each row of zeros. Its pivots follow other rules."""
    values = packed["values"] / packed["scale"][rows.graph.indices] / packed["scale"][rows.row_of_entries()]
    values[rows.diagonal[packed["empty"]]] = 0
    return values
