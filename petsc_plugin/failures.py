"""Why a step failed, in PETSc's reason codes and in its spelling of the options."""

import copy
import re

from cholsolve import InputError, NotPositiveDefiniteError, NotSymmetricError, PatternError

# PCFailedReason. Ranks combine these by maximum.
NO_ERROR, STRUCTURAL_ZERO_PIVOT, NUMERIC_ZERO_PIVOT, OUT_OF_MEMORY, OTHER = range(5)


class NotFiniteError(InputError):
    """NaN or Inf in the matrix, which in a time step is a numerical failure rather than misuse."""


# These end the solve with a reason. All other exceptions are misuse, and are raised.
FAILURES = (NotPositiveDefiniteError, NotSymmetricError, NotFiniteError, MemoryError)


def reason_for(failure: Exception | None) -> int:
    kinds = {MemoryError: OUT_OF_MEMORY, PatternError: STRUCTURAL_ZERO_PIVOT, NotSymmetricError: OTHER}
    other = NO_ERROR if failure is None else NUMERIC_ZERO_PIVOT
    return next((reason for kind, reason in kinds.items() if isinstance(failure, kind)), other)


def in_petsc_spelling(error: Exception, prefix: str, family: str) -> Exception:
    """A copy that names PETSc's options for Python's. It has no traceback, which would hold views of the Mat."""
    message = str(error).replace("with shift=", f"with -{prefix}pc_factor_shift_type positive_definite")
    if isinstance(error, NotSymmetricError) and not re.search("triangle=|_triangle", message):
        message += ". To read only one triangle, as PCCHOLESKY does, use triangle='upper'"
    message = message.replace(
        "split the problem over machines with PETSc", "-pc_cholsolve_distribute yes on more ranks"
    )
    message = message.replace(" See also condest()", "").replace(", or give `cholesky` a shift", "")
    pattern = r"\b(triangle|check|definite|hermitian|ordering|dtype|blas|last)=(?:np\.)?'?([\w.-]*\w)'?"
    message = re.sub(pattern, rf"-{prefix}pc_cholsolve_\1 \2", message.replace("analyse with ", "use "))
    message = message.replace(" False", " false").replace("pc_cholsolve_", f"{family}_")
    result = MemoryError() if isinstance(error, MemoryError) else copy.copy(error)
    result.args = (re.sub(f" -(?=pc_factor_|{family}_)", f" -{prefix}", message) or "out of memory",)
    return result
