"""Telling a symmetric matrix whose rows were negated or scaled from one that is truly unsymmetric."""

from typing import NamedTuple

import numpy as np

from cholsolve.errors import Remedy
from cholsolve.records import Floats, Ints

NOISE = 1e-10  # of the largest coupling in a row
FEW = 0.1  # of the pairs
DRIFT = 2  # how much wider than its other signs of scaling a matrix's row scales may range


class Couplings(NamedTuple):
    """Entries off the diagonal of a symmetric pattern, by rows."""

    rows: Ints
    columns: Ints
    values: Floats
    mirrors: Floats  # what each value would be in a symmetric matrix


def cause_of_asymmetry(couplings: Couplings, diagonal: Floats, factors: Floats | None, tolerance: float) -> Remedy:
    """The `factors` are those that the rows of a symmetric matrix were multiplied by, if there are any."""
    rows, columns, values, mirrors = couplings
    np.maximum.at(largest := np.zeros(len(diagonal)), rows, abs(values))
    matters = (abs(values) > NOISE * largest[rows]) | (abs(mirrors) > NOISE * largest[columns])
    rows, columns, values, mirrors = (each[matters] for each in couplings)
    if factors is not None and (abs(factors.imag) <= tolerance * abs(factors)).all():
        logs, is_negated = np.log(abs(factors)), factors.real < 0
        if np.ptp(logs) <= tolerance and is_negated.any():
            return _negated_rows(is_negated)
        # Scales can undo uniform convection too. Those grow steadily along the flow, and the diagonal does not.
        steps, sizes = logs[columns] - logs[rows], np.log(abs(diagonal[diagonal != 0]))
        if len(steps) and np.ptp(logs) <= DRIFT * (abs(steps).max() + (np.ptp(sizes) if len(sizes) else 0)):
            at = abs(steps).argmax()
            return _scaled_rows(rows[at], columns[at], (values[at] / mirrors[at]).real)
    differing = np.count_nonzero(abs(values - mirrors) > tolerance * np.maximum(abs(values), abs(mirrors))) // 2
    count = f"{differing} of its {len(values) // 2} pairs of entries differ"
    if differing <= FEW * len(values) / 2:
        return Remedy(f"Only {count}: fix their assembly, so that a row and its column change alike")
    return Remedy(f"It is truly unsymmetric, as with convection: {count}")


def _negated_rows(is_negated: Floats) -> Remedy:
    fewer = np.flatnonzero(is_negated if 2 * is_negated.sum() <= len(is_negated) else ~is_negated)
    listed = ", ".join(map(str, fewer[:3])) + (f" and {len(fewer) - 3} more" if len(fewer) > 3 else "")
    return Remedy(
        f"Only the signs of whole rows differ: negate row{'s' * (len(fewer) > 1)} {listed}, "
        "in the matrix and in the right-hand side"
    )


def _scaled_rows(row: int, other: int, ratio: float) -> Remedy:
    return Remedy(
        f"It is a symmetric matrix with scaled rows: row {row} has {ratio:.6g} times the scale of row {other}. "
        "Undo that, in the matrix and in the right-hand side, as by not dividing equations by volumes or masses"
    )
