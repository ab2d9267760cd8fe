import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from support import neumann

from cholsolve.cli.main import main

K, M = 1e6 * neumann(7, 6), sp.diags(1.0 + np.arange(42) % 3)
VALUES = scipy.linalg.eigvalsh(K.toarray(), M.toarray())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("K.mtx", K)
    scipy.io.mmwrite("M.mtx", M)
    scipy.io.savemat("both.mat", {"K": K, "M": M})


def test_the_table_and_the_vectors(capsys):
    assert main(["modes", "K.mtx", "M.mtx", "-o", "x.npy"]) == 0
    table, x = np.loadtxt(capsys.readouterr().out.split("Hz")[1].splitlines()), np.load("x.npy")
    expected = np.column_stack([np.arange(1, 11), VALUES[:10], np.sqrt(abs(VALUES[:10])) / (2 * np.pi)])
    np.testing.assert_allclose(table, expected, rtol=1e-9, atol=1e-4)
    np.testing.assert_allclose(K @ x, M @ x * VALUES[:10], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("K.mtx -k 3", np.linalg.eigvalsh(K.toarray())[:3]),
        ("both.mat --name K --mass-name M --between 2e5 1e6", VALUES[(VALUES > 2e5) & (VALUES < 1e6)]),
        ("K.mtx M.mtx --hertz 0 100", VALUES[(200 * np.pi) ** 2 > VALUES]),
        ("K.mtx M.mtx --hertz 1e5 inf", []),
        ("K.mtx M.mtx --between -inf 2e5", VALUES[VALUES < 2e5]),
        ("K.mtx M.mtx --between -1e3 -1e2", []),
    ],
)
def test_ways_to_ask(capsys, arguments, expected):
    assert main(["modes", *arguments.split(), "--json"]) == 0
    found = [mode["eigenvalue"] for mode in json.loads(capsys.readouterr().out)["modes"]]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_abaqus_leaves_massless_unknowns_out(capsys, tmp_path):
    (tmp_path / "STIF.mtx").write_text("1,1,1,1,1e36\n2,1,1,1,-2.\n2,1,2,1,4.\n3,1,2,1,-2.\n3,1,3,1,2.\n")
    (tmp_path / "MASS.mtx").write_text("1,1,1,1,9.\n3,1,3,1,0.25\n")
    assert main(["modes", "STIF.mtx", "MASS.mtx", "-k", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["modes"] == [pytest.approx({"eigenvalue": 4, "frequency": 1 / np.pi})]
    (tmp_path / "MASS.mtx").write_text("1,1,1,1,9.\n7,1,7,1,0.25\n")
    assert main(["modes", "STIF.mtx", "MASS.mtx"]) == 1
    assert "lacks node 7, degree of freedom 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("K.mtx both.mat", "--mass-name"),
        ("K.mtx M.mtx -o M.mtx", "would overwrite"),
        ("K.mtx --hertz 5 1", "0 <= A <= B"),
        ("K.mtx -k 43", "at most 42"),
    ],
)
def test_what_is_refused(capsys, arguments, cause):
    assert main(["modes", *arguments.split()]) == 1
    assert cause in capsys.readouterr().err
