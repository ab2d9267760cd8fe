import copy
import os
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, assert_solves, hermitian_like, needs_mkl, poisson, vectors

import cholsolve
from cholsolve.io.archive import read_archive, write_archive

A = poisson(9, 10, 8)


@pytest.fixture(params=["file", "pickle", "deepcopy"])
def round_trip(request, tmp_path):
    def through_file(item):
        cholsolve.save(tmp_path / "saved", item)
        return cholsolve.load(str(tmp_path / "saved"))

    return {"file": through_file, "pickle": lambda item: pickle.loads(pickle.dumps(item)), "deepcopy": copy.deepcopy}[
        request.param
    ]


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {}),
        (poisson(50), {"shift": 2.0, "threads": np.int64(2)}),
        (A.tocoo(), {"last": [5, 1], "dtype": np.float32}),
        (sp.tril(hermitian_like(A, complex), format="csc"), {"triangle": "lower", "method": "ll"}),
        (sp.csr_array((0, 0)), {}),
    ],
)
def test_a_factor_comes_back_whole(round_trip, matrix, options):
    factor, b = cholsolve.cholesky(matrix, **options), vectors(matrix.shape[0])
    loaded = round_trip(factor)
    assert (repr(loaded), repr(loaded.analysis)) == (repr(factor), repr(factor.analysis))
    np.testing.assert_array_equal(loaded.solve(b, refine=9), factor.solve(b, refine=9))
    np.testing.assert_array_equal(loaded.refactor(2 * matrix.data).L.data, factor.refactor(2 * matrix.data).L.data)


def test_an_analysis_comes_back_whole(round_trip):
    analysis = cholsolve.analyze(A)
    loaded = round_trip(analysis)
    assert all(map(np.array_equal, loaded.supernodes, analysis.supernodes))
    assert_solves(loaded.factor(A.data), A)


def test_the_version_1_file_still_loads():
    """Written from poisson(5, 4, 3) with last=[7, 2] and shift=0.5. It is never to be regenerated."""
    factor, grid = cholsolve.load(ROOT / "tests/promises/releases/0.1.0/saved/grid.cholsolve"), poisson(5, 4, 3)
    shifted = grid.toarray() + 0.5 * np.eye(60)
    assert_solves(factor, shifted)
    np.testing.assert_allclose(factor.solve(shifted[:, 0], refine=2), np.eye(60)[0], atol=1e-15)
    np.testing.assert_allclose(np.linalg.inv(factor.schur()), np.linalg.inv(shifted)[np.ix_([7, 2], [7, 2])])
    assert_solves(factor.refactor(3 * grid.data), 3 * grid)


@needs_mkl
def test_a_file_does_not_depend_on_the_blas_or_the_panel_width(tmp_path, monkeypatch):
    cholsolve.save(tmp_path / "saved", cholsolve.cholesky(A, blas="mkl"))
    monkeypatch.setattr("cholsolve.factor.find_mkl", lambda: None)
    monkeypatch.setattr("cholsolve.structure.steps.TASK_PANEL_WIDTH", 24)
    loaded = cholsolve.load(tmp_path / "saved")
    assert loaded._form.engine.options.blas == "auto"
    assert_solves(loaded, A)


def test_any_damage_is_noticed(tmp_path):
    cholsolve.save(path := tmp_path / "saved", cholsolve.cholesky(poisson(3)))
    good = path.read_bytes()
    for at in range(len(good)):
        path.write_bytes(good[:at])
        with pytest.raises(cholsolve.InputError, match="truncated"):
            cholsolve.load(path)
        path.write_bytes(good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :])
        with pytest.raises(cholsolve.InputError, match="newer" if 12 <= at < 16 else "corrupt"):
            cholsolve.load(path)


@pytest.mark.parametrize(("section", "name"), [("analysis", "perm"), ("analysis", "inner"), ("factor", "columns")])
def test_an_intact_file_that_makes_no_sense_is_refused(tmp_path, section, name):
    cholsolve.save(path := tmp_path / "saved", cholsolve.cholesky(A))
    sections = read_archive(path)
    sections[section][name] = sections[section][name][1:]
    write_archive(path, sections)
    with pytest.raises(cholsolve.InputError, match="not hold a valid"):
        cholsolve.load(path)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    cholsolve.save(path := tmp_path / "saved", factor := cholsolve.cholesky(A))

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cholsolve.save(path, factor.refactor(2 * A))
    with pytest.raises(cholsolve.NotPositiveDefiniteError):
        factor.refactor(-A)
    with pytest.raises(cholsolve.NotPositiveDefiniteError):
        cholsolve.save(path, factor)
    assert list(tmp_path.iterdir()) == [path]
    assert_solves(cholsolve.load(path), A)
