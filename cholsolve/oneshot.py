"""Analysis and factorization in one call."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.factor import Factor
from cholsolve.forms.plans import unasked_plan
from cholsolve.forms.tiny import solve_tiny
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.options import FactorOptions, split_options
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Floats, MatrixLike
from cholsolve.runtime.traps import without_traps
from cholsolve.systems.auto import analyzed


def cholesky(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor `A`, with the options of `analyze` and of `Analysis.factor`.

    factor = cholsolve.cholesky(A)
    x = factor.solve(b)
    """
    return _factor(A, options)


def ldl(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor any symmetric `A`, as L D L^H with pivoting. It is `cholesky` with `definite=False`."""
    return _factor(A, {"definite": False, **options})


def lu(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor any square `A`, as L U with pivoting. It is `cholesky` with `form="lu"`."""
    return _factor(A, {"form": "lu", **options})


@without_traps
def solve(A: MatrixLike, b: MatrixLike, *, refine: int = 0, sparse: bool = False, **options: Any) -> Floats:
    """Solve A x = b once, with the ordering chosen for the least total time.

    It takes the options of `cholesky` and of `Factor.solve`, except `out`.

        x = cholsolve.solve(A, b)
    """
    if not options and type(refine) is int and not refine and not sparse and (x := solve_tiny(A, b)) is not None:
        return x
    for_analysis, for_factor = split_options(options)
    shift, progress = (for_factor.pop("shift", 0.0), for_factor.pop("progress", None))
    factor_options, shape = FactorOptions(**for_factor), getattr(b, "shape", ())
    result, values = analyzed(A, for_analysis, 1 if factor_options.uses_tiles else MANY_STEPS, shift)
    values = numeric_array(values, "the matrix")
    dtype, columns = factor_options.dtype_for(values.dtype), math.prod(shape[1:])
    plan = None if sparse else unasked_plan(result.structure, factor_options, dtype, columns, 1)
    factor = Factor(Analysis(*result), form := result.blank_form(factor_options, dtype, plan=plan))
    with form.expecting(b) if isinstance(b, np.ndarray) and not refine else nullcontext():
        return factor.refactor(values, shift=shift, progress=progress).solve(b, refine=refine, sparse=sparse)


def _factor(A: MatrixLike, options: dict[str, Any]) -> Factor:
    for_analysis, for_factor = split_options(options)
    result, values = analyzed(A, for_analysis, MANY_STEPS, options.get("shift", 0.0))
    return Analysis(*result).factor(numeric_array(values, "the matrix"), **for_factor)
