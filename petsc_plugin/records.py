"""The records that the plugin's parts share."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
AUTO = "auto"


class Solve(Enum):
    WHOLE = "whole"
    TRANSPOSE = "transpose"
    LEFT = "left"
    RIGHT = "right"


class Sizes(NamedTuple):
    entries: int  # of L
    fill: float  # those of the whole L, over those of one triangle of A
    memory: int  # bytes


class Pattern(NamedTuple):
    """Consecutive rows in CSR form, with global column indices."""

    indptr: Array
    indices: Array

    def equals(self, other: "Pattern | None") -> bool:
        return (
            other is not None
            and np.array_equal(self.indptr, other.indptr)
            and np.array_equal(self.indices, other.indices)
        )

    def copy(self) -> "Pattern":
        return Pattern(self.indptr.copy(), self.indices.copy())

    def rows(self) -> Array:
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=self.indices.dtype), np.diff(self.indptr))


@dataclass
class Settings:
    analyze: dict[str, Any] = field(default_factory=dict)
    factor: dict[str, Any] = field(default_factory=dict)
    shift: float = 0.0
    incremental: bool = False
    stepper: bool = False
    distribute: bool | str | None = None  # None: only if the factor does not fit in one rank
    refine: int = 0
    shift_type: str = "none"
    shift_amount: float | None = None
    zero_pivot: float | None = None
