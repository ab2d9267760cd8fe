"""The shifts to try after a failed factorization."""

from collections.abc import Iterator

import numpy as np

from cholsolve.inputs.rows import Rows
from cholsolve.records import Floats
from cholsolve.systems.settings import Settings

GROWTH = 10


def rescue_shifts(rows: Rows, values: Floats, settings: Settings, eps: float) -> Iterator[float | Floats]:
    """The types "nonzero" and "inblocks" lift pivots that are about zero. "positive_definite" goes as far as it takes.

    Unless an amount is given, each row is shifted in proportion to its own diagonal, so that a penalty in one row does
    not swamp the others.
    """
    diagonal = abs(values[rows.diagonal])
    medians = [each for each in rows.team.share(np.median(diagonal[diagonal > 0]) if diagonal.any() else 0) if each]
    typical = float(np.median(np.array(medians or [1], float)))
    scale = np.where(diagonal > 0, diagonal, typical)
    shift = settings.shift_amount or 100 * eps * scale
    limit = eps**0.5 * (typical if settings.shift_amount else scale)
    if settings.shift_type == "positive_definite":
        limit = 2 * np.bincount(rows.row_of_entries(), abs(values), len(rows)) + scale  # diagonally dominant by then
    yield shift
    while rows.team.any(np.any(shift < limit)):
        yield (shift := shift * GROWTH)
