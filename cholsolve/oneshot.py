"""Analysis and factorization in one call."""

from typing import Any

from cholsolve.analysis import Analysis
from cholsolve.factor import Factor
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.options import split_options
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Floats, MatrixLike
from cholsolve.systems.auto import analyzed


def cholesky(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor `A`, with the options of `analyze` and of `Analysis.factor`.

    factor = cholsolve.cholesky(A)
    x = factor.solve(b)
    """
    return _factor(A, options, MANY_STEPS)


def ldl(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor any symmetric `A`, as L D L^H with pivoting. It is `cholesky` with `definite=False`."""
    return _factor(A, {"definite": False, **options}, MANY_STEPS)


def lu(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor any square `A`, as L U with pivoting. It is `cholesky` with `form="lu"`."""
    return _factor(A, {"form": "lu", **options}, MANY_STEPS)


def solve(A: MatrixLike, b: MatrixLike, *, refine: int = 0, sparse: bool = False, **options: Any) -> Floats:
    """Solve A x = b once, with the ordering chosen for the least total time.

    It takes the options of `cholesky` and of `Factor.solve`, except `out`.

        x = cholsolve.solve(A, b)
    """
    return _factor(A, options, steps=1).solve(b, refine=refine, sparse=sparse)


def _factor(A: MatrixLike, options: dict[str, Any], steps: int) -> Factor:
    for_analysis, for_factor = split_options(options)
    result, values = analyzed(A, for_analysis, steps, options.get("shift", 0.0))
    return Analysis(*result).factor(numeric_array(values, "the matrix"), **for_factor)
