"""Systems as engineers make them: with units, two materials, penalties and missing supports."""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.linalg import cho_solve
from skfem.helpers import ddot, div, sym_grad
from support import poisson, random_spd


def springs(first, second, stiffness):
    n = max(np.max(first), np.max(second)) + 1
    W = sp.coo_array((stiffness, (first, second)), shape=(n, n))
    return sp.csr_array(sp.diags((W + W.T) @ np.ones(n)) - W - W.T)


def chain(stiffness):
    return springs(np.arange(len(stiffness)), np.arange(len(stiffness)) + 1, stiffness)


def tied_to_hubs(n, hubs):
    """Each of n unknowns is tied to three of a few others."""
    return springs(np.arange(3 * n) // 3, n + np.random.default_rng(0).integers(0, hubs, 3 * n), np.ones(3 * n))


def grid_with_groups(side, groups):
    """A grid whose nodes are dealt at random into groups, each tied to one more unknown."""
    n, edges = side * side, sp.triu(poisson(side, side), 1)
    first, second = np.append(edges.row, np.arange(n)), n + np.random.default_rng(0).integers(0, groups, n)
    return springs(first, np.append(edges.col, second), np.ones(len(first)))


def elastic_body(cells, dimension=2, contrast=1.0, modulus=1.0):
    """A free unit square or cube with a stiff core, as assembled, and the unknowns on its left side."""
    kind, element = (skfem.MeshQuad, skfem.ElementQuad1) if dimension == 2 else (skfem.MeshHex, skfem.ElementHex1)
    basis = skfem.Basis(kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dimension), skfem.ElementVector(element()))

    @skfem.BilinearForm
    def form(u, v, w):
        stiffness = modulus * np.where((abs(w.x - 0.5) < 0.26).all(axis=0), contrast, 1.0)
        return stiffness * 0.7 * ddot(sym_grad(u), sym_grad(v)) + (stiffness * 0.6 * div(u)) * div(v)

    return sp.csr_array(form.assemble(basis)), basis.get_dofs(lambda x: x[0] == 0).all()


def saddle_point(K, constraints, seed=0):
    """K with that many Lagrange multipliers, each on three unknowns, and no diagonal stored for them."""
    rng, n = np.random.default_rng(seed), K.shape[0]
    own = rng.permutation(n)[:constraints]  # a column to itself keeps the constraints independent
    others = rng.choice(np.setdiff1d(np.arange(n), own), (constraints, 2))
    rows, columns = np.arange(3 * constraints) // 3, np.column_stack([own, others]).ravel()
    B = sp.coo_array((rng.uniform(0.5, 2, len(rows)), (rows, columns)), shape=(constraints, n))
    return sp.csr_array(sp.bmat([[K, B.T], [B, None]]))


def in_units(A, units):
    """Each unknown in a unit of its own. Rounding differs between the triangles."""
    return sp.csr_array(sp.diags(units) @ A @ sp.diags(units))


def with_diagonal(A, rows, value):
    return sp.csr_array(A + sp.coo_array((np.broadcast_to(value, len(rows)), (rows, rows)), shape=A.shape))


def with_dirichlet_rows(A, rows, diagonal=1.0):
    return with_diagonal(sp.diags(1.0 - np.isin(np.arange(A.shape[0]), rows)) @ A, rows, diagonal)


def scaled_dense_solve(A, b):
    """The solution, and the condition number of A scaled to a unit diagonal."""
    scale = abs(A.diagonal().astype(float)) ** -0.5
    dense = scale[:, None] * A.toarray().astype(float) * scale
    # Cholesky's errors do not depend on scaling. Those of LU with row exchanges would.
    lower = np.linalg.cholesky(dense)
    return scale * cho_solve((lower, True), scale * b), np.linalg.cond(dense)


SHAPES = {
    "simplicial": lambda: poisson(300),
    "grid": lambda: poisson(23, 19),
    "cube": lambda: poisson(11, 10, 12),
    "forest": lambda: sp.csr_array(sp.block_diag([poisson(9, 9), sp.eye(3), random_spd(40, 0.3)])),
    "wide": lambda: random_spd(700, 0.3),
}


def windy(A, strength=2.0):
    """With a skew part on the same pattern, as convection adds."""
    upper = sp.triu(A, 1, format="csr")
    upper.data = upper.data * strength * np.sin(np.arange(upper.nnz) / 7)
    return sp.csr_array(A + upper - upper.T)
