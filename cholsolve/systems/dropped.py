"""Noticing when reading only one triangle changes the matrix."""

import numpy as np

from cholsolve.inputs.asymmetry import ROUNDING
from cholsolve.inputs.pattern import Pattern
from cholsolve.records import Floats


class DroppedTriangle:
    """The entries of a whole pattern, in CSR with sorted rows, that lie opposite the triangle that is read."""

    def __init__(self, pattern: Pattern, triangle: str) -> None:
        rows, columns = (each.astype(np.int64) for each in pattern.coordinates())
        keys, mirror_keys = rows * pattern.n + columns, columns * pattern.n + rows
        mirrors = np.minimum(keys.searchsorted(mirror_keys), len(keys) - 1)
        is_paired, is_dropped = keys[mirrors] == mirror_keys, rows > columns if triangle == "upper" else rows < columns
        self._pattern, self._triangle = pattern, triangle
        self._dropped, self._mirrors = np.flatnonzero(is_dropped & is_paired), mirrors[is_dropped & is_paired]
        self._unpaired, self._all = np.flatnonzero(~is_paired), np.flatnonzero(is_dropped)
        self.is_stored = bool(len(self._all))

    def complaint(self, values: Floats) -> str | None:
        """None if the dropped triangle is empty, or the mirror image of the other."""
        dropped, mirrors = values[self._dropped], values[self._mirrors]
        if (np.array_equal(dropped, mirrors) and not values[self._unpaired].any()) or not values[self._all].any():
            return None
        places = np.append(self._dropped, self._unpaired)
        mirrors = np.append(mirrors, np.zeros(len(self._unpaired)))
        gaps = min(abs(values[places] - mirrors), abs(values[places] - mirrors.conj()), key=np.max)
        rows, columns = self._pattern.coordinates()
        np.maximum.at(largest := np.zeros(self._pattern.n), rows, abs(values) * (rows != columns))
        is_different = gaps > ROUNDING * np.maximum(largest[rows[places]], largest[columns[places]])
        if not is_different.any():
            return None
        at = int(is_different.argmax())
        i, j = rows[places[at]], columns[places[at]]
        return (
            f"only the {self._triangle} triangle is read, but entry ({i}, {j}) is {values[places[at]]} and entry "
            f"({j}, {i}) is {mirrors[at]}. The factor is that of another matrix, and serves only as a preconditioner"
        )
