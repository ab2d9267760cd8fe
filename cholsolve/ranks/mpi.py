"""Ranks that work on one step together, and all stop if one of them fails.

Every phase of communication begins with `agree`, and allocates nothing after it. A rank that raises joins the next
`agree` of the others with its exception, wherever they have got to, and so no rank is left waiting.
"""

import copy
import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cholsolve.ranks.team import Result, Team
from cholsolve.records import Floats, Ints
from cholsolve.symbolic.indexing import offsets

LARGEST_COUNT = 2**31 - 1  # MPI counts in C's int
SPIN_SECONDS, LONGEST_NAP = 2e-4, 0.02


class _Told(BaseException):
    """An exception that all ranks know of."""


class MpiTeam(Team):
    def __init__(self, comm: Any, tag: int) -> None:
        """`comm` is an mpi4py communicator, on which nothing else uses `tag`."""
        self._comm, self._tag, self.rank, self.size = comm, tag, comm.rank, comm.size

    def together(self, work: Callable[[], Result]) -> Result:
        try:
            try:
                result = work()
            except _Told:
                raise
            except BaseException as error:
                self.agree(_portable(error))
            self.agree()
        except _Told as told:
            raise copy.copy(told.args[0]) from None  # no frame names the copy, so its traceback forms no cycle
        return result

    def agree(self, error: BaseException | None = None) -> None:
        self._comm.Allreduce(np.array([error is not None], np.int32), failures := np.empty(1, np.int32))
        if failures[0]:
            raise _Told(next(filter(None, self._comm.allgather(error))))

    def share(self, value: Result) -> list[Result]:
        self.agree()
        return self._comm.allgather(value)

    def on_first(self, work: Callable[[], Result]) -> Result | None:
        """MPI's own wait spins on a core that the first rank could use. Naps add at most 3% to the wait."""
        self.agree()
        try:
            return work() if self.rank == 0 else None
        finally:
            request, start = self._comm.Ibarrier(), time.perf_counter()
            while not request.Test():
                if self.rank and (waited := time.perf_counter() - start) > SPIN_SECONDS:
                    time.sleep(min(0.03 * waited, LONGEST_NAP))

    def gather(self, rows: Floats) -> Floats:
        bounds = self.bounds_of(len(rows))
        whole = np.empty((0 if self.rank else bounds[-1], *rows.shape[1:]), rows.dtype)
        self.exchange(
            {0: np.require(rows, None, ["C", "W"])} if len(rows) else {}, {} if self.rank else _cut(whole, bounds)
        )
        return whole

    def deal(self, whole: Floats, rows: Floats) -> None:
        bounds, mine = self.bounds_of(len(rows)), np.empty(rows.shape, rows.dtype)
        self.exchange({} if self.rank else _cut(whole, bounds), {0: mine} if len(rows) else {})
        rows[...] = mine

    def hand_out(self, make: Callable[[int], Result] | None) -> Result:
        """What `make` returns for this rank. Only the first rank has it, and makes them one at a time."""
        for rank in reversed(range(self.size)):
            data = np.frombuffer(b"" if make is None else pickle.dumps(make(rank), 5), np.uint8)
            room = np.empty(self.share(len(data))[0] * (self.rank == rank), np.uint8)
            self.exchange({} if self.rank else {rank: data}, {0: room} if self.rank == rank else {})
            if self.rank == rank:
                mine: Result = pickle.loads(room.data)
        return mine

    def bounds_of(self, size: int) -> Ints:
        """Where each rank's items begin among those of all, and where the last one's end."""
        return offsets(np.array(self.share(size)))

    def send(self, array: Floats, rank: int) -> list[Any]:
        """The requests, until whose end the array must stay as it is."""
        return [self._comm.Isend(piece, rank, self._tag) for piece in _pieces(array)]

    def receive(self, array: Floats, rank: int) -> list[Any]:
        return [self._comm.Irecv(piece, rank, self._tag) for piece in _pieces(array)]

    def exchange(self, outgoing: dict[int, Floats], incoming: dict[int, Floats]) -> None:
        self.agree()
        requests = [each for rank, array in incoming.items() if rank != self.rank for each in self.receive(array, rank)]
        requests += [each for rank, array in outgoing.items() if rank != self.rank for each in self.send(array, rank)]
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        wait_for(requests)

    def counts_for_me(self, counts: Ints) -> Ints:
        """From how many items each rank has for each other."""
        result = np.empty_like(counts)
        self.agree()
        self._comm.Alltoall(counts, result)
        return result


class Scatter:
    """Brings some items of an array that is spread over the ranks in order, or sends values for them back."""

    def __init__(self, team: MpiTeam, own_size: int, wanted: Ints) -> None:
        """`wanted` holds indices into the whole array, or -1 for a zero."""
        self._team, self._own_size = team, own_size
        starts, order = team.bounds_of(own_size), np.argsort(wanted, kind="stable")
        self._bounds = wanted[order].searchsorted(starts)
        self._place = np.empty_like(order)  # of each item among those that arrive
        self._place[order] = np.arange(len(order))
        self._asked_bounds = offsets(team.counts_for_me(np.diff(self._bounds)))
        self._asked = np.empty(self._asked_bounds[-1], np.int64)
        team.exchange(_cut(wanted[order].astype(np.int64), self._bounds), _cut(self._asked, self._asked_bounds))
        self._asked -= starts[team.rank]

    def fetch(self, own: Floats) -> Floats:
        arriving = np.empty((len(self._place), *own.shape[1:]), own.dtype)
        arriving[: self._bounds[0]] = 0
        self._team.exchange(_cut(own.take(self._asked, axis=0), self._asked_bounds), _cut(arriving, self._bounds))
        return arriving.take(self._place, axis=0)

    def send_back(self, values: Floats) -> Floats:
        """Each item becomes the sum of the ranks' values for it, in the order of the ranks. None may want it twice."""
        leaving = np.empty_like(values, order="C")
        arriving = np.empty((len(self._asked), *values.shape[1:]), values.dtype)
        leaving[self._place] = values
        self._team.exchange(_cut(leaving, self._bounds), parts := _cut(arriving, self._asked_bounds))
        own = np.zeros((self._own_size, *values.shape[1:]), values.dtype)
        for rank, items in _cut(self._asked, self._asked_bounds).items():
            own[items] += parts[rank]
        return own


def wait_for(requests: list[Any]) -> None:
    if requests:
        type(requests[0]).Waitall(requests)


def _cut(array: Floats, bounds: Ints) -> dict[int, Floats]:
    return {rank: array[bounds[rank] : bounds[rank + 1]] for rank in np.flatnonzero(np.diff(bounds)).tolist()}


def _pieces(array: Floats) -> Iterator[Floats]:
    flat = array.reshape(-1)
    return (flat[first : first + LARGEST_COUNT] for first in range(0, len(flat), LARGEST_COUNT))


def _portable(error: BaseException) -> BaseException:
    """A copy that can travel, and holds no traceback."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
