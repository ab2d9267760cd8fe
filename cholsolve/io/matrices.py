"""Reading a matrix from a file of any supported format, which is told by its content."""

import os
from dataclasses import replace
from pathlib import Path

import scipy.sparse as sp

from cholsolve.errors import InputError, Message
from cholsolve.io.abaqus import is_load_file, matrix_options, parse_loads
from cholsolve.io.freefem import counted_array, is_freefem_matrix, parse_freefem_matrix
from cholsolve.io.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from cholsolve.io.hypre import hypre_binary, hypre_text
from cholsolve.io.loads import loads_in
from cholsolve.io.matrix_market import is_matrix_market, parse_matrix_market
from cholsolve.io.octave import is_octave, octave_variables
from cholsolve.io.other_formats import refuse_other_binary, refuse_other_table, refuse_other_text
from cholsolve.io.petsc_binary import is_petsc, parse_petsc
from cholsolve.io.request import Labelled, Request
from cholsolve.io.scipy_formats import as_csr, is_matlab, matlab_variables, parse_npy, parse_npz
from cholsolve.io.sheets import read_sheet
from cholsolve.io.triplets import matrix_in
from cholsolve.io.unwrap import as_text, read_content
from cholsolve.io.variables import choose_variable
from cholsolve.runtime.traps import without_any_traps

UNKNOWN = (
    "the format is unknown, or the header is truncated: expected Matrix Market (with its %%MatrixMarket banner), "
    "Harwell- or Rutherford-Boeing, PETSc binary, MATLAB, Octave, FreeFEM, hypre, Abaqus, .npz, .npy, or a table of "
    "rows, columns and values"
)


def read_matrix(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    decimal: str | None = None,
    scalar: str | None = None,
    symmetry: str | None = None,
) -> sp.csr_array:
    """Read Matrix Market, Harwell-Boeing, PETSc, MATLAB, Octave, FreeFEM, hypre, Abaqus, .npz, .npy or plain triplets.

    The file may be compressed. A symmetric file gives both triangles. The options settle what a file leaves open:

    name:     the variable to read, such as "K" or "S.K", or the file within an archive.
    decimal:  "point" or "comma", for a table.
    scalar:   the type that PETSc was built with: "float32", "float64", "float128", "complex64" or "complex128".
    symmetry: how triplets of one triangle give the other: "symmetric", "hermitian", or "general" to leave it empty.
    """
    return read_file(path, Request(name, decimal, scalar, symmetry)).matrix


@without_any_traps
def read_file(path: str | os.PathLike[str], request: Request) -> Labelled:
    """A matrix, or right-hand sides as its columns."""
    try:
        content, was_archived = read_content(path, request.name)
        request, file = replace(request, name=None) if was_archived else request, Path(os.fsdecode(path))
        if (matrix := _from_container(file, content, request)) is not None:
            return Labelled(matrix)
        text = as_text(content).lower()
        if (matrix := _from_programs_text(file, content, text, request)) is not None:
            return Labelled(matrix)
        try:
            return _from_table(text, request)
        except InputError:
            refuse_other_table(text)
            raise
    except InputError as error:
        raise InputError(Message.of(error).after(f"{path}: ")) from None


def _from_container(path: Path, content: bytes, request: Request) -> sp.csr_array | None:
    """The binary formats, and those with named variables."""
    refuse_other_binary(content)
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
    return hypre_binary(path, content)


def _from_programs_text(path: Path, content: bytes, text: str, request: Request) -> sp.csr_array | None:
    if is_matrix_market(text):
        return parse_matrix_market(text)
    if is_harwell_boeing(text):
        return parse_harwell_boeing(text)
    if "\0" in text[:10_000]:
        raise InputError(f"{UNKNOWN}. It has a NUL byte, so it is not plain text")
    refuse_other_text(text)
    if is_load_file(text):
        if request.rows is None:
            raise InputError("this is Abaqus's load file, not a matrix: give it to `cholsolve solve` as --rhs")
        return sp.csr_array(parse_loads(text, request.rows, request.labels))
    if is_freefem_matrix(text) and request.rows is None:
        return parse_freefem_matrix(text, request.symmetry)
    if (matrix := hypre_text(path, content, text, request.rows)) is not None:
        return matrix
    return None if (array := counted_array(text, request.rows)) is None else sp.csr_array(array)


def _from_table(text: str, request: Request) -> Labelled:
    scale, symmetry = matrix_options(text)
    request = replace(request, symmetry=symmetry or request.symmetry)
    sheet = read_sheet(text, request.decimal, request.rows)
    if request.rows is not None and sheet.numbers.size:
        return Labelled(sp.csr_array(loads_in(sheet, request.rows, request.labels)), marks=sheet.marks)
    if (found := matrix_in(sheet, request)) is None:
        shape = "is {} x {}, which is neither square nor a list of entries".format(*sheet.numbers.shape)
        raise InputError(f"{UNKNOWN}. As a table, it {shape if sheet.numbers.size else 'has no numbers'}")
    return Labelled(found.matrix if scale == 1 else scale * found.matrix, found.labels, sheet.marks)
