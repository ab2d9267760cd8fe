"""Sparse Cholesky for simulations: analyse a pattern once, then refactor it at every step."""

from cholsolve.analysis import Analysis, analyze
from cholsolve.errors import (
    CholsolveError,
    IllConditionedWarning,
    InputError,
    NotPositiveDefiniteError,
    NotSymmetricError,
    PatternError,
)
from cholsolve.factor import Factor
from cholsolve.oneshot import cholesky, solve

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "CholsolveError",
    "Factor",
    "IllConditionedWarning",
    "InputError",
    "NotPositiveDefiniteError",
    "NotSymmetricError",
    "PatternError",
    "analyze",
    "cholesky",
    "solve",
]
