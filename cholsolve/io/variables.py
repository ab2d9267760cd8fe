"""Choosing among the named variables of a MATLAB, Octave or NumPy file."""

from collections.abc import Mapping
from typing import TypeAlias

import scipy.sparse as sp

from cholsolve.errors import InputError, Message, Remedy, warn_caller
from cholsolve.records import Floats, Sparse

Array: TypeAlias = Floats | Sparse
# By their full names, such as "K", "S.K" or "C{2}". Those that hold no numbers are None.
Variables: TypeAlias = Mapping[str, Array | None]


def choose_variable(variables: Variables, name: str | None, rows: int | None) -> Array:
    """The variable `name`, or else the one that must be meant: the matrix, or right-hand sides with `rows` rows."""
    arrays = {key: value for key, value in variables.items() if value is not None and len(value.shape) == 2}
    if name is not None:
        if name not in arrays:
            raise InputError(f"it has no matrix named {name!r}, but has {[*arrays] or 'none'}")
        return _as_numbers(arrays[name])
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind != "b"}  # masks come last
    candidates = [] if rows is None else _right_hand_sides(numeric, rows) or _right_hand_sides(arrays, rows)
    candidates = candidates or _matrices(numeric) or _matrices(arrays)
    if not candidates and len(variables) == 1:
        candidates = [*arrays]
    if len(candidates) != 1:
        remedies = [Remedy("choose one with {}", name=...)] * bool(arrays)
        raise InputError(Message(f"expected a single matrix, but found {candidates or [*arrays] or 'none'}", *remedies))
    return _as_numbers(arrays[candidates[0]])


def _as_numbers(array: Array) -> Array:
    """A dense logical array is zeros and ones. A sparse one is a pattern."""
    return array.astype(float) if array.dtype.kind == "b" and not sp.issparse(array) else array


def _matrices(arrays: dict[str, Array]) -> list[str]:
    if "Problem.A" in arrays:  # as the SuiteSparse Matrix Collection ships it
        return ["Problem.A"]
    names = [name for name, array in arrays.items() if min(array.shape) > 1]
    names = names or [name for name, array in arrays.items() if sp.issparse(array)]
    names = [name for name in names if arrays[name].shape[0] == arrays[name].shape[1]] or names
    if "A" in names:
        if others := [name for name in names if name != "A" and sp.issparse(arrays[name]) >= sp.issparse(arrays["A"])]:
            doubt = f"A is taken for the matrix, but the file also has {others}"
            warn_caller(UserWarning(Message(doubt, Remedy("choose one with {}", name=...))))
        return ["A"]
    # What lies within a struct is passed over, unless it alone is sparse.
    outer = [name for name in names if name.isidentifier()]
    if len(outer) == 1 and (sp.issparse(arrays[outer[0]]) or not any(sp.issparse(arrays[name]) for name in names)):
        return outer
    return names


def _right_hand_sides(arrays: dict[str, Array], rows: int) -> list[str]:
    """A square array of that size is the matrix itself."""
    return [name for name, a in arrays.items() if a.shape == (1, rows) or a.shape[0] == rows != a.shape[1]]
