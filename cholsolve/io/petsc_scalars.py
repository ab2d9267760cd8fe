"""Telling PETSc's scalar types apart where they take the same room.

A complex128 is as wide as a float128, and a float32 file is as long as a float64 file that was cut in half. The first
half of a wide number reads as a narrow one of moderate size. Its second half reads as noise, or as zero if it is round.
"""

import numpy as np

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.records import Floats

SCALAR_BYTES = {"float32": 4, "float64": 8, "float128": 16, "complex64": 8, "complex128": 16}


def decoded(data: memoryview, scalar: str) -> Floats:
    if scalar != "float128":
        return np.frombuffer(data, np.dtype(scalar).newbyteorder(">")).astype(scalar)
    high, low = np.frombuffer(data, ">u8").reshape(-1, 2).T
    exponent = (high >> np.uint64(48) & np.uint64(0x7FFF)).astype(np.int32)
    fraction = 1 + ((high & np.uint64(2**48 - 1)) + low * 2.0**-64) * 2.0**-48
    return np.where(high >> np.uint64(63), -1.0, 1.0) * np.ldexp(fraction, exponent - 16383)


def guess_scalar(data: memoryview, size: int, may_be_cut: bool) -> str:
    """The type of numbers that take `size` bytes each. Raises if they are ambiguous."""
    if size == 8:
        return "float64"
    if size == 16:
        heads, tails = np.frombuffer(data, ">f8").reshape(-1, 2).T
        if _are_within(heads, 2.0**64).all() and 4 * (~_are_within(tails, 1e60)).sum() > np.count_nonzero(tails):
            return "float128"
        if not tails.any() and _is_rounder(decoded(data, "float128"), heads, 2.0**16):
            raise InputError(
                Message("the PETSc file may hold float128 or complex128", Remedy("say which with {}", scalar=...))
            )
        return "complex128"
    pairs = data[: len(data) // 8 * 8]
    heads, tails = np.frombuffer(pairs, ">f4").reshape(-1, 2).T.astype(float)
    if may_be_cut and len(tails) > 1 and _are_within(heads, 2.0**16).all():
        odd = [tail for tail in tails[:999][~_are_within(tails[:999], 1e9)] if not _is_round(tail)]
        if 4 * len(odd) >= len(tails[:999]) or (not tails.any() and _is_rounder(decoded(pairs, "float64"), heads, 256)):
            raise InputError(
                Message(
                    "the PETSc file seems to be float64 and truncated",
                    Remedy("if it is not, give {}", scalar="float32"),
                )
            )
    return "float32"


def _are_within(numbers: Floats, limit: float) -> Floats:
    return (numbers == 0) | ((1 / limit < abs(numbers)) & (abs(numbers) < limit))


def _is_round(number: float) -> bool:
    """Whether it is one that a person would type, such as a penalty."""
    return bool(np.float32(f"{number:.1e}") == np.float32(number))


def _is_rounder(as_int64: Floats, heads: Floats, spread: float) -> bool:
    """Whether the wide reading has moderately spread numbers, with fewer binary digits than the narrow one."""
    if not heads.any():
        return False
    as_int64, heads = (np.unique(abs(numbers[heads != 0])) for numbers in (as_int64, heads))
    is_plausible = (
        as_int64[0] > 1e-40 and as_int64[-1] < min(1e40, spread * as_int64[0]) and _digits(as_int64).max() <= 45
    )
    return bool(is_plausible and _digits(heads).mean() >= _digits(as_int64).mean() + 1.5)


def _digits(numbers: Floats) -> Floats:
    mantissas = np.ldexp(np.frexp(numbers)[0], 53).astype(np.int64)
    return 53 - np.log2(mantissas & -mantissas)
