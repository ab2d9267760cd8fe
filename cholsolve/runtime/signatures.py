"""The types of a kernel's arguments, in a form that no version of numba or of Python changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np
from numba import types

from cholsolve.records import Dtype


class Kind(NamedTuple):
    name: str  # "int", "float", "bool", "constant", "pointer", "array" or "tuple"
    dtype: Dtype | None = None  # of a pointer or an array
    number: int = 0  # an array's dimensions, or a constant's value
    members: tuple["Kind", ...] = ()
    named: type | None = None  # a named tuple's class

    def __str__(self) -> str:
        inner = ",".join(map(str, self.members))
        return f"{self.name}({'' if self.dtype is None else self.dtype.descr},{self.number},{inner})"


def kind_of(value: object) -> Kind:
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            raise TypeError("kernels take only contiguous, aligned arrays")
        return Kind("array", value.dtype, value.ndim)
    if isinstance(value, tuple):
        return Kind("tuple", members=tuple(map(kind_of, value)), named=None if type(value) is tuple else type(value))
    for name, classes in (("bool", bool | np.bool_), ("int", int | np.integer), ("float", float | np.floating)):
        if isinstance(value, classes):
            return Kind(name)
    raise TypeError(f"kernels take no {type(value).__name__}")


def arrays_in(kind: Kind) -> Iterator[Kind]:
    if kind.name == "array":
        yield kind
    for member in kind.members:
        yield from arrays_in(member)


def numba_type(kind: Kind) -> types.Type:
    if kind.name == "tuple":
        return types.BaseTuple.from_types([numba_type(member) for member in kind.members], kind.named)
    if kind.name == "array":
        return types.Array(numba.from_dtype(kind.dtype), kind.number, "C")
    if kind.name == "pointer":
        return types.CPointer(numba.from_dtype(kind.dtype))
    scalars = {"int": types.int64, "float": types.float64, "bool": types.boolean}
    return types.literal(kind.number) if kind.name == "constant" else scalars[kind.name]
