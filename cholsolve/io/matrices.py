"""Reading a matrix from a file of any supported format, which is told by its content."""

import os
import re

import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.archive import MAGIC
from cholsolve.io.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from cholsolve.io.matrix_market import is_matrix_market, parse_matrix_market
from cholsolve.io.numbers import read_table
from cholsolve.io.petsc_binary import parse_petsc, petsc_class
from cholsolve.io.scipy_formats import parse_matlab, parse_npy, parse_npz
from cholsolve.io.unwrap import as_text, read_content
from cholsolve.kernels.traps import without_any_traps
from cholsolve.records import Floats

MATLAB = re.compile(rb"MATLAB [57]\.\d MAT-file|.{124}(?:\x00\x01IM|\x01\x00MI)", re.DOTALL)


def read_matrix(path: str | os.PathLike[str]) -> sp.csr_array:
    """Read Matrix Market, Harwell- or Rutherford-Boeing, PETSc binary, MATLAB, .npz or .npy, perhaps compressed.

    A symmetric file gives both triangles.
    """
    return _read(path, bare_numbers=False)


def read_vectors(path: str | os.PathLike[str]) -> Floats:
    """Read the columns of a dense array, from any of those formats or from a plain table of numbers."""
    return _read(path, bare_numbers=True).toarray()


@without_any_traps
def _read(path: str | os.PathLike[str], bare_numbers: bool) -> sp.csr_array:
    try:
        return _parse(read_content(path), bare_numbers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(content: bytes, bare_numbers: bool) -> sp.csr_array:
    if petsc_class(content):
        return parse_petsc(content)
    if MATLAB.match(content):
        return parse_matlab(content)
    if content.startswith(b"PK\x03\x04"):
        return parse_npz(content)
    if content.startswith(b"\x93NUMPY"):
        return parse_npy(content)
    if content.startswith(MAGIC):
        raise InputError("this is a saved analysis or factor, which cholsolve.load reads")
    text = as_text(content)
    if is_matrix_market(text):
        return parse_matrix_market(text)
    if is_harwell_boeing(text):
        return parse_harwell_boeing(text)
    if bare_numbers:
        return sp.csr_array(read_table(text))
    raise InputError(
        "the format is unknown, or the header is truncated: expected Matrix Market (with its %%MatrixMarket banner), "
        "Harwell- or Rutherford-Boeing, PETSc binary, MATLAB .mat, .npz or .npy"
    )
