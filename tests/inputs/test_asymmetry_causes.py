"""The refusal of an unsymmetric matrix names the true cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import hermitian_like, poisson, with_entry

import cholsolve

GRID = poisson(9, 8)
SCALES = np.random.default_rng(0).uniform(0.1, 10, 72)
SKEW = sp.triu(GRID, 1) - sp.tril(GRID, -1)


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        ([[2, 0, 1], [0, 2, 1], [-1, -1, 0]], "negate row 2,"),
        (sp.diags(np.repeat([1.0, -1], [60, 12])) @ GRID, "negate rows 60, 61, 62 and 9 more"),
        (sp.block_diag([GRID, [[2, 1], [-1, 0]]]), "negate row 73,"),
        (sp.diags(SCALES) @ GRID, "scaled rows"),
        (sp.diags(SCALES) @ hermitian_like(GRID, complex), "scaled rows"),
        (sp.diags(np.arange(1.0, 73) ** 2) @ GRID, "scaled rows"),
        ([[2, -2, 0], [-1, 2, -1], [0, -1, 2]], "row 0 has 2 times the scale of row 1"),
        (GRID + 0.3 * SKEW, "truly unsymmetric"),
        (GRID + sp.diags(SCALES) @ SKEW, "truly unsymmetric"),
        (poisson(40) + sp.eye(40) - sp.eye(40, k=-1), "truly unsymmetric"),
        (with_entry(GRID, 30, 31, 7), "Only 1 of its 127 pairs"),
    ],
)
def test_the_cause(A, cause):
    with pytest.raises(cholsolve.NotSymmetricError, match=cause) as caught:
        cholsolve.ldl(sp.csr_array(A))
    assert "boundary condition" not in str(caught.value)
