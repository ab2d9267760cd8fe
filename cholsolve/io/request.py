"""What a caller wants from a file, and what a reader finds in it."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.petsc_scalars import SCALAR_BYTES
from cholsolve.records import Ints

DECIMAL_MARKS = ("point", "comma")
SYMMETRIES = ("symmetric", "hermitian", "general")


@dataclass(frozen=True)
class Request:
    name: str | None = None
    decimal: str | None = None
    scalar: str | None = None
    symmetry: str | None = None
    may_be_unsymmetric: bool = False  # so that one triangle may be the whole matrix
    rows: int | None = None  # if it is right-hand sides that are wanted, for a matrix of this size
    labels: Ints | None = None  # and with these labels

    def __post_init__(self) -> None:
        for option, valid in (("decimal", DECIMAL_MARKS), ("scalar", tuple(SCALAR_BYTES)), ("symmetry", SYMMETRIES)):
            if getattr(self, option) not in (None, *valid):
                raise InputError(f"{option} must be one of {', '.join(valid)}, not {getattr(self, option)!r}")


class Marks(Enum):
    """What a table's numbers show of their decimal mark."""

    PLAIN = auto()
    COMMAS = auto()  # within its numbers
    THOUSANDS = auto()  # only points, which the caller's decimal comma has turned into thousands


class Labelled(NamedTuple):
    matrix: sp.csr_array
    labels: Ints | None = None  # the node and the degree of freedom of each row, if the file gives them
    marks: Marks = Marks.PLAIN
