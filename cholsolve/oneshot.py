"""Analysis and factorization in one call."""

from typing import Any

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.factor import Factor
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.options import ANALYSIS_OPTIONS, FACTOR_OPTIONS, AnalysisOptions, refuse_unknown
from cholsolve.inputs.pattern import split_matrix
from cholsolve.inputs.vectors import checked_shift
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Floats, MatrixLike
from cholsolve.structure.steps import analyze_pattern


def cholesky(A: MatrixLike, **options: Any) -> Factor:
    """Analyse and factor `A`, with the options of `analyze` and of `Analysis.factor`."""
    return _factor(A, options, MANY_STEPS)


def solve(A: MatrixLike, b: MatrixLike, *, refine: int = 0, **options: Any) -> Floats:
    """Solve A x = b once, with the ordering chosen for the least total time. Takes the options of `cholesky`."""
    return _factor(A, options, steps=1).solve(b, refine=refine)


def _factor(A: MatrixLike, options: dict[str, Any], steps: int) -> Factor:
    valid = ANALYSIS_OPTIONS + FACTOR_OPTIONS
    refuse_unknown({name: value for name, value in options.items() if name not in valid}, valid)
    for_analysis = AnalysisOptions(**{name: options.pop(name) for name in ANALYSIS_OPTIONS if name in options})
    pattern, values = split_matrix(A)
    is_shifted = bool(np.any(checked_shift(options.get("shift", 0.0), pattern.n)))
    analysis = Analysis(structure := analyze_pattern(pattern, for_analysis, steps, is_shifted))
    structure.pattern.watch(A)
    return analysis.factor(numeric_array(values, "the matrix"), **options)
