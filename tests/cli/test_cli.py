import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import backward_error, hermitian_like, neumann, poisson, run, vectors

import cholsolve
from cholsolve.cli.main import main

A = poisson(7, 6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)


@pytest.fixture
def report(capsys):
    def run_as_json(*arguments, status=0):
        assert main([*arguments, "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run_as_json


def test_solve_prints_times_and_the_backward_error():
    printed = run(sys.executable, "-m", "cholsolve", "solve", "A.mtx", "-o", "x.txt").stdout
    assert all(label in printed for label in ("analyze time", "factor time", "solve time"))
    assert float(printed.split("backward error")[1]) < 1e-15
    np.testing.assert_allclose(np.loadtxt("x.txt"), np.ones(42))


@pytest.mark.parametrize("output", ["x.npy", "x.mtx", "x.txt"])
@pytest.mark.parametrize(("name", "write"), [("b.npy", np.save), ("b.mtx", scipy.io.mmwrite), ("b.txt", np.savetxt)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_right_hand_sides_in_and_solutions_out(report, name, write, output, dtype):
    scipy.io.mmwrite("A.mtx", matrix := hermitian_like(A, dtype), precision=17)
    write(name, b := vectors(42, 3))
    assert report("solve", "A.mtx", "--rhs", name, "-o", output)["backward_error"] < 1e-15
    x = np.loadtxt(output, dtype) if output == "x.txt" else cholsolve.read_matrix(output).toarray()
    assert backward_error(matrix, x, b) < 1e-15


@pytest.mark.parametrize("form", ["auto", "lu"])
def test_unsymmetric_matrices_need_a_form(report, form):
    scipy.io.mmwrite("A.mtx", A + sp.triu(A, 1) / 2)
    assert "--form auto" in str(report("solve", "A.mtx", status=1))
    report("solve", "A.mtx", "--form", form, "-o", "x.npy")
    np.testing.assert_allclose(np.load("x.npy"), 1)


SHEETS = {
    "commas": "1.5,-2\n0.25,1e3\n",
    "a header": "Load cases\n\nwind,snow\n1.5,-2\n0.25,1000\n",
    "semicolons": "\ufeffsep=;\r\nWind;Schnee;\r\n1,5;-2;\r\n0,25;1.000,0;\r\n;;\r\n",
    "tabs": "wind load\tsnow load\n1,5\t-2\n0,25\t1,00E+03\n",
    "quotes": '"wind","snow"\n"1.5","-2"\n"0.25","1,000.0"\n',
    "spaced thousands": "1,5;-2\n0,25;1\xa0000\n",
    "pandas": ",0,1\n0,1.5,-2.0\n1,0.25,1000.0\n",
    "an empty column": ";1,5;-2\n;0,25;1000\n",
}


@pytest.mark.parametrize("sheet", SHEETS)
def test_right_hand_sides_from_a_spreadsheet(report, sheet, tmp_path):
    scipy.io.mmwrite("I.mtx", sp.eye(2))
    (tmp_path / "b.csv").write_bytes(SHEETS[sheet].encode())
    report("solve", "I.mtx", "--rhs", "b.csv", "-o", "x.npy")
    assert np.load("x.npy").tolist() == [[1.5, -2], [0.25, 1000]]


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [("1,5\n2,25\n", [1.5, 2.25], [[1, 5], [2, 25]]), ('"1,500"\n"2,250"\n', [1.5, 2.25], [1500, 2250])],
)
def test_an_ambiguous_comma_names_the_option_that_settles_it(report, text, comma, point, tmp_path):
    scipy.io.mmwrite("I.mtx", sp.eye(2))
    (tmp_path / "b.csv").write_text(text)
    command = ["solve", "I.mtx", "--rhs", "b.csv", "-o", "x.npy"]
    assert "line 1 has '1,5" in (message := report(*command, status=1)["error"]) and "--rhs-decimal comma" in message
    for mark, expected in (("comma", comma), ("point", point)):
        for flag in ("--rhs-decimal", "--decimal"):
            report(*command, flag, mark)
            assert np.load("x.npy").tolist() == expected


def test_a_matrix_and_its_loads_by_name(report):
    scipy.io.savemat("model.mat", {"K": A, "M": 2 * A, "f": A @ np.ones(42), "g": A @ np.full(42, 6)})
    command = ["solve", "model.mat", "--rhs", "model.mat", "-o", "x.npy"]
    assert "['K', 'M']: choose one with --name" in report(*command, status=1)["error"]
    assert "['f', 'g']: choose one with --rhs-name" in report(*command, "--name", "M", status=1)["error"]
    report(*command, "--name", "M", "--rhs-name", "g")
    np.testing.assert_allclose(np.load("x.npy"), 3)


def test_a_penalty_hides_no_backward_error(report):
    scipy.io.mmwrite("P.mtx", A + sp.diags(1e30 * (np.arange(42) < 7)))
    assert 1e-9 < report("solve", "P.mtx", "--dtype", "float32")["backward_error"] < 1e-6


def test_one_triangle_and_single_precision(report):
    scipy.io.mmwrite("U.mtx", sp.triu(A))
    assert (
        report("solve", "U.mtx", "--triangle", "upper", "--dtype", "float32", "--refine", "5")["backward_error"] < 1e-15
    )


def test_indefinite_and_complex_symmetric_matrices(report):
    scipy.io.mmwrite("N.mtx", -A)
    assert "needs --indefinite" in report("solve", "N.mtx", status=1)["error"]
    assert report("solve", "N.mtx", "--indefinite")["inertia"] == {"positive": 0, "negative": 42, "zero": 0}
    scipy.io.mmwrite("C.mtx", (1 + 1j) * A)
    assert "with --complex-symmetric" in report("solve", "C.mtx", status=1)["error"]
    assert report("solve", "C.mtx", "--complex-symmetric")["backward_error"] < 1e-14


def test_analyze_reports_and_draws(report, tmp_path):
    analysis, found = cholsolve.analyze(A), report("analyze", "A.mtx", "--plot")
    assert (found["nnz_L"], found["flops"], found["factor_bytes"]) == (
        analysis.nnz,
        analysis.flops,
        analysis.factor_bytes,
    )
    assert (tmp_path / "factor.png").read_bytes().startswith(b"\x89PNG")


def test_info(report):
    found = report("info")
    assert {key: found[key] for key in cholsolve.info()} == cholsolve.info()
    assert "petsc" in found


def test_a_warning_is_reported(report):
    scipy.io.mmwrite("N.mtx", sp.csr_array([[1, 1], [1, 1 + 4e-16]]), precision=17)
    assert "singular" in report("solve", "N.mtx")["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve absent.mtx", "absent.mtx: No such file"),
        ("analyze .", "Is a directory"),
        ("solve b.txt", "format is unknown"),
        ("solve negative.mtx", "not positive definite"),
        ("solve A.mtx --rhs b.txt", "(42,) or (42, k)"),
        ("solve A.mtx -o A.mtx", "overwrite"),
        ("solve A.mtx -o absent/x.txt", "absent/x.txt: No such file"),
        ("solve A.mtx --threads 0", "threads"),
        ("analyze A.mtx --plot x.unknown", "cannot write"),
    ],
)
def test_bad_input_gives_a_message_and_exit_code_1(arguments, message, capsys, report):
    np.savetxt("b.txt", np.ones(5))
    scipy.io.mmwrite("negative.mtx", -neumann(4))
    assert main(arguments.split()) == 1
    assert message in capsys.readouterr().err
    assert message in report(*arguments.split(), status=1)["error"]


def on_a_terminal(code, env=None):
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", code], stderr=theirs, env=os.environ | (env or {}), check=True)
    os.write(theirs, b"end")
    return os.read(ours, 1 << 16).decode()


def test_a_terminal_gets_a_progress_bar():
    code = "from cholsolve.cli import main, progress; progress.QUIET_SECONDS = 0; main.main(['solve', 'A.mtx'])"
    assert "factoring [###" in on_a_terminal(code)


def test_a_terminal_is_told_of_compilation_only_when_it_happens(tmp_path):
    code = "import numpy; from cholsolve.inputs.vectors import is_finite; is_finite(numpy.ones(2))"
    assert "compiling" in on_a_terminal(code, {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert "compiling" not in on_a_terminal(code, {"NUMBA_CACHE_DIR": str(tmp_path)})
