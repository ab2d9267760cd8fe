"""Where a factor's numbers are kept: dense panels in one array, and a few numbers for each column."""

from functools import cache

import numpy as np

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.numeric.export import column_starts, copy_columns, packed_columns
from cholsolve.records import (
    COMPLEX_SYMMETRIC,
    DEFINITE,
    FINDING,
    FLAGS_PER_COLUMN,
    SLACK,
    UNSYMMETRIC,
    Dtype,
    Floats,
    Ints,
    MaybeLowRank,
    Operands,
    Pivoting,
    Schedule,
    Table,
    Values,
)
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.machine import address_caps, available_bytes, fits_in_memory, readable_size
from cholsolve.runtime.scratch import aligned_empty
from cholsolve.solves.sweeps import TriangularFactor
from cholsolve.symbolic.layout import diagonal_offsets

MOST_SPARE = 128 << 20  # bytes, which take no memory until they are used
MOST_UNUSED = 2  # times its size; a store does not move into a larger room


class DenseStore:
    """`floors` holds, for each column, the share of its diagonal entry below which the kernels report a pivot."""

    is_inexact = False

    def __init__(self, schedule: Schedule, size: int, dtype: Dtype, product: int, mirrors: Ints | None = None) -> None:
        """`size` is that of one half. Only an unsymmetric matrix has a second, and needs `mirrors`."""
        self.layout, self._subtrees, self._product = schedule.layout, schedule.subtrees, product
        n = len(self.layout.diagonal) - 1
        upper = -(-size // SLACK) * SLACK * (product == UNSYMMETRIC)
        self.storage = self.room = aligned_empty(upper + size, dtype)
        self._uncleared = [slice(upper + size - SLACK, None), slice(size - SLACK, upper)]  # the slack of each half
        self.entries = np.empty(
            len(self.layout.drops) * (product == DEFINITE and not self.is_inexact), np.result_type(dtype, np.float64)
        )
        self.reciprocals = np.ones(n, dtype)
        self.floors = np.full(n * (product == DEFINITE), np.finfo(np.float32).tiny, np.float32)
        self.pivoting = _no_pivots(dtype) if product == DEFINITE else _blank_pivots(schedule, dtype, upper, mirrors)
        self.low_rank: MaybeLowRank = ()

    def take_over(self, other: "DenseStore") -> None:
        """Move a blank store into the room of one that is of no more use. Fresh pages are slow to touch."""
        size, room = len(self.storage), other.room
        if room.dtype != self.storage.dtype or len(room) > MOST_UNUSED * size:
            return
        if len(room) < size:  # and the next may be larger again
            if address_caps():
                return
            room = aligned_empty(size + min(size, MOST_SPARE // room.itemsize), room.dtype)
        self.storage, self.room = room[:size], room

    def operands(self, values: Values) -> Operands:
        while self._uncleared:  # no sooner, so that a store that is never run touches no page
            self.storage[self._uncleared.pop()] = 0
        conjugate = values.by_rows and self._product != COMPLEX_SYMMETRIC
        arrays = (self.entries, self.storage, self.reciprocals)
        return Operands(
            values.data,
            conjugate,
            *arrays,
            values.shift,
            self.floors,
            False,
            self.pivoting,
            self.low_rank,
            self.is_inexact,
        )

    def triangle(self, place: Ints) -> TriangularFactor:
        arrays = (place, self.storage, self.reciprocals, self.pivoting, self.low_rank)
        return TriangularFactor(self.layout.panels, self._subtrees, *arrays)

    @property
    def findings(self) -> Table:
        return self.pivoting.findings.view(FINDING)

    @property
    def halves(self) -> list[Floats]:
        return [self.storage, self.storage[self.pivoting.upper :]][: 1 + (self.pivoting.upper != 0)]

    def diagonal_at(self, columns: Ints) -> Floats:
        return self.storage[self._diagonal_offsets(columns)]

    def as_solves_see_it(self) -> Floats:
        """The storage, or a copy in which each pinned pivot has given way to the 1 that stands for it."""
        if not len(pinned := np.flatnonzero(self.findings["is_pinned"])):
            return self.storage
        storage, offsets = self.storage.copy(), self._diagonal_offsets(pinned)
        storage[offsets] = storage[offsets + self.pivoting.upper] = 1
        return storage

    def _diagonal_offsets(self, columns: Ints) -> Ints:
        panels = self.layout.panels
        panel = panels["first_column"].searchsorted(columns, "right") - 1
        return diagonal_offsets(panels, panel, columns - panels["first_column"][panel])

    def set_floors(self, fraction: float, shift: float) -> None:
        """Report a pivot once it has fallen to this fraction of what it is now."""
        _set_floors(self.layout.diagonal, self.entries, self.reciprocals, shift, fraction, self.floors)

    def arrays(self) -> dict[str, Floats]:
        """All that a step leaves, besides the panels."""
        if self._product == DEFINITE:
            return {"reciprocals": self.reciprocals, "entries": self.entries}
        names = ("signs", "swaps", "turns", "findings", "limits", *["row_swaps"] * (self._product == UNSYMMETRIC))
        return {"reciprocals": self.reciprocals} | {name: getattr(self.pivoting, name) for name in names}

    def copy_from(self, other: "DenseStore") -> None:
        self.storage[:] = other.storage
        for name, array in self.arrays().items():
            array[:] = other.arrays()[name]

    def packed(self) -> dict[str, Floats]:
        """The numbers, in a form that does not depend on how panels are laid out."""
        arrays = {name: array.copy() for name, array in self.arrays().items()}
        return {"columns": np.concatenate([packed_columns(self.layout.panels, half) for half in self.halves]), **arrays}

    def unpack(self, packed: dict[str, Floats]) -> None:
        panels, arrays = self.layout.panels, self.arrays()
        sizes = {
            "columns": column_starts(panels)[-1] * len(self.halves),
            **{name: len(array) for name, array in arrays.items()},
        }
        if any(packed[name].shape != (size,) for name, size in sizes.items()):
            raise InputError("the saved factor does not fit its own analysis")
        if "swaps" in arrays:  # kernels follow these without looking
            room = np.repeat(panels["first_column"] + panels["width"], panels["width"]) - np.arange(sizes["swaps"])
            swaps = np.array([packed["swaps"], packed.get("row_swaps", packed["swaps"]), packed["turns"] != 0])
            if ((swaps < 0) | (swaps >= room)).any():
                raise InputError("the saved factor's pivots do not fit its own panels")
        self.storage[:] = 0
        for name, array in arrays.items():
            array[:] = packed[name]
        columns = np.require(packed["columns"], self.storage.dtype, ["C", "A", "W"])
        for half, part in zip(self.halves, np.split(columns, len(self.halves)), strict=True):
            copy_columns(panels, half, part, True)


@kernel
def _set_floors(
    diagonal: Ints, entries: Floats, reciprocals: Floats, shift: float, fraction: float, floors: Floats
) -> None:
    for j in range(len(floors)):
        if diagonal[j] < diagonal[j + 1]:  # another rank's column has no entries here
            reciprocal, weight = np.float64(reciprocals[j].real), entries[np.uint64(diagonal[j])].real + shift
            floors[j] = fraction / ((weight * reciprocal) * reciprocal)


@cache
def _no_pivots(dtype: Dtype) -> Pivoting:
    numbers, indices = np.empty(0, dtype), np.empty(0, np.int32)
    return Pivoting(numbers, indices, numbers, indices, numbers, numbers, np.empty(0), np.empty(0), indices, 0, indices)


def _blank_pivots(schedule: Schedule, dtype: Dtype, upper: int, mirrors: Ints | None) -> Pivoting:
    panels, tasks, n = schedule.layout.panels, schedule.task_graph.tasks, len(schedule.layout.diagonal) - 1
    rows, leads = panels["height"].astype(np.int64), tasks[(tasks["slabs"] > 1) & (tasks["first_row"] == 0)]
    rows[leads["first_panel"]] = leads["end_row"]
    swaps, scale = np.zeros(n, np.int32), np.ones(n)
    return Pivoting(
        signs=np.ones(n, dtype),
        swaps=swaps,
        turns=np.zeros(n, dtype),
        findings=np.zeros(FLAGS_PER_COLUMN * n, np.int32),
        backup=np.empty((rows * panels["width"]).max(initial=0) * (2 if upper else 1), dtype),
        limits=np.zeros(2, dtype),
        scale=scale,
        row_scale=np.ones(n) if upper else scale,
        row_swaps=np.zeros(n, np.int32) if upper else swaps,
        upper=upper,
        mirrors=schedule.layout.sources[:0] if mirrors is None else mirrors,
    )


def require_memory(size: int, purpose: str) -> None:
    if not fits_in_memory(size):
        raise too_large(size, purpose, f"but only {readable_size(available_bytes())} are available")


def too_large(size: int, purpose: str, reason: str, compress: float = True) -> MemoryError:
    cause = f"{purpose} needs {readable_size(size)} of memory, {reason}"
    smaller = Remedy("For a definite matrix, {} helps most", compress=compress)
    spread = Remedy("Or split the problem over machines with PETSc")
    return MemoryError(Message(cause, Remedy("Try {}", ordering="auto", dtype="float32"), smaller, spread))
