"""Bringing a system to the first rank of a communicator, and its solutions back."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from petsc_plugin.cores import allowed_cores, running_on
from petsc_plugin.records import Array, Pattern

Result = TypeVar("Result")

SPIN_SECONDS = 2e-4
LONGEST_NAP = 0.02


class OneRank:
    """Nothing has to travel."""

    is_root, size, ranks_on_node = True, 1, 1

    def gather_matrix(self, pattern: Pattern, values: Array) -> tuple[Pattern, Array]:
        return pattern, values

    def gather_rows(self, rows: Array) -> Array:
        return rows

    def on_root(self, work: Callable[[], Result]) -> Result:
        """Run `work` on the first rank. Every rank gets its result, or its exception."""
        return work()

    def solve(self, solver: Callable[[Array, Array], None], b: Array, x: Array) -> None:
        solver(b, x)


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

    def gather_matrix(self, pattern: Pattern, values: Array) -> tuple[Pattern, Array]:
        """The pattern travels only if it has changed on some rank."""
        reports = self._comm.allgather((len(pattern.indptr) - 1, len(values), pattern.equals(self._mine)))
        self._rows, entries, are_unchanged = np.array(reports).T
        if not are_unchanged.all():
            lengths = self._gather(np.diff(pattern.indptr), self._rows)
            self._whole = Pattern(np.append(0, np.cumsum(lengths)), self._gather(pattern.indices, entries))
            self._mine = pattern.copy()
        return self._whole, self._gather(values, entries)

    def gather_rows(self, rows: Array) -> Array:
        return self._gather(rows, self._rows)

    def on_root(self, work: Callable[[], Result]) -> Result:
        result: Any = None
        error: BaseException | None = None
        if self.is_root:
            try:
                with running_on(self._cores):
                    result = work()
            except BaseException as caught:  # the others would wait for ever
                error = caught
        has_news = np.array([result is not None or error is not None], np.int8)
        self._wait(self._comm.Ibcast(has_news, root=0))
        if has_news[0]:
            result, copied_error = self._comm.bcast((result, error), root=0)
            error = error or copied_error
        if error is not None:
            raise error
        return result

    def solve(self, solver: Callable[[Array, Array], None], b: Array, x: Array) -> None:
        whole, mine = self.gather_rows(b), np.empty(x.shape, x.dtype)
        self.on_root(lambda: solver(whole, whole))
        self._comm.Scatterv([whole, self._counts(self._rows, x)] if self.is_root else None, mine, root=0)
        x[...] = mine

    def _gather(self, rows: Array, lengths: Array) -> Array:
        whole = np.empty((lengths.sum() if self.is_root else 0, *rows.shape[1:]), rows.dtype)
        target = [whole, self._counts(lengths, rows)] if self.is_root else None
        self._comm.Gatherv(np.require(rows, requirements=["C", "W"]), target, root=0)
        return whole

    @staticmethod
    def _counts(lengths: Array, rows: Array) -> list[int]:
        return (lengths * (rows.shape[1] if rows.ndim == 2 else 1)).tolist()

    def _wait(self, request: Any) -> None:
        """MPI's own wait spins on a core that the first rank could use. Naps add at most 3% to the wait."""
        start = time.perf_counter()
        while not request.Test():
            if (waited := time.perf_counter() - start) > SPIN_SECONDS:
                time.sleep(min(0.03 * waited, LONGEST_NAP))


def ranks_of(comm: PETSc.Comm) -> OneRank:
    return OneRank() if comm.size == 1 else ManyRanks(comm)
