"""Reading a matrix from a file of any supported format, which is told by its content."""

import os
from dataclasses import dataclass, replace

import scipy.sparse as sp

from cholsolve.errors import InputError, Message
from cholsolve.io.archive import MAGIC
from cholsolve.io.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from cholsolve.io.matrix_market import is_matrix_market, parse_matrix_market
from cholsolve.io.octave import is_octave, octave_variables
from cholsolve.io.petsc_binary import is_petsc, parse_petsc
from cholsolve.io.petsc_scalars import SCALAR_BYTES
from cholsolve.io.scipy_formats import as_csr, is_matlab, matlab_variables, parse_npy, parse_npz
from cholsolve.io.sheets import columns_of, read_sheet
from cholsolve.io.triplets import matrix_in
from cholsolve.io.unwrap import as_text, read_content
from cholsolve.io.variables import choose_variable
from cholsolve.records import Floats
from cholsolve.runtime.traps import without_any_traps

DECIMAL_MARKS = ("point", "comma")
OTHER_FILES = {
    MAGIC: "this is a saved analysis or factor, which cholsolve.load reads",
    b"Octave-1-": "Octave's binary format is not read: save it with -text or -v7",
    b"\x89HDF": "HDF5 files are not read: save it with -v7, or as Matrix Market",
}
UNKNOWN = (
    "the format is unknown, or the header is truncated: expected Matrix Market (with its %%MatrixMarket banner), "
    "Harwell- or Rutherford-Boeing, PETSc binary, MATLAB, Octave, .npz, .npy, or a table of rows, columns and values"
)


@dataclass(frozen=True)
class Request:
    name: str | None = None
    decimal: str | None = None
    scalar: str | None = None
    rows: int | None = None  # if it is right-hand sides that are wanted, for a matrix of this size

    def __post_init__(self) -> None:
        for option, valid in (("decimal", DECIMAL_MARKS), ("scalar", tuple(SCALAR_BYTES))):
            if getattr(self, option) not in (None, *valid):
                raise InputError(f"{option} must be one of {', '.join(valid)}, not {getattr(self, option)!r}")


def read_matrix(
    path: str | os.PathLike[str], name: str | None = None, *, decimal: str | None = None, scalar: str | None = None
) -> sp.csr_array:
    """Read Matrix Market, Harwell- or Rutherford-Boeing, PETSc binary, MATLAB, Octave, .npz, .npy or plain triplets.

    The file may be compressed. A symmetric file gives both triangles. The options settle what a file leaves open:

    name:    the variable to read, such as "K" or "S.K", or the file within an archive.
    decimal: "point" or "comma", for a table.
    scalar:  the type that PETSc was built with: "float32", "float64", "float128", "complex64" or "complex128".
    """
    return _read(path, Request(name, decimal, scalar))


def read_vectors(path: str | os.PathLike[str], request: Request) -> Floats:
    """Read right-hand sides as dense columns, from any of those formats or from a table of numbers."""
    return _read(path, request).toarray()


@without_any_traps
def _read(path: str | os.PathLike[str], request: Request) -> sp.csr_array:
    try:
        content, was_archived = read_content(path, request.name)
        return _parse(content, replace(request, name=None) if was_archived else request)
    except InputError as error:
        raise InputError(Message.of(error).after(f"{path}: ")) from None


def _parse(content: bytes, request: Request) -> sp.csr_array:
    for magic, refusal in OTHER_FILES.items():
        if content.startswith(magic):
            raise InputError(refusal)
    if content.startswith(b"PK\x03\x04"):
        return as_csr(parse_npz(content, request.name))
    if is_matlab(content):
        return as_csr(choose_variable(matlab_variables(content), request.name, request.rows))
    if is_octave(as_text(content[:8000])):
        return as_csr(choose_variable(octave_variables(as_text(content)), request.name, request.rows))
    if request.name is not None:
        raise InputError(f"only MATLAB, Octave and .npz files and archives have names, such as {request.name!r}")
    if is_petsc(content):
        return parse_petsc(content, request.scalar, request.rows is not None)
    if content.startswith(b"\x93NUMPY"):
        return as_csr(parse_npy(content))
    return _parse_text(as_text(content).lower(), request)


def _parse_text(text: str, request: Request) -> sp.csr_array:
    if is_matrix_market(text):
        return parse_matrix_market(text)
    if is_harwell_boeing(text):
        return parse_harwell_boeing(text)
    if "\0" in text[:10_000]:
        raise InputError(UNKNOWN)
    sheet = read_sheet(text, request.decimal)
    if request.rows is not None and sheet.numbers.size:
        return sp.csr_array(columns_of(sheet))
    if (matrix := matrix_in(sheet)) is None:
        raise InputError(UNKNOWN)
    return matrix
