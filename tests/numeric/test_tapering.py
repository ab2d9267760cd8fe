import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import poisson

import cholsolve
from cholsolve.engine import base
from cholsolve.records import SLACK
from cholsolve.structure import steps
from cholsolve.symbolic.rows import stored_sizes

A = sp.csr_array(poisson(11, 11, 11) + sp.diags(np.arange(11**3) % 7 / 3))


@pytest.fixture(params=[True, False], ids=["tiles alone", "tiles and BLAS"])
def tiles_alone(request, monkeypatch):
    for module in (base, steps):
        monkeypatch.setattr(module, "tiles_match_blas", lambda: request.param)
    return request.param


def test_only_the_panels_that_blas_may_get_store_their_upper_triangles(tiles_alone):
    analysis = cholsolve.analyze(A)
    store = analysis.factor(A)._form.engine.store
    panels = store.layout.panels
    assert panels["width"].max() >= 96
    assert np.array_equal(panels["taper"], tiles_alone | (panels["width"] < 64))
    assert (len(store.storage) - SLACK == stored_sizes(analysis.supernodes)[0]) == tiles_alone
    assert not analysis.factor(A, kernels="blas")._form.engine.store.layout.panels["taper"].any()


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("options", [{}, {"kernels": "blas"}, {"schedule": "serial"}, {"blas": "openblas"}])
def test_every_layout_gives_numpys_factor(tiles_alone, options, dtype):
    phases = sp.diags(np.exp(1j * np.arange(A.shape[0])) if dtype[0] == "c" else np.ones(A.shape[0]))
    matrix = sp.csr_array(phases @ A @ phases.conj())
    factor = cholsolve.cholesky(matrix, dtype=dtype, last=np.arange(70), shift=0.5, **options)
    dense, tolerance = matrix.toarray() + 0.5 * np.eye(A.shape[0]), 100 * np.finfo(dtype).eps
    L = np.linalg.cholesky(dense[factor.perm][:, factor.perm])
    for each in (factor, pickle.loads(pickle.dumps(factor))):
        assert abs(each.L.toarray() - L).max() < tolerance
    assert abs(factor.schur() - L[-70:, -70:] @ L[-70:, -70:].conj().T).max() < 10 * tolerance
    assert abs(factor.inverse_diagonal() - np.linalg.inv(dense).diagonal()).max() < tolerance
