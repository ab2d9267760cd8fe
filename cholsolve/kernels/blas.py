"""BLAS and LAPACK calls for compiled code, on column-major views into flat arrays.

The routines arrive as addresses, so that one compiled kernel serves every library.
"""

from typing import NamedTuple

from cholsolve.records import Floats
from cholsolve.runtime.jit import as_int64, inlined
from cholsolve.runtime.pointers import Pointer, at, call_fortran, fill_zero, scalar_like

PLAIN, ADJOINT, TRANSPOSED, LOWER, RIGHT = (ord(letter) for letter in "NCTLR")


class Blas(NamedTuple):
    gemm: int
    syrk: int  # herk, if complex
    trsm: int
    potrf: int


class View(NamedTuple):
    """The top left corner of a matrix. BLAS cannot take one that tapers."""

    start: Pointer
    stride: int
    taper: int


@inlined
def view(array: Floats, offset: int, stride: int) -> View:
    return View(at(array, offset), stride + 0, as_int64(0))


@inlined
def moved(matrix: View, rows: int, columns: int) -> View:
    start, stride, taper = matrix
    offset = rows + columns * stride - taper * (columns * (columns + 1) >> 1)
    return View(at(start, offset), stride - taper * columns, taper)


@inlined
def clear(array: Floats, first: int, count: int) -> None:
    fill_zero(at(array, first), count)


@inlined
def gemm(
    blas: Blas, forms: tuple[int, int], sizes: tuple[int, int, int], a: View, b: View, c: View, keep: float
) -> None:
    """C = keep C - form(A) form(B), where `sizes` are C's rows, its columns and the inner dimension."""
    minus_one, beta = scalar_like(c.start, -1.0), scalar_like(c.start, keep)
    operands = (minus_one, a.start, a.stride, b.start, b.stride, beta, c.start, c.stride)
    call_fortran(blas.gemm, forms + sizes + operands)


@inlined
def syrk(blas: Blas, size: int, depth: int, a: View, c: View, keep: float) -> None:
    """C = keep C - A A^H, in the lower triangle."""
    minus_one, beta = scalar_like(c.start, -1.0), scalar_like(c.start, keep)
    call_fortran(blas.syrk, (LOWER, PLAIN, size, depth, minus_one, a.start, a.stride, beta, c.start, c.stride))


@inlined
def trsm(blas: Blas, form: int, rows: int, columns: int, lower: View, b: View) -> None:
    """B = B form(L)^-1."""
    one = scalar_like(b.start, 1.0)
    operands = (one, lower.start, lower.stride, b.start, b.stride)
    call_fortran(blas.trsm, (RIGHT, LOWER, form, PLAIN, rows, columns) + operands)


@inlined
def potrf(blas: Blas, size: int, a: View) -> int:
    """A = L L^H in place. Returns the column whose pivot failed, or -1."""
    status: int = call_fortran(blas.potrf, (LOWER, size, a.start, a.stride, 0))
    return status - 1
