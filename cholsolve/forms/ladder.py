"""A ladder of remedies, which is climbed until the judge is content with an answer.

The rungs are refinement, GMRES, a fresh scale with all large columns delayed, a milder scale, a strict threshold, and
double precision. Only at the top is there a doubt. The last four make a new factor, which later steps keep.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.refinement import Goal, Refinement, shortfall
from cholsolve.errors import IllConditionedWarning, SingularWarning, nearly_singular, no_solution
from cholsolve.forms.base import Doubt
from cholsolve.forms.null_pivots import Suspects, examined
from cholsolve.forms.probing import Numbers, probed
from cholsolve.forms.state import FactorState
from cholsolve.records import Floats

# In units of eps: the backward error that an answer may have, and the error in x that is not worth a refinement.
ACCURATE, HARMLESS = 4000, 20_000
OWN_STEPS = 10  # of refinement that nobody asked for


def climb(step: FactorState, b: Floats, refine: int, eps: float, is_adjoint: bool) -> tuple[Floats, Doubt]:
    """`eps` is that of the precision that the answer should have."""

    def answer(numbers: Numbers) -> _Verdict:
        return _answer(_adjoint_of(numbers, step) if is_adjoint else numbers, b, refine, eps)

    x, doubt, error = answer(step.numbers)
    if doubt is None or error is None:
        return x, doubt
    with suppress(*[MemoryError] * (step.numbers.factorization.team.size == 1)):
        for numbers in _rungs(step, doubt, refine):
            if (better := answer(numbers)).doubt is None:
                step.numbers = numbers  # in one assignment, since other solves may be under way
                return better.x, None
            x, doubt, error = better if (better.error or 0) < (error or 0) / 2 else (x, doubt, error)
    return x, doubt


def _adjoint_of(numbers: Numbers, step: FactorState) -> Numbers:
    known = step.adjoint
    if numbers.factorization.team.any(known is None or known[0] is not numbers):
        view = numbers.factorization.adjoint()
        nulls = examined(Suspects(view, numbers.nulls.suspects.places))
        known = step.adjoint = numbers, numbers._replace(factorization=view, nulls=nulls)
    return known[1]


def _rungs(step: FactorState, doubt: IllConditionedWarning, refine: int) -> Iterator[Numbers]:
    factorization, is_singular = step.numbers.factorization, isinstance(doubt, SingularWarning)
    dtype, is_strict = factorization.engine.dtype, factorization.is_strict
    is_mild, is_coarse = factorization.is_mild, dtype.char in "fF" and (refine > 0 or not is_singular)
    rungs = [(is_strict, dtype, is_mild)] * (not factorization.is_settled and not is_singular)
    rungs += [(is_strict, dtype, not is_mild)] * (factorization.is_far and not is_singular)
    rungs += [(True, dtype, is_mild)] * (not is_strict and not is_singular)
    rungs += [(is_strict, np.result_type(dtype, float), False)] * is_coarse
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
    factorization, nulls = numbers[:2]
    row_scale, scale = factorization.row_scale, factorization.scale
    doubt: Doubt = nearly_singular(factorization.engine.dtype) if numbers.is_doubtful else None
    harmless = HARMLESS * eps / max(numbers.magnification, 1)
    share = 0.0  # of the loads, which the equations that follow from the others may leave over
    if nulls.count and eps < factorization.eps:  # a finer factor may find that they are only soft
        doubt = nearly_singular(factorization.engine.dtype)
    if nulls.count and (imbalance := nulls.imbalance(row_scale * b)).share > 1000 * factorization.eps:
        bolder = nulls.bolder() if imbalance.share > math.sqrt(factorization.eps) else nulls
        if bolder.count < nulls.count and not (bolder.count and bolder.imbalance(row_scale * b).unexplained):
            nulls, harmless, doubt = bolder, 0.0, nearly_singular(factorization.engine.dtype, is_loaded=True)
        else:
            b, doubt = nulls.in_range(b), no_solution(imbalance.unexplained) if imbalance.unexplained else doubt
            share = 0.0 if nulls.has_basis else imbalance.share

    def solve(loads: Floats) -> Floats:
        x = nulls.inverse(row_scale * loads)
        return np.multiply(x, scale, out=x)

    refinement = Refinement(solve, factorization.measure(), nulls.rows, row_scale, scale)
    goal = Goal.rounding(eps, refine) if refine else Goal(ACCURATE * eps, ACCURATE * eps, OWN_STEPS)
    goal = goal._replace(harmless=harmless if eps >= factorization.eps else np.inf)
    x, error, is_cut_short = refinement.answer(b, goal)
    if doubt is None and not error <= goal.acceptable:
        if is_cut_short and refine and error <= ACCURATE * factorization.eps:
            return _Verdict(x, shortfall(error, eps), None)
        x, error, _ = refinement.by_gmres(b, goal, x)
        doubt = None if error <= goal.acceptable else shortfall(error, eps)
    if doubt is None and nulls.count:  # the judge has the last word on the equations that it was told to ignore
        residual, allowed = refinement.measure.residual(x, b), math.sqrt(eps) + 100 * share
        if not residual.error.max(initial=0) <= allowed:
            error = float(refinement.measure.excused(x, residual)[0].max())
            doubt = None if error <= allowed else shortfall(error, eps)
    return _Verdict(x, doubt, error)
