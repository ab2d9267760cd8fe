"""The factors of the last few matrices, found again by their values."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cholsolve.factor import Factor
from cholsolve.records import Floats
from cholsolve.runtime.machine import available_bytes

Result = TypeVar("Result")
MOST_KEPT = 4
MEMORY_SHARE = 0.1  # of what is available. A larger factor overwrites the oldest instead of joining it
GLANCE = 4096  # values, which nearly always tell two steps apart


@dataclass
class _Kept:
    factor: Factor
    values: Floats | None  # None after a failure


class RecentFactors:
    """A backward pass asks by the values of its own forward pass, so it can never get another step's factor."""

    def __init__(self, first_factor: Callable[[Floats], Factor]) -> None:
        self._first_factor, self._lock = first_factor, threading.RLock()
        self._kept: list[_Kept] = []  # the last to be used comes last

    def has(self, values: Floats) -> bool:
        with self._lock:
            return any(_are_equal(kept.values, values) for kept in self._kept)

    def use(self, values: Floats, work: Callable[[Factor], Result]) -> Result:
        with self._lock:
            index = next((i for i, kept in enumerate(self._kept) if _are_equal(kept.values, values)), None)
            self._kept.append(self._factored(values) if index is None else self._kept.pop(index))
            return work(self._kept[-1].factor)

    def _factored(self, values: Floats) -> _Kept:
        kept = self._kept
        kept[:] = (each for each in kept if each.factor.dtype.kind == values.dtype.kind)
        is_full = kept and (
            len(kept) >= MOST_KEPT or kept[0].factor.analysis.factor_bytes > MEMORY_SHARE * available_bytes()
        )
        if not (is_full or (kept and kept[0].values is None)):
            return _Kept(self._first_factor(values), values.copy())
        kept[0].values = None
        kept[0].factor.refactor(values)
        return _Kept(kept.pop(0).factor, values.copy())


def _are_equal(kept: Floats | None, values: Floats) -> bool:
    if kept is None or kept.dtype != values.dtype:
        return False
    step = len(values) // GLANCE + 1
    return np.array_equal(kept[::step], values[::step]) and np.array_equal(kept, values)
