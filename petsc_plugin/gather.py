"""Bringing a system to the first rank of a communicator, and its solutions back.

Whatever can fail on one rank runs in `on_root` or `everywhere`, so that all ranks learn of it and none is left waiting.
"""

import copy
import pickle
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from petsc_plugin.cores import allowed_cores, running_on
from petsc_plugin.records import Array, Pattern

if TYPE_CHECKING:
    from mpi4py.MPI import Request

Result = TypeVar("Result")

SPIN_SECONDS = 2e-4
LONGEST_NAP = 0.02
LARGEST_COUNT = 2**31 - 1  # MPI counts in C's int


class OneRank:
    """Nothing has to travel."""

    is_root, size, ranks_on_node = True, 1, 1

    def gather_pattern(self, pattern: Pattern) -> Pattern:
        return pattern

    def gather_values(self, values: Array) -> Array:
        return values

    def gather_rows(self, rows: Array) -> Array:
        return rows

    def on_root(self, work: Callable[[], Result]) -> Result:
        """Run `work` on the first rank. Every rank gets its result, or its exception."""
        return _detached(work)

    def everywhere(self, work: Callable[[], Result]) -> Result:
        """Run `work`, which must not communicate, on every rank. If it raises on one, it raises on all."""
        return work()

    def solve(self, solver: Callable[[Array, Array], Result], b: Array, x: Array) -> Result:
        return self.on_root(lambda: solver(b, x))


class ManyRanks(OneRank):
    def __init__(self, comm: PETSc.Comm) -> None:
        try:
            from mpi4py import MPI
        except ImportError:
            raise InputError("solving on several ranks needs mpi4py, built for the same MPI as PETSc") from None
        self._comm, self.size, self.is_root = comm.tompi4py(), comm.size, comm.rank == 0
        places = self._comm.allgather((MPI.Get_processor_name(), allowed_cores()))
        neighbours = [cores for node, cores in places if node == places[0][0]]
        self._cores, self.ranks_on_node = set().union(*neighbours), len(neighbours)
        self._mine: Pattern | None = None

    def gather_pattern(self, pattern: Pattern) -> Pattern:
        """It travels only if it has changed on some rank. Otherwise this is the same object as before."""
        report = self.everywhere(lambda: (len(pattern.indptr) - 1, len(pattern.indices), pattern.equals(self._mine)))
        self._rows, self._entries, are_unchanged = np.array(self._comm.allgather(report)).T
        if not are_unchanged.all():
            self._mine = None
            mine, lengths = self.everywhere(lambda: (pattern.copy(), np.diff(pattern.indptr)))
            lengths, indices = self._gather(lengths, self._rows), self._gather(pattern.indices, self._entries)
            self._whole = self.everywhere(lambda: Pattern(np.append(0, np.cumsum(lengths, dtype=np.int64)), indices))
            self._mine = mine
        return self._whole

    def gather_values(self, values: Array) -> Array:
        return self._gather(values, self._entries)

    def gather_rows(self, rows: Array) -> Array:
        return self._gather(rows, self._rows)

    def on_root(self, work: Callable[[], Result]) -> Result:
        outcome: list[object] = [None, None]
        if self.is_root:
            with running_on(self._cores):
                outcome = _outcome(work)
        has_news = np.array([any(part is not None for part in outcome)], np.int8)
        self._wait(self._comm.Ibcast(has_news, root=0))
        return _delivered(self._comm.bcast(outcome, root=0) if has_news[0] else outcome)

    def everywhere(self, work: Callable[[], Result]) -> Result:
        outcome, failures = _outcome(work), np.empty(1, np.int32)
        self._comm.Allreduce(np.array([outcome[1] is not None], np.int32), failures)
        if failures[0]:
            outcome = [None, next(error for error in self._comm.allgather(outcome[1]) if error is not None)]
        return _delivered(outcome)

    def solve(self, solver: Callable[[Array, Array], Result], b: Array, x: Array) -> Result:
        mine, whole = self.everywhere(lambda: np.empty(x.shape, x.dtype)), self.gather_rows(b)
        result = self.on_root(lambda: solver(whole, whole))
        for all_parts, my_part in self._rounds(whole, mine, self._rows):
            self._comm.Scatterv(all_parts, my_part, root=0)
        x[...] = mine
        return result

    def _gather(self, rows: Array, lengths: Array) -> Array:
        shape = (lengths.sum() if self.is_root else 0, *rows.shape[1:])
        whole, mine = self.everywhere(lambda: (np.empty(shape, rows.dtype), np.require(rows, None, ["C", "W"])))
        for all_parts, my_part in self._rounds(whole, mine, lengths):
            self._comm.Gatherv(my_part, all_parts, root=0)
        return whole

    def _rounds(self, whole: Array, mine: Array, lengths: Array) -> Iterator[tuple[list[object] | None, Array]]:
        """The buffers for moving `whole` in stretches that MPI can count."""
        starts = np.append(0, np.cumsum(lengths)) * (mine.shape[1] if mine.ndim == 2 else 1)
        whole, mine, rank = whole.reshape(-1), mine.reshape(-1), self._comm.rank
        for first in range(0, starts[-1], LARGEST_COUNT):
            edges = np.clip(starts, first, first + LARGEST_COUNT)
            my_part = mine[np.clip(edges[rank] - starts[rank], 0, len(mine)) :][: edges[rank + 1] - edges[rank]]
            yield [whole[first : edges[-1]], np.diff(edges).tolist()] if self.is_root else None, my_part

    def _wait(self, request: "Request") -> None:
        """MPI's own wait spins on a core that the first rank could use. Naps add at most 3% to the wait."""
        start = time.perf_counter()
        while not request.Test():
            if (waited := time.perf_counter() - start) > SPIN_SECONDS:
                time.sleep(min(0.03 * waited, LONGEST_NAP))


def ranks_of(comm: PETSc.Comm) -> OneRank:
    return OneRank() if comm.size == 1 else ManyRanks(comm)


def _detached(work: Callable[[], Result]) -> Result:
    """Call `work` from a generator that never finishes. Only such a frame forgets its caller's in every Python.

    Compiling leaves frames behind in cycles. Through their callers they would keep the PC alive on one rank alone,
    and the other ranks would then wait for ever for that one to destroy it.
    """
    results: list[Result] = []
    errors: list[BaseException] = []

    def run() -> Iterator[None]:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        yield

    next(run())
    if errors:
        raise errors.pop()
    return results.pop()


def _outcome(work: Callable[[], object]) -> list[object]:
    """The result and None, or None and the exception, in a form that can travel and holds no traceback."""
    try:
        return [_detached(work), None]
    except BaseException as error:
        try:
            return [None, pickle.loads(pickle.dumps(error))]
        except Exception:
            return [None, RuntimeError(repr(error))]


def _delivered(outcome: list[Any]) -> Any:
    if outcome[1] is not None:
        raise copy.copy(outcome[1])  # no frame names the copy, so its traceback forms no cycle
    return outcome[0]
