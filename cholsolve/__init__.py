"""Sparse Cholesky for simulations: analyse a pattern once, then refactor it at every step."""

from cholsolve.runtime import dependencies  # noqa: F401  (it must come first)

# isort: split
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
from cholsolve.gram import Gram
from cholsolve.io.matrices import read_matrix
from cholsolve.oneshot import cholesky, ldl, lu, solve
from cholsolve.runtime.environment import info
from cholsolve.saving import load, save
from cholsolve.stepper import Stepper
from cholsolve.vibration import Modes, modes

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "CholsolveError",
    "Factor",
    "Gram",
    "IllConditionedWarning",
    "InputError",
    "Modes",
    "NotPositiveDefiniteError",
    "NotSymmetricError",
    "PatternError",
    "Stepper",
    "analyze",
    "cholesky",
    "info",
    "ldl",
    "load",
    "lu",
    "modes",
    "read_matrix",
    "save",
    "solve",
]
