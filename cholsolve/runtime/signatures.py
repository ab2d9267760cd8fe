"""The types of compiled functions' arguments, in a form that no version of numba or of Python changes."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cholsolve.records import Dtype


class Category(Enum):
    INT, FLOAT, BOOL, CONSTANT, POINTER, ARRAY, TUPLE = range(7)


class Kind(NamedTuple):
    category: Category
    dtype: Dtype | None = None  # of a pointer or an array
    number: int = 0  # an array's dimensions, or a constant's value
    members: tuple["Kind", ...] = ()
    named: type | None = None  # a named tuple's class

    def __str__(self) -> str:
        inner = ",".join(map(str, self.members))
        return f"{self.category.name}({'' if self.dtype is None else self.dtype.descr},{self.number},{inner})"


class Caller(Enum):
    PYTHON = auto()  # of a kernel
    COMPILED_CODE = auto()  # of a routine


class Constants(NamedTuple):
    """The objects that a kernel's machine code finds in its `self`. The dtypes of its arrays follow, in order."""

    ndarray: type = np.ndarray
    mismatch: object = NotImplemented
    index_error: type = IndexError
    memory_error: type = MemoryError


HEADER_SYMBOL = "cholsolve_header_bytes"  # the size of an object's header, which is larger in free-threaded Python
SCALARS = {Category.BOOL: bool | np.bool_, Category.INT: int | np.integer, Category.FLOAT: float | np.floating}


def kind_of(value: object) -> Kind:
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.flags.aligned):
            raise TypeError("kernels take only contiguous, aligned arrays")
        return Kind(Category.ARRAY, value.dtype, value.ndim)
    if isinstance(value, tuple):
        named = None if type(value) is tuple else type(value)
        return Kind(Category.TUPLE, members=tuple(map(kind_of, value)), named=named)
    for category, classes in SCALARS.items():
        if isinstance(value, classes):
            return Kind(category)
    raise TypeError(f"kernels take no {type(value).__name__}")


def arrays_in(kind: Kind) -> Iterator[Kind]:
    if kind.category is Category.ARRAY:
        yield kind
    for member in kind.members:
        yield from arrays_in(member)
