"""Ranks that work on one step together, and all stop if one of them fails.

Every phase of communication begins with `share`, and allocates nothing after it. A rank that raises joins the next
`share` of the others with its exception, wherever they have got to, and so no rank is left waiting.
"""

import copy
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from cholsolve.records import Floats, Ints
from cholsolve.symbolic.indexing import offsets

Result = TypeVar("Result")
LARGEST_COUNT = 2**31 - 1  # MPI counts in C's int


class _Told(BaseException):
    """An exception that all ranks know of."""


class Team:
    def __init__(self, comm: Any, tag: int) -> None:
        """`comm` is an mpi4py communicator, on which nothing else uses `tag`."""
        self._comm, self._tag = comm, tag
        self.rank: int = comm.rank
        self.size: int = comm.size

    def together(self, work: Callable[[], Result]) -> Result:
        """Run `work` on every rank. If it raises on one, the first rank's exception is raised on all."""
        try:
            try:
                result = work()
            except _Told:
                raise
            except BaseException as error:
                self.share(None, _portable(error))
            self.share(None)
        except _Told as told:
            raise copy.copy(told.args[0]) from None  # no frame names the copy, so its traceback forms no cycle
        return result

    def share(self, value: Any, error: BaseException | None = None) -> list[Any]:
        """Every rank's value."""
        values, errors = zip(*self._comm.allgather((value, error)), strict=True)
        if first := next(filter(None, errors), None):
            raise _Told(first)
        return list(values)

    def send(self, array: Floats, rank: int) -> list[Any]:
        """The requests, until whose end the array must stay as it is."""
        return [self._comm.Isend(piece, rank, self._tag) for piece in _pieces(array)]

    def receive(self, array: Floats, rank: int) -> list[Any]:
        return [self._comm.Irecv(piece, rank, self._tag) for piece in _pieces(array)]

    def exchange(self, outgoing: dict[int, Floats], incoming: dict[int, Floats]) -> None:
        self.share(None)
        requests = [each for rank, array in incoming.items() if rank != self.rank for each in self.receive(array, rank)]
        requests += [each for rank, array in outgoing.items() if rank != self.rank for each in self.send(array, rank)]
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        wait_for(requests)

    def hand_over(self, giver: int, taker: int, make: Callable[[], Result]) -> Result | None:
        """What `make` returns on one rank, on another. The others get None."""
        data = np.frombuffer(pickle.dumps(make(), 5) if self.rank == giver else b"", np.uint8)
        size = self.share(len(data))[giver]
        room = np.empty(size if self.rank == taker else 0, np.uint8)
        self.exchange({taker: data} if self.rank == giver else {}, {giver: room} if self.rank == taker else {})
        return pickle.loads(room.data) if self.rank == taker else None

    def counts_for_me(self, counts: Ints) -> Ints:
        """From how many items each rank has for each other."""
        result = np.empty_like(counts)
        self.share(None)
        self._comm.Alltoall(counts, result)
        return result


class Scatter:
    """Brings some items of an array that is spread over the ranks in order, or sends values for them back."""

    def __init__(self, team: Team, own_size: int, wanted: Ints) -> None:
        """`wanted` holds indices into the whole array, or -1 for a zero."""
        self._team, self._own_size = team, own_size
        starts, order = offsets(np.array(team.share(own_size))), np.argsort(wanted, kind="stable")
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

    def send_back(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Each item becomes the sum of the ranks' values for it, in the order of the ranks. None may want it twice."""
        leaving, arriving = (
            np.empty_like(values, order="C"),
            np.empty((len(self._asked), *values.shape[1:]), values.dtype),
        )
        leaving[self._place] = values
        self._team.exchange(_cut(leaving, self._bounds), parts := _cut(arriving, self._asked_bounds))
        own = np.zeros((self._own_size, *values.shape[1:]), values.dtype)
        for rank, items in _cut(self._asked, self._asked_bounds).items():
            own[items] = combine(own[items], parts[rank])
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
