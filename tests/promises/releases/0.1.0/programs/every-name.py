"""Uses every name and argument in the reference of release 0.1.0, and checks the results."""

import copy
import warnings

import numpy as np
import scipy.io
import scipy.sparse as sp

import cholsolve

line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(12, 12))
A = sp.kronsum(line, line, format="csr")
dense, n, b = A.toarray(), 144, np.arange(144.0)
x, inverse = np.linalg.solve(dense, b), np.linalg.inv(dense)

analysis = cholsolve.analyze(A, ordering=np.arange(n), reorder="tsp", merge=0.125, triangle="lower", last=[5, 3])
assert isinstance(analysis, cholsolve.Analysis)
assert (analysis.n, analysis.ordering, analysis.perm[-2:].tolist()) == (n, "given", [5, 3])
assert A.nnz / 2 < analysis.nnz < analysis.flops and analysis.factor_bytes > 8 * analysis.nnz
nodes, blocks = analysis.supernodes, analysis.blocks
first_column, parent, row_start, rows = nodes
assert (len(nodes.parent), nodes.parent[-1], nodes.first_column[-1]) == (analysis.num_supernodes, -1, n)
assert len(blocks.first_row) == len(blocks.size) == blocks.start[-1] == analysis.num_blocks
assert analysis.maximal_blocks.size.sum() == blocks.size.sum() == len(nodes.rows) - n == nodes.row_start[-1] - n
assert len(analysis.relative_indices(0, parent[0])) == row_start[1] - first_column[1]

fractions = []
options = dict(method="rlb", blas="openblas", threads=2, schedule="serial", kernels="blas", check=False)
factor = analysis.factor(A.data, dtype=np.float64, shift=1.0, progress=fractions.append, **options)
assert isinstance(factor, cholsolve.Factor) and factor.analysis is analysis and fractions[-1] == 1.0
assert (factor.dtype, factor.threads, factor.blas, factor.workspace_bytes) == (np.float64, 2, "openblas", 0)
assert factor.refactor(A, shift=0.0, incremental=True, progress=None) is factor
out = b.copy()
assert factor.solve(out, out=out, refine=1) is out and np.allclose(out, x)
assert np.allclose(factor.solve_upper(factor.solve_lower(b)), x) and np.allclose(factor.as_operator() @ b, x)
assert np.allclose(factor.solve(sp.eye(n).tocsc()), inverse)
assert np.allclose((factor.L @ factor.L.conj().T).toarray(), dense[analysis.perm][:, analysis.perm])
assert np.allclose([factor.logdet(), np.log(factor.pivots()).sum()], np.linalg.slogdet(dense)[1])
assert 1 / 3 < factor.condest() / np.linalg.cond(dense, 1) < 1.001
assert np.allclose(np.linalg.inv(factor.schur()), inverse[np.ix_([5, 3], [5, 3])])
assert np.allclose(factor.inverse_diagonal(), inverse.diagonal())
assert np.allclose(factor.selected_inverse()[0, 1], inverse[0, 1])

cholsolve.save(path="saved", item=factor)
for twin in (factor.copy(), copy.deepcopy(factor), cholsolve.load(path="saved")):
    assert np.allclose(twin.solve(b=b), x)
scipy.io.mmwrite("A.mtx", A)
assert np.allclose(cholsolve.solve(A=cholsolve.read_matrix(path="A.mtx"), b=b, refine=9, dtype="float32"), x)
assert cholsolve.info()["threads"] >= 1

for matrix, kinds in [
    (-A, (cholsolve.NotPositiveDefiniteError, np.linalg.LinAlgError)),
    (sp.tril(A), (cholsolve.NotSymmetricError, cholsolve.InputError, ValueError)),
    ([[0, 1], [1, 2]], (cholsolve.PatternError, cholsolve.NotPositiveDefiniteError)),
]:
    try:
        cholsolve.cholesky(matrix)
    except cholsolve.CholsolveError as error:
        assert all(isinstance(error, kind) for kind in kinds)
    else:
        raise AssertionError(kinds)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    cholsolve.cholesky([[1, 1], [1, 1 + 4e-16]])
assert caught[0].category is cholsolve.IllConditionedWarning and caught[0].message.column in (0, 1)
