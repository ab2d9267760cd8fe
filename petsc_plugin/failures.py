"""Why a step failed, in PETSc's reason codes and in its spelling of the options."""

import copy
import logging
from collections.abc import Mapping

from cholsolve import NotPositiveDefiniteError, NotSymmetricError, PatternError
from cholsolve.errors import Message, NotFiniteError, Remedy, value_text
from petsc_plugin.options import OURS

LOG = logging.getLogger("petsc_plugin")

# PCFailedReason. Ranks combine these by maximum.
NO_ERROR, STRUCTURAL_ZERO_PIVOT, NUMERIC_ZERO_PIVOT, OUT_OF_MEMORY, OTHER = range(5)


# These end the solve with a reason. All other exceptions are misuse, and are raised.
BAD_MATRICES = (NotPositiveDefiniteError, NotSymmetricError, NotFiniteError)
FAILURES = (*BAD_MATRICES, MemoryError)


DISTRIBUTE = Remedy("On more ranks, give {}", distribute="yes")
MORE_RANKS = Remedy("Use more ranks, on more nodes")
MORE_MEMORY = Remedy("The first rank needs more, as this factor cannot be distributed")


def reason_for(failure: BaseException | None) -> int:
    kinds = {MemoryError: OUT_OF_MEMORY, PatternError: STRUCTURAL_ZERO_PIVOT, NotSymmetricError: OTHER}
    other = NO_ERROR if failure is None else NUMERIC_ZERO_PIVOT
    return next((reason for kind, reason in kinds.items() if isinstance(failure, kind)), other)


def in_petsc_spelling(error: Exception, prefix: str, family: str, for_memory: Remedy = DISTRIBUTE) -> Exception:
    """A copy that names PETSc's options for Python's. It has no traceback, which would hold views of the Mat."""

    def spell(options: Mapping[str, object]) -> str | None:
        if "shift" in options:
            return f"-{prefix}pc_factor_shift_type positive_definite and a Krylov method, as preonly keeps the shift"
        words = (f"-{prefix}{family}_{name} {value_text(value).lower()}" for name, value in options.items())
        return " ".join(words) if options.keys() <= OURS.keys() else None

    message, result = Message.of(error), MemoryError() if isinstance(error, MemoryError) else copy.copy(error)
    if isinstance(error, MemoryError):
        message = (message or Message("out of memory")).advising(for_memory)
    result.args = (message.worded(spell),)
    return result
