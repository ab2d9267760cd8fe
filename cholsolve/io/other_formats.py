"""Formats that are not read. Each is named, with a way to convert it."""

import re

from cholsolve.errors import InputError
from cholsolve.io.archive import MAGIC

SAVE_IT = "and write it with scipy.io.mmwrite"
OP4 = (
    "this is a Nastran OUTPUT4 (OP4) file, which is not read. To convert it to Matrix Market, take the matrix from "
    f"pyNastran.op4.op4.read_op4(path)[name].data, {SAVE_IT}"
)
BY_FIRST_BYTES = {
    re.escape(MAGIC): "this is a saved analysis or factor, which cholsolve.load reads",
    rb"Octave-1-": "Octave's binary format is not read: save it with -text or -v7",
    rb"\x89HDF": "HDF5 files are not read: save it with -v7, or as Matrix Market",
    rb"PK\x03\x04.{26}(?:\[Content_Types\]|_rels/|docProps/|xl/|mimetype)|\xd0\xcf\x11\xe0": (
        "a spreadsheet's own format is not read: save the sheet as CSV"
    ),
    # A Fortran record of four integers and a name, between two copies of its length.
    rb"(\x18\0\0\0|\0\0\0\x18).{16}[A-Za-z][ -~]{7}\1|(\x30\0\0\0|\0\0\0\x30).{32}[A-Za-z].{15}\2": OP4,
}
# Each has a word that is quick to look for, and a pattern for the start of a line.
BY_LINE = [
    (
        "dmi",
        r"dmi[gjk]?i?\*?[ \t,]+[a-z]\w*[ \t,]+\d",
        "this is Nastran bulk data with a DMIG or DMI matrix, which is not read. To convert it to Matrix Market, take "
        "a DMIG from pyNastran.bdf.bdf.read_bdf(path, punch=True, xref=False).dmig[name].get_matrix(is_sparse=True)"
        f"[0], {SAVE_IT}",
    ),
    (
        "*user element",
        r"\*user element",
        "this holds Abaqus's element or substructure matrices, which are not read: write the assembled matrix with "
        "*MATRIX GENERATE and *MATRIX OUTPUT",
    ),
    (
        "mat object:",
        r"mat object:",
        "this is PETSc's text view of a matrix, which is not read: write it with -mat_view binary:FILE",
    ),
    (
        "structmatrix",
        r"s?structmatrix\b",
        "hypre's structured matrices are not read: give the matrix the object type HYPRE_PARCSR, and print that",
    ),
]
SAVE_AS_BINARY = "write it with MATLAB's save -v7, or with numpy.save"
# Starts of lines, which are looked for only in what has failed as a table.
BY_CELLS = {
    r"%(?:mat|vec) object:|zzz = \[|process \[\d+\]": (
        "this is PETSc's text or ascii_matlab view, which is not read: write it with -mat_view binary:FILE, or "
        "-vec_view binary:FILE"
    ),
    r"1(?:\.0+)?e[+-]\d+ +\*|columns? \d+(?: through \d+| and \d+)?:? *$|compressed column sparse": (
        f"this is MATLAB's or Octave's display of an array, which drops digits and is not read: {SAVE_AS_BINARY}"
    ),
    r"[\d(\"+-][\d \t.,;()\"e+-]*(?<=\d)[ij]\b": (
        f"complex numbers such as 1+2i are not read from a table: {SAVE_AS_BINARY}"
    ),
}
OP4_HEADER = re.compile(r"\s*\d+[ \t]*[ \t-]\d+[ \t]+\d+[ \t]+[1-4] ?(?![de][+-]?\d)[a-z]\w*[ \t]*(?:\(?1p,?\S+.*)?\n")


def refuse_other_binary(content: bytes) -> None:
    for pattern, refusal in BY_FIRST_BYTES.items():
        if re.match(pattern, content, re.DOTALL):
            raise InputError(refusal)


def refuse_other_text(text: str) -> None:
    """`text` is in lower case."""
    if OP4_HEADER.match(text):
        raise InputError(OP4)
    for word, pattern, refusal in BY_LINE:
        if word in text and re.search(rf"(?m)^[ \t]*{pattern}", text):
            raise InputError(refusal)


def refuse_other_table(text: str) -> None:
    for pattern, refusal in BY_CELLS.items():
        if re.search(rf"(?m)^[ \t]*(?:{pattern})", text):
            raise InputError(refusal) from None
