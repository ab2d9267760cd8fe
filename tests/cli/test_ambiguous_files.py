"""Files that can be read in two ways. Following the advice gives the right answer."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from cholsolve.cli.main import main

TWICE = "1 1 2.\n2 2 2.\n3 3 2.\n"
BY_NODE = "101,1,101,1,2.\n102,1,102,1,2.\n107,1,107,1,2.\n"
COMMAS, ONES = "1,5\n2,5\n3,5\n", "1\n1\n1\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Returns the report, with the solution."""
    monkeypatch.chdir(tmp_path)

    def run(first, second, *flags, name="solve"):
        for path, content in (("A", first), ("b", second)):
            if isinstance(content, dict):
                scipy.io.savemat(path, content, appendmat=False)
            else:
                Path(path).write_bytes(content.encode() if isinstance(content, str) else content)
        status = main([name, "A", *["--rhs"] * (name == "solve"), "b", "-o", "x.npy", "--json", *flags])
        report = json.loads(capsys.readouterr().out)
        return report if status else {**report, "x": np.load("x.npy")}

    return run


@pytest.mark.parametrize("matrix", [TWICE, TWICE.replace(".", ".000"), TWICE.replace(" ", ",")])
def test_the_loads_have_a_decimal_mark_of_their_own(command, matrix):
    assert "say which with --rhs-decimal comma or point" in command(matrix, COMMAS)["error"]
    np.testing.assert_allclose(command(matrix, COMMAS, "--rhs-decimal", "comma")["x"], [0.75, 1.25, 1.75])


def test_one_decimal_comma_makes_no_thousands_of_the_other_file(command):
    comma, padded = ("--decimal", "comma"), TWICE.replace(".", ".000")
    for matrix in (TWICE, TWICE.replace(" ", ",")):
        np.testing.assert_allclose(command(matrix, COMMAS, *comma)["x"], [0.75, 1.25, 1.75])
    assert re.match("A has no comma.*--rhs-decimal", command(padded, COMMAS, *comma)["error"])
    np.testing.assert_allclose(command(padded, COMMAS, *comma, "--rhs-decimal", "comma")["x"][0], 0.00075)
    matrix, loads = TWICE.replace(".", ",000"), "1.000\n" * 3
    assert "unless you give --rhs-decimal" in command(matrix, loads)["error"]
    assert "b has no comma" in command(matrix, loads, *comma)["error"]
    np.testing.assert_allclose(command(matrix, loads, *comma, "--rhs-decimal", "point")["x"], 0.5)
    np.testing.assert_allclose(command(TWICE, loads, *comma)["x"], 500)


def test_the_masses_have_a_decimal_mark_of_their_own(command):
    files = TWICE.replace(".", ".000"), TWICE.replace(".", ",500")
    assert "--mass-decimal comma or point" in command(*files, name="modes")["error"]
    assert command(*files, "--mass-decimal", "comma", name="modes")["modes"][0]["eigenvalue"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("matrix", "x"),
    [
        ("1,1,4,25\n2,2,4,25\n3,3,4,25\n", 1 / 4.25),
        ("1,1,4,25\n2,1,-1,5\n1,2,-1,5\n2,2,4,25\n3,3,2,75\n", 1 / 2.75),
        ("row,col,value\n1, 1, 2\n2, 2, 0,2e1\n3, 3, 2\n", 0.5),
    ],
)
def test_triplets_with_commas_for_both_jobs(command, matrix, x):
    assert "one number or two: say which with --decimal" in command(matrix, ONES)["error"]
    np.testing.assert_allclose(command(matrix, ONES, "--decimal", "comma")["x"], x)


def test_complex_triplets_of_whole_numbers(command):
    matrix = "1,1,4,25\n2,2,4,25\n3,3,4,25\n"
    for text, flags in ((matrix, ["--decimal", "point"]), ("row,col,re,im\n" + matrix, [])):
        np.testing.assert_allclose(command(text, ONES, "--form", "lu", *flags)["x"], 1 / (4 + 25j))


@pytest.mark.parametrize(
    ("matrix", "loads", "flags"),
    [
        (TWICE, "row,value\n3,7000\n1,1500.5\n2,250\n", []),
        (TWICE, "value;Equation\n7000;2\n1500,5;0\n250;1\n", []),
        (TWICE, "node,value\n101,1500.5\n102,250\n107,7000\n", []),
        (TWICE, "Node Label,RF\n1,1500.5\n2,250\n3,7000\n", []),
        (TWICE, "Node Label  RF\n11 1500.5\n12 250\n13 7000\n", []),
        (TWICE, ",,row,f,\n,,2,250,\n,,1,1500.5,\n,,3,7000,\n", []),
        (TWICE, "node,f,unused\n10,1500.5,\n20,250,\n30,7000,\n", []),
        (TWICE, ",NodeID,RF\n0,2,250\n1,1,1500.5\n2,3,7000\n", []),
        (TWICE, "row,node,dof,f\n1,5,1,1500.5\n2,5,2,250\n3,6,1,7000\n", []),
        (BY_NODE, "Node No.,f\n107,7000\n101,1500.5\n102,250\n", []),
        (TWICE, "row,value\n1,1500,5\n2,250,0\n3,7000,0\n", ["--rhs-decimal", "comma"]),
        (TWICE, "1\xa0500,5\n250,0\n7\u202f000,0\n", ["--rhs-decimal", "comma"]),
        (TWICE, "1\xa0500,5\n250\n7\xa0000\n".encode("cp1252"), []),
        (TWICE, "1 500,5\n250,0\n7 000,0\n", ["--rhs-decimal", "comma"]),
        (TWICE, "row\tf\n1\t1 500,5\n2\t250\n3\t7 000\n", []),
        (TWICE.replace(" ", "\xa0"), "1500.5\n250\n7000\n", []),
    ],
    ids=lambda _: "",
)
def test_labels_and_thousands_are_no_load_cases(command, matrix, loads, flags):
    report = command(matrix, loads, *flags)
    np.testing.assert_allclose(report["x"], [750.25, 125, 3500])
    assert report["warnings"] == []


@pytest.mark.parametrize(
    ("matrix", "loads", "message"),
    [
        (TWICE, "node,f\n103,1.5\n101,2.5\n102,3.5\n", "does not number the matrix's 3 rows"),
        (TWICE, "row,f\n1,1.5\n2,2.5\n5,3.5\n", "does not number"),
        (TWICE, "row,f\n1,1.5\n1,2.5\n2,3.5\n", "does not number"),
        (BY_NODE, "node,f\n101,1.5\n102,2.5\n103,3.5\n", "lacks node 103"),
        (TWICE, "101 1.5\n103 2.5\n102 3.5\n", "may number the rows or the nodes"),
        (TWICE, "row,f\n1,1,5\n2,2,5\n3,3,5\n", "one number or two.*--rhs-decimal"),
        (TWICE, "1\xa0500,5\n2\xa0250,5\n7\xa0000,0\n", "one number or two.*--rhs-decimal"),
        (TWICE, "1 500,5\n2 250,5\n7 100,0\n", "'1 500,5', which may be one number or several"),
        ("1 1 1 500.5\n2 2 2 250.5\n3 3 7 000.0\n", ONES, "'1 500.5', which may be one number or several"),
        (TWICE, "   1.0e+03 *\n\n 1.5\n 2.5\n 3.5\n", "MATLAB's or Octave's display.*-v7"),
        (TWICE, " Columns 1 through 2\n 1.5 2.5\n Column 3\n 3.5\n", "display"),
        (TWICE, "1+2i\n3-1i\n0+1i\n", "complex numbers.*-v7"),
        (TWICE, "1.0 + 2.0i\n3.0 - 1.0i\n0.0 + 1.0i\n", "complex numbers"),
        (TWICE, " (1e+00+2e+00j)\n" * 3, "complex numbers.*numpy.save"),
        (TWICE, "%Vec Object: 1 MPI process\nVec_0 = [\n1.5\n1.5\n1.5\n];\n", "PETSc.*-vec_view binary"),
        ("% Size = 1 1 \nzzz = zeros(1,3);\nzzz = [\n1 1  2.0\n];\n Mat_0 = spconvert(zzz);\n", ONES, "ascii_matlab"),
    ],
    ids=lambda _: "",
)
def test_what_is_refused(command, matrix, loads, message):
    assert re.search(message, command(matrix, loads)["error"])


@pytest.mark.parametrize("loads", ["Pos,f\n1,1.5\n2,2.5\n3,3.5\n", "10 1.5\n20 2.5\n35 3.5\n", "5 100\n9 200\n2 300\n"])
def test_doubtful_columns_are_load_cases_with_a_warning(command, loads):
    report = command(TWICE, loads)
    assert report["x"].shape == (3, 2) and "It is taken for" in report["warnings"][0]


@pytest.mark.parametrize("A", [np.eye(3) > 0, sp.csc_array(np.eye(3) > 0), np.ones((3, 2))])
def test_a_mask_named_a_is_not_the_matrix(command, A):
    report = command({"K": 2 * sp.eye(3, format="csc"), "A": A}, {"f": np.ones(3), "fixed": np.arange(3) > 0})
    np.testing.assert_allclose(report["x"], 0.5)
    assert report["warnings"] == []


def test_a_rival_of_a_is_named(command):
    both = {"K": 2 * sp.eye(3, format="csc"), "A": np.eye(3)}
    assert "['K']: choose one with --name" in command(both, ONES)["warnings"][0]
    assert "choose one with --mass-name" in command(TWICE, both, name="modes")["warnings"][0]
    np.testing.assert_allclose(command({"A": np.eye(3) > 0}, ONES)["x"], 1)
