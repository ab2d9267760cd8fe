"""Files as FEM programs and solvers write them, and tables that could be read in more than one way."""

import contextlib
import json
import re
import struct
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import cholsolve
from cholsolve.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.array([[4, -1.5, 0, 0], [-1.5, 5, 0.25, 0], [0, 0.25, 6, -2], [0, 0, -2, 7]])
TWIST = np.tril(K, -1) - np.triu(K, 1)
SYMMETRIC, HERMITIAN = K + 1j * abs(K), K + 1j * TWIST
LOADS = np.array([0, 7.5, 0, -2])
LABELS = ["-1,1", "2,1", "2,3", "10,2"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, content in files.items():
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return next(iter(files))


def read(content, **options):
    return cholsolve.read_matrix(write(content if isinstance(content, dict) else {"A": content}), **options).toarray()


@pytest.fixture
def solve(capsys):
    """Returns the command's report, with the loads that its solution balances."""

    def run(matrix, loads, *flags, A=K):
        rhs = write(loads if isinstance(loads, dict) else {"b": loads})
        status = main(["solve", write({"A": matrix}), "--rhs", rhs, "-o", "x.npy", "--json", *flags])
        report = json.loads(capsys.readouterr().out)
        return report if status else {**report, "loads": A @ np.load("x.npy")}

    return run


def entries(A, line, base=1):
    A = sp.coo_array(A)
    return "".join(line.format(i + base, j + base, v) + "\n" for i, j, v in zip(A.row, A.col, A.data, strict=True))


TRIPLETS = entries(K, "{} {} {}")
ABAQUS = "".join(f"{LABELS[i]}, {LABELS[j]}, {K[i, j]: .15e}\n" for i, j in np.argwhere(np.tril(K)))


def freefem(A, form, half=0):
    A, value = np.tril(A) if half else A, "({2.real},{2.imag})" if A.dtype.kind == "c" else "{2}"
    shape, count, base = "{} {}".format(*A.shape), np.count_nonzero(A), form != "coo"
    header = f"#  HashMatrix Matrix (COO) 0x55d0\n#  n m nnz half fortran state\n{shape} {count} {half} {base:d} 0 0 \n"
    if form == "morse":
        header = f"# Sparse Matrix (Morse)  0x55d0\n# first line: n m (is symmetic) nnz\n{shape} {half}  {count}\n"
    return header + entries(A, "{0:9} {1:9} " + value, base)


def hypre(A, bounds=(0, 4), base=0):
    value = "{2.real:.14e} , {2.imag:.14e}" if A.dtype.kind == "c" else "{2:.14e}"
    return {
        f"ij.{rank:05}": f"{start + base} {end + base - 1} " * 2
        + "\n"
        + entries(rows_of(A, start, end), "{0} {1} " + value, base)
        for rank, (start, end) in enumerate(pairwise(bounds))
    }


def rows_of(A, start, end):
    return A * np.isin(range(len(A)), range(start, end))[:, None]


def hypre_binary(A, bounds, index=4, scalar=8):
    files = {}
    for rank, (start, end) in enumerate(pairwise(bounds)):
        own = sp.coo_array(rows_of(A, start, end))
        header = struct.pack("<11q", 1, index, scalar, 4, 4, np.count_nonzero(A), own.nnz, *(start, end - 1) * 2)
        arrays = np.append(own.row, own.col).astype(f"<i{index}"), own.data.astype(f"<f{scalar}")
        files[f"ij.{rank:05}.bin"] = header + b"".join(array.tobytes() for array in arrays)
    return files


def column(*numbers):
    return "".join(f"{number}\n" for number in numbers)


def hypre_csr(A):
    A = sp.csr_array(A)
    return column(A.shape[0], *A.indptr + 1, *A.indices + 1, *A.data)


NO_DATA = "Warning: No matrix data!"
PAR_CSR = {
    "par.D.0": hypre_csr(K[:2, :2]),
    "par.O.0": hypre_csr(K[:2, 2:3]),
    "par.INFO.0": column(4, 4, 1, "0 2 0 2", 2),
    "par.D.1": hypre_csr(K[2:, 2:]),
    "par.O.1": hypre_csr(K[2:, 1:2]),
    "par.INFO.1": column(4, 4, 1, "2 4 2 4", 1),
}


def without(files, name):
    return {key: content for key, content in files.items() if key != name}


@pytest.mark.parametrize("form", ["morse", "coo", "fortran"])
@pytest.mark.parametrize(
    ("A", "half"), [(K, 0), (K, 1), (np.triu(K), 0), (K[:3], 0), (HERMITIAN, 0), (SYMMETRIC, 1), (K + 1j * TWIST**2, 2)]
)
def test_freefems_matrices(form, A, half):
    text = freefem(A, form, half)
    for content in (text, text.split("\n", 2)[2], text.replace("\n", "\r\n\r\n")):
        np.testing.assert_array_equal(read(content), A)


def test_freefems_dense_matrices():
    assert read("2 2\t\n\t   2   1\n\t   1   3\n\t\n").tolist() == [[2, 1], [1, 3]]
    assert read("2 2\t\n\t (2,0) (1,1)\n\t (1,-1) (3,0)\n\t\n").tolist() == [[2, 1 + 1j], [1 - 1j, 3]]


@pytest.mark.parametrize(
    ("files", "A"),
    [
        (hypre(K), K),
        (hypre(K, base=1), K),
        (hypre(np.tril(K)), np.tril(K)),
        (hypre(HERMITIAN), HERMITIAN),
        (hypre(K, (0, 0, 1, 1, 4)), K),
        (dict(reversed(hypre(K, (0, 1, 2, 4)).items())), K),
        (hypre(np.eye(4), (0, 2, 4)), np.eye(4)),
        ("".join(hypre(K, (0, 2, 4)).values()), K),
        (hypre_binary(K, (0, 4)), K),
        (hypre_binary(K, (0, 1, 4), 8, 4), K),
        (hypre_csr(K), K),
        (PAR_CSR, K),
        (PAR_CSR | {"par.D.2": column(0, 1, NO_DATA), "par.INFO.2": column(4, 4, 0, "4 4 4 4")}, K),
    ],
    ids=lambda _: "",
)
def test_hypres_matrices(files, A):
    np.testing.assert_array_equal(read(files), A)


@pytest.mark.parametrize(
    ("matrix", "loads", "expected"),
    [
        (ABAQUS, "** Assembled nodal loads\n*CLOAD, REAL\n2,1,  7.500000000000000e+00\n10,2, -2.0e+00\n", LOADS),
        (ABAQUS, "*Cload\n10, 2, -2.\n2, 1, 7\n** more\n2, 1, .5\n", LOADS),
        (ABAQUS, "*CLOAD, REAL\n2,1, 7.5\n*CLOAD, IMAGINARY\n10,2, -2.0\n", [0, 7.5, 0, -2j]),
        (ABAQUS, "*LOAD CASE, NAME=A\n*CLOAD\n-1,1, 1.0\n*END LOAD CASE\n*LOAD CASE\n*CLOAD\n2,1, 1.0\n", np.eye(4, 2)),
        (ABAQUS, "*LOAD CASE\n*END LOAD CASE\n*LOAD CASE\n*CLOAD\n-1,1, 1.\n*LOAD CASE\n", np.eye(4, 3, 1) * [0, 1, 0]),
        (ABAQUS, "*LOAD CASE\n*CLOAD\n2,1, 7.\n*CLOAD\n2,1, .5\n10,2, -2.\n*END LOAD CASE\n", LOADS),
        (ABAQUS, "2,1, 7.5\n10,2, -2.0\n", LOADS),
        (ABAQUS, "-1,1, 0\n2,1, 7.5\n2,3, 0\n10,2, -2\n", LOADS),
        (ABAQUS, "node,dof,force\n2,1,7.5\n10,2,-2\n", LOADS),
        (ABAQUS, "force,dof,node\n7.5,1,2\n-2,2,10\n", LOADS),
        (TRIPLETS, "node,100\n1,0\n2,7.5\n3,0\n4,-2\n", LOADS),
        (TRIPLETS, "** Assembled nodal loads\n*CLOAD, REAL\n2 7.5e+00\n4 -2.0e+00\n", LOADS),
        (TRIPLETS, "row,force\n1,0\n2,7.5\n3,0\n4,-2\n", LOADS),
        (TRIPLETS, "4\t\n\t  0\t7.5\t  0\n\t -2\t\n", LOADS),
        (TRIPLETS, "4\t\n\t(0,0)\t(0,7.5)\t(0,0)\t(0,-2)\t\n", 1j * LOADS),
        (TRIPLETS, column(4, *LOADS), LOADS),
        (TRIPLETS, "0 3\n0 0.0\n1 7.5\n2 0.0\n3 -2.0\n", LOADS),
        (TRIPLETS, "4 \n1 5 \n1 0.0\n2 7.5\n3 0.0\n4 -2.0\n", LOADS),
        (TRIPLETS, {"b.00000": "0 1\n0 0.0\n1 7.5\n", "b.00001": "2 3\n2 0.0\n3 -2.0\n"}, LOADS),
        (TRIPLETS, {"b.0": column(4, *LOADS), "b.INFO.0": column(4, 0, 4)}, LOADS),
        (TRIPLETS, struct.pack("<8q4d", 1, 8, 0, 4, 4, 4, 1, 0, *LOADS), LOADS),
    ],
    ids=lambda _: "",
)
def test_loads_as_programs_write_them(solve, matrix, loads, expected):
    report = solve(matrix, loads)
    np.testing.assert_allclose(report["loads"], expected, atol=1e-14)
    assert report["warnings"] == []


@pytest.mark.parametrize(
    ("matrix", "loads", "message"),
    [
        (ABAQUS, "*CLOAD\n2,2, 1.0\n", "lacks node 2, degree of freedom 2"),
        *[
            (ABAQUS, f"*Cload\n{name}, 1, 100.\n", "line 2 has .*node sets.*a line for each node")
            for name in ("Set-1", "_PickedSet79", "Part-1-1.2", '"my set"', "1st_floor")
        ],
        (ABAQUS, "*CLOAD\n2,1\n2,3, 1.\n", "write its magnitude"),
        (ABAQUS, "2,1, 1.\n*CLOAD\n2,3, 1.\n", "before the first keyword"),
        (ABAQUS, "*CLOAD, AMPLITUDE=RAMP\n2,1, 1.\n", "AMPLITUDE"),
        (ABAQUS, "*CLOAD\n*INCLUDE, INPUT=more.inp\n", "another file"),
        (ABAQUS, "*CLOAD\n2,1, 1.\n*LOAD CASE\n*CLOAD\n2,3, 1.\n", "outside the load cases"),
        (ABAQUS, "*LOAD CASE\n*END LOAD CASE\n*CLOAD\n2,3, 1.\n", "outside the load cases"),
        (ABAQUS, "*CLOAD\n2 1.0\n", "loads are by row.*same FORMAT"),
        (ABAQUS, "** a set\n*CLOAD\n2,1, 1.0\ntip,1, 1.0\n", "line 4 has 'tip'"),
        (ABAQUS, "*CLOAD\ntip,1, 1\n2,1, 1.0\n", "line 2 has 'tip'"),
        (ABAQUS, "*CLOAD\n2,1, 1.0\n*CLOAD\n2,3, 1.0\n", "add up or be load cases"),
        (ABAQUS, "*CLOAD\n2,1, 1.0\n*DLOAD\n1, P1, 1.0\n", r"not \*DLOAD"),
        (TRIPLETS, "*CLOAD\n2,1, 1.0\n", "matrix is by row.*same FORMAT"),
        (TRIPLETS, "*CLOAD\n5 1.0\n", "row 5, out of the range"),
        (TRIPLETS, "1,1, 0.0\n1,2, 7.5\n2,1, 0.0\n2,2, -2.0\n", "may be labels.*header"),
        (TRIPLETS, "1 0.0\n2 7.5\n3 0.0\n4 -2.0\n", "may number the rows.*header"),
        (TRIPLETS, "0 4\n0 0.0\n1 7.5\n2 0.0\n3 -2.0\n", "promises the rows 0 to 4"),
        (TRIPLETS, "4\t\n\t  0\t7.5\t  0\n", "promises 4 numbers, but 3"),
        (ABAQUS, "node,dof\n2,1\n", "no column of loads"),
        (TRIPLETS, "wind,snow\nabout 1,2\n5,3\n0,4\n1,5\n", "line 2 has 'about'"),
        (TRIPLETS, "NA\n1\n2\n3\n4\n", "line 1 has 'na', which is not a number"),
    ],
    ids=lambda _: "",
)
def test_loads_that_are_refused(solve, matrix, loads, message):
    assert re.search(message, solve(matrix, loads)["error"])


@pytest.mark.parametrize(
    ("options", "A"),
    [
        ("SCALE FACTOR=1000.", 1000 * K),
        ("TYPE=SYMMETRIC,\n scalefactor = -2.D0", -2 * K),
        ("TYPE=UNSYMMETRIC", np.tril(K)),
    ],
)
def test_the_options_of_abaqus_matrix_input(options, A):
    np.testing.assert_array_equal(read(f"*MATRIX INPUT, NAME=K, {options}\n{ABAQUS}"), A)


@pytest.mark.parametrize("form", ["lu", "auto"])
def test_one_triangle_may_be_a_whole_unsymmetric_matrix(solve, form):
    lower, loads = entries(np.tril(K), "{} {} {}"), column(*LOADS)
    assert "as it is with --symmetry general" in solve(lower, loads, "--form", form)["error"]
    for text, flags, A in [
        (lower, ["--symmetry", "general"], np.tril(K)),
        (lower, ["--symmetry", "symmetric"], K),
        (ABAQUS, ["--symmetry", "general"], np.tril(K)),
        (ABAQUS, [], K),
        (entries(np.eye(4), "{} {} {}"), [], np.eye(4)),
    ]:
        np.testing.assert_allclose(solve(text, loads, "--form", form, *flags, A=A)["loads"], LOADS, atol=1e-14)


COMPLEX = "{0} {1} {2.real} {2.imag}"


@pytest.mark.parametrize("half", [np.tril, np.triu])
def test_one_triangle_of_complex_triplets(half):
    np.testing.assert_array_equal(read(entries(half(SYMMETRIC), COMPLEX)), SYMMETRIC)
    text = entries(half(HERMITIAN), COMPLEX)
    with pytest.warns(UserWarning, match="taken for Hermitian: say which with symmetry="):
        np.testing.assert_array_equal(read(text), HERMITIAN)
    np.testing.assert_array_equal(read(text, symmetry="hermitian"), HERMITIAN)
    np.testing.assert_array_equal(read(text, symmetry="general"), half(HERMITIAN))
    assert read(text, symmetry="symmetric")[0, 1] == read(text, symmetry="symmetric")[1, 0] != K[0, 1]


def test_the_command_warns_of_what_it_had_to_assume(solve):
    A = K + 1j * TWIST**2
    text = entries(np.tril(A), COMPLEX)
    assert "--symmetry hermitian or symmetric" in solve(text, column(*LOADS))["warnings"][0]
    report = solve(text, column(*LOADS), "--complex-symmetric", A=A)
    np.testing.assert_allclose(report["loads"], LOADS, atol=1e-14)
    assert report["warnings"] == []
    report = solve(TRIPLETS, "1 5\n2 0\n3 0\n4 0\n")
    assert report["loads"].shape == (4, 2) and "may number the rows" in report["warnings"][0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 1 4 1\n2 2 5 1\n3 3 6 1\n", np.diag([4 + 1j, 5 + 1j, 6 + 1j])),
        (",row,col,imag,real\n0,1,1,1,4\n1,2,2,1,5\n", np.diag([4 + 1j, 5 + 1j])),
        ("3 3 4\n1 1 2\n2 2 2\n3 1 1\n3 2 1\n", [[2, 0, 1], [0, 2, 1], [1, 1, 0]]),
        ("2 3 3\n1 1 4\n2 2 5\n2 3 6\n", [[4, 0, 0], [0, 5, 6]]),
        ("3 3 4\n3 2 1\n2 2 5\n1 1 6\n", [[6, 0, 0], [0, 5, 1], [0, 1, 4]]),
        ("2;3;\n1;1;4\n2;1;1\n2;2;5\n", [[4, 1], [1, 5]]),
    ],
)
def test_sizes_and_counters_are_told_from_entries(text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "cell", ["n/a", "NA", "null", "-", "?", "x", "about 1", "#N/A", "#NUM!", "#NV", "###", "1.#INF", "5%"]
)
@pytest.mark.parametrize("line", [0, 1, 3])
@pytest.mark.parametrize("place", [0, 2])
def test_a_cell_that_is_no_number_is_named(cell, line, place):
    rows = [["1", "1", "4"], ["2", "1", "-1"], ["2", "2", "5"], ["3", "3", "6"]]
    rows[line][place] = cell
    with pytest.raises(cholsolve.InputError, match="which is not a number: write") as caught:
        read(column(*map(",".join, rows)))
    assert f"line {line + 1} has {cell.lower().split()[0]!r}" in str(caught.value)


OP4 = "       2       2       6       2KAA     1P,3E23.16\n       1       1       1\n 4.0000000000000000E+00\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("row,col\n1,1\n2,1\n2,2\n", "3 x 2, which is neither square nor a list of entries"),
        ("row,col,value\n", "has no numbers"),
        ("1,1,\n2,1,-1\n2,2,5\n", "line 1 has an empty cell"),
        ("2,2,\n2,1,-1\n1,1,5\n", "line 1 has an empty cell"),
        ("1,1,4\n2,1,\n2,2,5\n", "line 2 has an empty cell"),
        ("1 1\n2 1 -1\n2 2 5\n", "an entry with a cell missing"),
        ("1\t1\t4\n2\t\t-1\n2\t2\t5\n", "line 2 has 2 numbers.*a cell is empty"),
        ("1 1 4\n*****  1 -1.0\n2 2 5\n", r"line 2 has '\*+'"),
        ("1 1 4\nnan 1 -1\n2 2 5\n3 3 6\n", r"entry 2 is at \(nan, 1\)"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1.#INF\n", "'1.#inf', which is not a number"),
        ("3 3 7\n1 1 4\n2 1 1\n2 2 5\n3 2 1\n3 3 6\n", "may be an entry, or sizes that promise 7"),
        (freefem(HERMITIAN, "coo", 1), "may be Hermitian or symmetric: say which with symmetry="),
        (freefem(K, "morse").rsplit("\n", 2)[0], "promises 10 entries, but the file has 9: it is truncated"),
        (hypre(K)["ij.00000"].rsplit("\n", 3)[0], "rows up to 3.*truncated"),
        (hypre(K, (0, 2, 4))["ij.00001"], "one rank, from row 2"),
        (without(hypre(K, (0, 2, 4)), "ij.00001"), "those after row 1 are missing"),
        (without(hypre(K, (0, 2, 4)), "ij.00000"), "rank 0 is missing"),
        (hypre(K, (0, 2, 4)) | hypre(K), "files of other runs"),
        (without(hypre_binary(np.eye(4), (0, 2, 4)), "ij.00001.bin"), "those after row 1 are missing"),
        (without(PAR_CSR, "par.O.1"), "par.O.1, which is missing"),
        (PAR_CSR | {"par.D.1": column(2, 1, 2, 3, 1, 2, NO_DATA)}, "only a pattern"),
        (f"*MATRIX INPUT, SCALE FACTOR=<s>\n{ABAQUS}", "SCALE FACTOR is '<s>'"),
        (f"*MATRIX INPUT\nPart-1.2, 1, Part-1.2, 1, 2.\n{ABAQUS}", "line 2 has 'part-1.2'"),
        ("StructMatrix\n\nSymmetric: 0\n", "structured.*HYPRE_PARCSR"),
        ("*CLOAD, REAL\n1,1, 1.0\n2,2, 1.0\n", "load file.*--rhs"),
        (f"*MATRIX INPUT, NAME=K\n{ABAQUS}*MATRIX INPUT, NAME=M\n{ABAQUS}", r"several \*MATRIX blocks"),
        ("*USER ELEMENT, NODES=1, LINEAR\n1, 2\n*MATRIX,TYPE=STIFFNESS\n4.0,\n1.0, 5.0\n", "substructure.*GENERATE"),
        ("Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 2.)\n", "PETSc's text.*binary"),
        ("$ punched\nDMIG    KAAX           0       6       2       0\n", "Nastran.*DMIG.*pyNastran"),
        ("GRID,1\nDMIG,K,0,6,2\nDMIG,K,1,1,,1,1,4.0\n", "Nastran.*DMIG.*pyNastran"),
        ("DMIG*   KAAX                           1               1\n*   1   1 4.0D+00\n", "Nastran.*DMIG"),
        (OP4, "Nastran.*OP4.*pyNastran"),
        (OP4.replace("       2       6", "-1000000       6").replace("1P,3E23.16", ""), "Nastran.*OP4"),
        (struct.pack("<5i8si", 24, 2, 2, 6, 2, b"KAA     ", 24), "Nastran.*OP4"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "spreadsheet.*CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_refusal_names_the_cause(content, message):
    with pytest.raises(cholsolve.InputError, match=message):
        read(content)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "files",
    [{"A": freefem(SYMMETRIC, "coo", 1)}, {"A": hypre_csr(K)}, hypre(K, (0, 2, 4)), hypre_binary(K, (0, 4)), PAR_CSR],
    ids=["freefem", "csr", "ij", "binary", "par"],
)
def test_damage_gives_a_matrix_or_our_error(files):
    rng, first = np.random.default_rng(0), write(files)
    assert cholsolve.read_matrix(first).shape == (4, 4)
    for name in rng.choice(list(files), 150):
        good = Path(name).read_bytes()
        at, other = rng.integers(len(good)), bytes([rng.choice(list(b"\n -.9e#\0\xff"))])
        Path(name).write_bytes(good[:at] + other + good[at + rng.choice([0, 1, 2, 9999]) :])
        with contextlib.suppress(cholsolve.InputError):
            assert cholsolve.read_matrix(first).ndim == 2
        Path(name).write_bytes(good)
