import bz2
import contextlib
import gzip
import io
import lzma
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import poisson, public_data, random_spd

import cholsolve

EXPECTED = np.array([[400, -1.5, 0], [-1.5, 5, 0.025], [0, 0.025, 6]])
MARKET = (
    "%%MatrixMarket matrix coordinate real symmetric\n% Müller\n3 3 5\n1 1 4E+02\n2 1 -1.5\n2 2 5\n3 2 2.5E-02\n3 3 6\n"
)
BOEING = (
    f"{'Müller':72}KEY     \n{4:14}{1:14}{1:14}{2:14}{0:14}\nRSA{3:25}{3:14}{5:14}{0:14}\n"
    f"{'(4I1)':16}{'(5I2)':16}(1P,3E10.4)\n1356\n 1 2 2 3 3\n4.0000E+02-1.500E+005.0000E+00\n2.5000E-026.0000E+00\n"
)
TRIPLETS = "row,col,value\n1,1,4E+02\n2,1,-1.5\n2,2,5\n3,2,2.5E-02\n3,3,6\n"
OCTAVE = (
    "# Created by Octave\n# name: dt\n# type: scalar\n0.1\n\n\n# name: S\n# type: scalar struct\n# ndims: 2\n 1 1\n"
    "# length: 1\n# name: K\n# type: sparse matrix\n# nnz: 7\n# rows: 3\n# columns: 3\n"
    "1 1 400\n2 1 -1.5\n1 2 -1.5\n2 2 5\n3 2 0.025\n2 3 0.025\n3 3 6\n\n\n"
)
matrices = st.builds(
    random_spd, st.integers(2, 9), st.just(0.4), st.integers(0, 999), st.sampled_from([float, complex])
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "no-suffix"

    def read_content(content, *name, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cholsolve.read_matrix(path, *name, **options).toarray()

    return read_content


def written(writer, *arguments, **options):
    writer(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def archive(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            tar.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


def petsc(A, index=">i4", scalar=">f8"):
    integers = np.concatenate([[1211216, *A.shape, A.nnz], np.diff(A.indptr), A.indices])
    return integers.astype(index).tobytes() + A.data.astype(scalar).tobytes()


def boeing(A, per_line=3):
    lower = sp.tril(A, format="csc")

    def lines(fields):
        return ["".join(fields[at : at + per_line]) for at in range(0, len(fields), per_line)]

    parts = [lines([f"{i + 1:2}" for i in array]) for array in (lower.indptr, lower.indices)]
    parts.append(lines([f"{value:23.16E}" for value in lower.data.view(float)]))
    counts = "".join(f"{count:14}" for count in (sum(map(len, parts)), *map(len, parts)))
    sizes = f"{'cha' if A.dtype.kind == 'c' else 'rsa'}{A.shape[0]:25}{A.shape[1]:14}{lower.nnz:14}{0:14}"
    formats = f"({per_line}I2) ({per_line}I2) ({per_line}E23.16)"
    return "\n".join(["title", counts, sizes, formats, *parts[0], *parts[1], *parts[2], ""]).encode()


WRITERS = {
    "market": lambda A: written(scipy.io.mmwrite, A, precision=17),
    "market general": lambda A: written(scipy.io.mmwrite, A, precision=17, symmetry="general"),
    "market array": lambda A: written(scipy.io.mmwrite, A.toarray(), precision=17),
    "boeing": boeing,
    "petsc": lambda A: petsc(A, ">i8", A.dtype.newbyteorder(">")),
    "matlab": lambda A: written(scipy.io.savemat, {"Problem": {"name": "x", "A": A, "b": A[:, :1]}}),
    "matlab variable": lambda A: written(scipy.io.savemat, {"K": A, "n": 3}),
    "npz": lambda A: written(sp.save_npz, A),
    "npy": lambda A: written(np.save, A.toarray()),
}
AS_PEOPLE_SAVE = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "no final newline": str.rstrip,
    "tabs": lambda text: text.replace(" ", "\t"),
    "D exponents": lambda text: text.replace("E+", "D+").replace("E-", "D-"),
    "exponents without a letter": lambda text: text.replace("E+0", "+00").replace("E-0", "-00"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "collection": lambda text: archive({"m/m_b.mtx": "other", "m/._m.mtx": "", "m/m.mtx": text, "m/README.txt": ""}),
}


@pytest.mark.parametrize("change", AS_PEOPLE_SAVE)
@pytest.mark.parametrize("text", [MARKET, BOEING, TRIPLETS, OCTAVE], ids=["market", "boeing", "triplets", "octave"])
def test_files_as_people_save_them(read, text, change):
    np.testing.assert_array_equal(read(AS_PEOPLE_SAVE[change](text)), EXPECTED)


@pytest.mark.parametrize(
    ("formats", "indent", "gap"), [("(1X,4I1) (1X,5I2) (1X,3E10.4)", " ", ""), ("(4I1) (5I2) (3(1X,1PE10.4))", "", " ")]
)
def test_fortran_formats_with_groups_and_gaps(read, formats, indent, gap):
    values = [["   4.0+02", "-1.500E+00", "5.0000E+00"], ["2.5000E-02", "6.0000E+00"]]
    lines = ["1356", " 1 2 2 3 3", *("".join(f"{gap}{value:>10}" for value in line) for line in values)]
    text = "\n".join([*BOEING.split("\n")[:3], formats, *(indent + line for line in lines)])
    np.testing.assert_array_equal(read(text), EXPECTED)
    np.testing.assert_array_equal(read(BOEING.replace("(1P,3E10.4)", "(3(1PE10.4))")), EXPECTED)


@pytest.mark.parametrize("half", [sp.tril, sp.triu, sp.coo_array])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{i} {j} {v:.13e}"),
        ("", "{i:.7e} {j:.7e} {v:.7e}"),
        ("3 3 {count}\n", "{i} {j} {v}"),
        ("3 {count}\n", "{i} {j} {v}"),
        ("i\tj\tv\n", "{i}\t{j}\t{v}"),
        ("value,row,col\n", "{v},{i},{j}"),
        (",row,col,data\n", "{k},{i},{j},{v}"),
        ("Zeile;Spalte;Wert\n", "{i};{j};{comma}"),
        ("", "({i},{j}) {v}"),
        ("** Assembled\n*MATRIX\n", "{node_i},{dof_i}, {node_j},{dof_j}, {v:.15e}"),
    ],
)
def test_entries_as_programs_export_them(read, half, base, header, line):
    A, lines = half(EXPECTED), []
    for k, (i, j, v) in enumerate(zip(A.row, A.col, A.data, strict=True)):
        nodes = {"node_i": 7 + 5 * (i // 2), "dof_i": 1 + i % 2, "node_j": 7 + 5 * (j // 2), "dof_j": 1 + j % 2}
        lines.append(line.format(k=k, i=i + base, j=j + base, v=v, comma=str(v).replace(".", ","), **nodes))
    np.testing.assert_array_equal(read(header.format(count=A.nnz) + "\n".join(lines)), EXPECTED)


@pytest.mark.parametrize("dense", [EXPECTED, np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]]), np.eye(5) + 1])
def test_a_dense_table(read, dense):
    np.testing.assert_array_equal(read(written(np.savetxt, dense, "%g", ",")), dense)


@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"S": {"K": sp.csc_array(EXPECTED)}, "dt": 0.1}, None),
        ({"S": {"T": {"K": EXPECTED, "title": "x"}}, "nodes": np.ones((3, 2))}, None),
        ({"K": sp.csc_array(EXPECTED), "f": sp.csc_array(np.ones((3, 1)))}, None),
        ({"S": {"K": EXPECTED, "M": np.eye(3)}, "A": np.eye(3)}, "S.K"),
        ({"C": np.array([sp.eye(2), sp.csc_array(EXPECTED)], object)}, "C{2}"),
    ],
)
def test_the_matrix_among_matlabs_variables(read, variables, name):
    np.testing.assert_array_equal(read(written(scipy.io.savemat, variables, do_compression=True), name), EXPECTED)


def test_names(read):
    np.testing.assert_array_equal(read(OCTAVE, "dt"), [[0.1]])
    np.testing.assert_array_equal(read(written(np.savez, K=EXPECTED, M=np.eye(3)), "K"), EXPECTED)
    np.testing.assert_array_equal(read(archive({"a.mtx": "", "b.mtx": MARKET}), "b.mtx"), EXPECTED)
    for content, message in [(OCTAVE, r"no matrix named 'K'.*'S\.K'"), (MARKET, "only MATLAB")]:
        with pytest.raises(cholsolve.InputError, match=message):
            read(content, "K")


@pytest.mark.parametrize("values", [[1, 0, 1, 0, 1, 0], [2, 1e30, 2, 1e30], [4, -1, -1, 4, 1e-35]])
@pytest.mark.parametrize("following", [b"", *(np.array([kind, 0], ">i4").tobytes() for kind in (1211219, 1211221))])
def test_petsc_files_in_single_precision_and_with_other_objects(read, values, following):
    A = sp.csr_array((values, range(len(values)), range(len(values) + 1)), dtype=np.float32)
    for scalar in (">f4", ">f8"):
        np.testing.assert_array_equal(read(petsc(A, scalar=scalar) + following), A.toarray())


def quadruple(number):
    fraction, exponent = np.frexp(abs(number))
    bits = int(number < 0) << 127 | int(exponent + 16382) << 112 | int(fraction * 2**53) - 2**52 << 60
    return bits.to_bytes(16, "big")


@pytest.mark.parametrize("scale", [1, 0.1, 7e10, 1e11 / 3, 1024])
def test_petsc_files_in_quadruple_precision_are_right_or_refused(read, scale):
    A = scale * poisson(3, 3)
    content = petsc(A)[: -8 * A.nnz] + b"".join(map(quadruple, A.data))
    np.testing.assert_array_equal(read(content, scalar="float128"), A.toarray())
    np.testing.assert_array_equal(read(petsc(A, scalar=">c16")), A.toarray())
    if scale in (0.1, 1e11 / 3):
        np.testing.assert_array_equal(read(content), A.toarray())
    else:
        with pytest.raises(cholsolve.InputError, match="scalar="):
            read(content)


def test_other_types_of_numbers(read):
    np.testing.assert_array_equal(read(written(np.save, EXPECTED.astype(np.clongdouble) * 1j)), EXPECTED * 1j)
    np.testing.assert_array_equal(read(written(scipy.io.mmwrite, sp.eye(3, dtype=np.uint32))), np.eye(3))
    for A in (EXPECTED, sp.csc_array(EXPECTED)):
        np.testing.assert_array_equal(read(written(scipy.io.savemat, {"K": A, "dt": 1.0}, format="4")), EXPECTED)


def test_a_file_that_unpacks_without_end_is_refused(read):
    with pytest.raises(cholsolve.InputError, match="over 200 times"):
        read(gzip.compress(MARKET.encode()) + gzip.compress(b"1 1 1\n" * 10**7) * 400)


def test_fortran_scale_factors_and_implied_points(read):
    text = BOEING.replace("4.0000E+02", "    4000.0").replace("6.0000E+00", "  60000E+0")
    np.testing.assert_array_equal(read(text), EXPECTED)


@given(matrices, st.sampled_from(sorted(WRITERS)))
def test_what_is_written_is_read(read, A, form):
    np.testing.assert_array_equal(read(WRITERS[form](A)), A.toarray())


@pytest.mark.parametrize("form", [name for name in WRITERS if "market" not in name])
def test_a_file_cut_anywhere_is_refused_or_still_right(read, form):
    content = WRITERS[form](A := random_spd(4, 0.6))
    for length in range(len(content)):
        with contextlib.suppress(cholsolve.InputError):
            np.testing.assert_array_equal(read(content[:length]), A.toarray())


@given(matrices, st.sampled_from(["market", "market array", "boeing", "petsc"]), st.randoms(use_true_random=False))
def test_damage_gives_a_matrix_or_our_error(read, A, form, random):
    good = WRITERS[form](A)
    for _ in range(10):
        at = random.randrange(len(good))
        with contextlib.suppress(cholsolve.InputError):
            assert (
                read(good[:at] + bytes([random.choice(b"\n -.9e%\0\xff")]) + good[at + random.randrange(3) :]).ndim == 2
            )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1 1\n", "format is unknown"),
        ("1 1 4\n2 2 5\n3 3\n", "line 3 has 2 numbers"),
        ("1,1,4\n2,,5\n", "line 2 has an empty cell"),
        ("i,j,v\n#N/A,1,4\n2,2,5\n", "line 2 has .*not a number"),
        ("1 1 4x\n2 2 5\n", "line 1 has '4x'"),
        ("9 9 20\n1 1 4\n2 1 -1\n", "sizes"),
        (MARKET[:-6], "promises 5 entries, but the file has 4.*truncated"),
        (MARKET[:-3], "line 8 has 2 numbers.*truncated"),
        (MARKET + "3 1 1\n", "the file has 6"),
        (MARKET.replace("-1.5", "-1,5"), "line 5 has '-1,5'.*decimal point"),
        (MARKET.replace("-1.5", "-1.5x"), "not a number"),
        (MARKET.replace("2 1 ", "2 0 "), "entry 2 has the column index 0"),
        (MARKET.replace("3 3 6", "1 2 -1.5"), r"both \(2, 1\) and \(1, 2\)"),
        (MARKET.replace("real", "pattern"), "only a pattern"),
        (MARKET.replace("real", "complex"), "4 numbers on a line"),
        (MARKET.replace("3 3 5", "999999999999 999999999999 5"), "absurd"),
        (MARKET.replace("3 3 5", "3 3 999999999999"), "promises 999999999999"),
        (BOEING.replace("RSA", "RSE"), "elemental"),
        (BOEING.replace("RSA", "PSA"), "only a pattern"),
        (BOEING.replace(f"{5:14}", f"{10**12:14}"), "promises"),
        (BOEING[:-21], "truncated"),
        (gzip.compress(MARKET.encode())[:-9], "truncated"),
        (archive({"a.mtx": MARKET, "b.mtx": MARKET}), "which of the archive's files"),
        (petsc(poisson(4))[:-3], "truncated"),
        (np.array([1211216, 2**31 - 1, 2**31 - 1, 3], ">i4").tobytes(), "absurd"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (written(scipy.io.savemat, {"K": np.eye(2), "M": np.eye(2)}), "'K', 'M'"),
        (written(np.savez, a=np.eye(2)), "SciPy sparse"),
        (written(np.savez, format="csr", shape=(1, 1), data=[1.0], indices=[7], indptr=[0, 1]), "corrupt"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_bad_file_names_the_cause(read, content, message):
    with pytest.raises(cholsolve.InputError, match=f"no-suffix: .*{message}"):
        read(content)


def test_public_matrix_market_files_agree_with_scipy():
    files = [path for path in public_data("formats").glob("*.mtx*") if "pattern" not in path.name]
    assert len(files) == 11
    for path in files:
        np.testing.assert_array_equal(
            cholsolve.read_matrix(path).toarray(), sp.csr_array(scipy.io.mmread(path)).toarray()
        )


@pytest.mark.parametrize(
    ("name", "shape", "nnz", "corner"),
    [
        ("arc130.rua", (130, 130), 1282, 1.000000408955316),
        ("bcsstk01.rb", (48, 48), 400, 2832268.51852),
        ("bcsstk01.rsa", (48, 48), 400, 2832268.51852),
        ("lp_afiro.rra", (27, 51), 102, 0),
        ("bcsstk03.mat", (112, 112), 640, 296965303.256),
        ("nos4.mat", (100, 100), 594, 0.17155418),
        ("tiny_system", (4, 4), 10, 2),
    ],
)
def test_other_public_files(name, shape, nnz, corner):
    A = cholsolve.read_matrix(public_data("formats", name))
    assert (A.shape, A.nnz, A[0, 0]) == (shape, nnz, pytest.approx(corner, rel=1e-14))


@pytest.mark.parametrize(
    "name", ["spd-real-int32-float32", "spd-real-int32-float64", "spd-real-int64-float64", "hpd-complex-int32-float64"]
)
def test_public_petsc_files_hold_a_grid_laplacian(name):
    A = cholsolve.read_matrix(public_data("formats", name))
    assert abs(A.real - poisson(3, 4)).max() == abs(A - A.conj().T).max() == 0
    assert A.imag.count_nonzero() == 2 * ("complex" in name)


@pytest.mark.parametrize(
    ("name", "message"),
    [("can_24.psa", "pattern"), ("lap_25.pse", "elemental"), ("matrix_coordinate_pattern_symmetric.mtx", "pattern")],
)
def test_public_files_without_values(name, message):
    with pytest.raises(cholsolve.InputError, match=f": the file holds.*{message}"):
        cholsolve.read_matrix(public_data("formats", name))
