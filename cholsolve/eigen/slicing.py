"""Choosing shifts until the counts at two of them agree with the modes that were found in between.

The search moves upwards. Its front is the highest shift beneath which nothing is missing, and its ceiling is the next
shift, beneath which something is. Estimates only steer it: the counts alone decide when it is done.
"""

import math

import numpy as np

from cholsolve.eigen.lanczos import BLOCK, Run, Wanted, lanczos
from cholsolve.eigen.locking import TIED, Locked
from cholsolve.eigen.meter import Meter
from cholsolve.eigen.pencil import Pencil
from cholsolve.eigen.shifted import Shifted
from cholsolve.errors import CholsolveError, IllConditionedWarning, InputError, warn_caller
from cholsolve.records import Floats

BATCH = 48  # the most modes that one run looks for on each side of its shift
CROWD = 2 * BATCH  # with more than these missing beneath a shift, a run there would find the wrong ones
BLURRED = 1e-6  # a mode that rounding could move so far into a band is included with a warning
MOST_IDLE = 60  # factorizations in a row that lead to no new mode


class Search:
    def __init__(self, pencil: Pencil, factor: Shifted, meter: Meter) -> None:
        self._pencil, self._factor, self._meter, self._found = pencil, factor, meter, Locked(pencil)
        self._rng, self._idle = np.random.default_rng(0), 0
        self._counts: dict[float, int] = {}
        self._bottom, self._top, self._k = -math.inf, math.inf, 0
        self._run: Run | None = None  # the last, if it was at the factor's shift
        self._has_gained, self._tie = False, 0.0

    def lowest(self, k: int) -> tuple[Floats, Floats]:
        pencil, found, self._k = self._pencil, self._found, k
        self._bottom = start = self._count_beyond(0.0, -pencil.near_zero)
        if self._counts[start]:  # there are negative modes, or only multipliers and other massless unknowns
            self._bottom = self._count_beyond(0.0, pencil.lowest)
            self._count_beyond(start, -pencil.near_zero * TIED)
        while not self._has_lowest():
            self._advance()
        first = int(found.values.searchsorted(self._bottom))
        return found.values[first : first + k], found.vectors[:, first : first + k]

    def band(self, low: float, high: float) -> tuple[Floats, Floats]:
        found, ends = self._found, np.clip([low, high], self._pencil.lowest, self._pencil.highest).tolist()
        self._top = self._count_beyond(ends[1], self._least_step(ends[1]))
        self._bottom = self._count_beyond(ends[0], -self._least_step(ends[0]))
        while True:
            self._k = self._counts[self._top] - self._counts[self._bottom]
            if self._front()[0] >= self._top:
                break
            self._advance()
        is_inside = (found.values + found.margins >= low) & (found.values - found.margins <= high)
        for end, is_beyond in ((low, found.values < low), (high, found.values > high)):
            strays = found.values[is_inside & is_beyond]
            if end and len(strays := strays[abs(strays - end) > BLURRED * abs(end)]):
                warn_caller(_blurred(float(strays[0]), end))
        return found.values[is_inside], found.vectors[:, is_inside]

    def _has_lowest(self) -> bool:
        """If k cuts a cluster, which may be huge, it is enough that nothing is missing beneath that."""
        index = self._kth()
        if index is None:
            return False
        return bool(self._found.values[index] - self._front()[0] <= max(self._tie, 2 * self._found.tie(index)))

    def _advance(self) -> None:
        if (wanted := self._wanted()) is None:
            self._move()
        else:
            self._iterate(wanted)
        # A mode may have turned up so near to an end that the count there is in doubt.
        if not self._found.is_clear_of(self._top):
            self._top = self._count_beyond(self._top, self._least_step(self._top))
        if not self._found.is_clear_of(self._bottom):
            self._bottom = self._count_beyond(self._bottom, -self._least_step(self._bottom))

    def _wanted(self) -> Wanted | None:
        """What a run at the present shift should look for, unless another shift would be better."""
        shift, (front, ceiling) = self._factor.shift, self._front()
        below = max(self._missing(shift), 0)
        if not front <= shift <= ceiling or below > CROWD:
            return None
        if self._run is not None and not (self._has_gained and (below or self._run.was_short)):
            return None
        above = self._k - below - self._found.between(self._bottom, self._top)
        if shift < ceiling < math.inf and self._kth() is not None:  # some that were found are not the lowest
            above = self._missing(ceiling) - below
        above = min(max(above, 0), BATCH)
        return Wanted(front, min(below, BATCH), above) if below or above else None

    def _iterate(self, wanted: Wanted) -> None:
        pencil, found, (front, ceiling) = self._pencil, self._found, self._front()
        before, start = found.between(self._bottom, self._top), pencil.random_vectors(self._rng, BLOCK)

        def report(converged: int) -> None:
            self._meter.converged((before + converged) / self._k)

        self._run = lanczos(pencil, self._factor, found.vectors, wanted, start, report)
        new = found.admit(self._factor, self._run.vectors)
        self._has_gained = bool(((front < new) & (new < ceiling)).any())
        self._idle *= not self._has_gained

    def _move(self) -> None:
        (front, ceiling), (estimates, errors) = self._front(), self._estimates()
        if self._top == math.inf and (index := self._kth()) is not None and self._try_to_finish(index, estimates):
            return
        if not len(estimates) and ceiling == math.inf:
            if self._top < math.inf:
                raise self._failure(front)
            total = self._counts[self._count_beyond(0.0, self._pencil.highest)] - self._counts[self._bottom]
            if total < self._k:
                raise InputError(f"k is {self._k}, but there are only {total} finite modes, because M is singular")
            return
        if not len(estimates):
            shift = self._middle(front, ceiling)
        elif self._has_gained:  # leap into the midst of the next modes
            ahead = min(len(estimates) - 1, max(self._k - self._found.between(self._bottom, front), 0) // 3, BATCH // 3)
            shift = estimates[ahead] - 0.4 * (estimates[ahead] - (estimates[ahead - 1] if ahead else front))
        else:  # they are too close together, as seen from here, so draw near to them from below
            shift = estimates[0] - max(2 * errors[0], 1e-3 * abs(estimates[0] - self._factor.shift))
            shift = shift if shift > front else self._middle(front, estimates[0])
        self._count_beyond(float(shift), -1e-3 * (shift - front))

    def _try_to_finish(self, index: int, estimates: Floats) -> bool:
        """Count in the gap above the k-th mode, or else just beneath it. Returns whether either was still to do."""
        values, tie, ceiling = self._found.values, self._found.tie(index), self._front()[1]
        kth = top = float(values[index])
        gap = max(abs(top), abs(top - self._factor.shift)) if ceiling == math.inf else math.inf
        for value in np.sort(np.append(values[index:], estimates[estimates > kth])).tolist():
            if value - top > 4 * tie:
                gap = value - top
                break
            top = value
        if ceiling > top + 0.75 * gap and not any(top + tie < each < top + 0.75 * gap for each in self._counts):
            self._count_beyond(top + 0.49 * gap, 0.01 * gap)
        elif ceiling > kth:
            self._tie = kth - self._count_beyond(kth, -tie)
        else:
            return False
        return True

    def _count_beyond(self, origin: float, step: float) -> float:
        """Factor a step from the origin, or as much further as it takes to be sure of the count. Returns the shift."""
        while (self._idle <= MOST_IDLE) and math.isfinite(shift := origin + step):
            if self._found.is_clear_of(shift):
                self._idle, self._run = self._idle + 1, None
                if (count := self._factor.count(shift)) is not None:
                    self._counts[shift] = count
                    return shift
                if abs(shift) <= 2 * self._pencil.near_zero:  # a rigid mode's noise is more than was expected
                    self._pencil.near_zero = max(self._pencil.near_zero, 8 * abs(shift))
            step = 8 * step or self._least_step(origin)
        raise self._failure(origin)

    def _front(self) -> tuple[float, float]:
        """With the ceiling."""
        shifts = sorted(each for each in self._counts if each >= self._bottom and self._found.is_clear_of(each))
        front = max(each for each in shifts if self._missing(each) == 0)
        return front, min((each for each in shifts if each > front and self._missing(each) > 0), default=math.inf)

    def _missing(self, shift: float) -> int:
        return self._counts[shift] - self._counts[self._bottom] - self._found.between(self._bottom, shift)

    def _kth(self) -> int | None:
        index = int(self._found.values.searchsorted(self._bottom)) + self._k - 1
        return index if index < len(self._found.values) else None

    def _estimates(self) -> tuple[Floats, Floats]:
        """Those of the last run that are of modes yet to be found beneath the ceiling, with their errors."""
        if self._run is None:
            return np.empty(0), np.empty(0)
        (front, ceiling), (_, estimates, errors, _), found = self._front(), self._run, self._found
        is_new = (abs(estimates[:, None] - found.values) > 2 * found.margins).all(axis=1)
        is_new &= (front < estimates) & (estimates < ceiling)
        return estimates[is_new], errors[is_new]

    def _middle(self, low: float, high: float) -> float:
        """On a scale that is logarithmic on both sides of zero."""
        unit = self._pencil.near_zero
        if abs(high - low) < min(abs(low), abs(high)):
            return (low + high) / 2
        return unit * math.sinh((math.asinh(low / unit) + math.asinh(high / unit)) / 2)

    def _least_step(self, shift: float) -> float:
        return max(TIED * abs(shift), 1e-3 * self._pencil.near_zero)

    def _failure(self, shift: float) -> CholsolveError:
        found = self._found.between(self._bottom, self._top)
        if self._bottom in self._counts and any(
            self._missing(each) < 0 and self._found.is_clear_of(each) for each in self._counts if each > self._bottom
        ):
            cause = "the counts contradict the modes that were found, as they can if M is not semidefinite"
        elif self._factor.shift not in self._counts:
            cause = "K - w M is singular to rounding for every w that was tried"
        else:
            cause = "the modes that the counts call for do not converge"
        return CholsolveError(
            f"the search for modes is stuck near the eigenvalue {shift:.6g}, with {found} found: {cause}. "
            "See whether stiffnesses or masses that are coupled differ by more than double precision can hold"
        )


def _blurred(value: float, end: float) -> IllConditionedWarning:
    return IllConditionedWarning(
        f"the eigenvalue {value:.6g} lies outside the band, but is included, because rounding the entries of K could "
        f"move it across the end at {end:.6g}: the matrix is too ill-conditioned to tell"
    )
