"""The lowest 20 modes of a clamped steel block with 100,800 unknowns, from K and M to the answer.

Each solver has a process of its own, and one thread. All are asked for the same residual, which is then measured.
"""

import argparse
import os
import subprocess
import sys
from functools import cache

import numpy as np
import peers
import problems
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh
from timing import once

MODES, TOLERANCE = 20, 1e-9
SMALL = [16, 14, 14]  # cells, for a problem that takes the same code
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@cache
def block(*cells):
    """Trilinear cubes of 1 cm, with the consistent mass."""
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    cube = skfem.Basis(skfem.MeshHex.init_tensor(*[[0, 0.01]] * 3), skfem.ElementVector(skfem.ElementHex1()))
    forms = linear_elasticity(*lame_parameters(210e9, 0.3)), skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v))
    nodes = np.arange(np.prod(np.add(cells, 1)), dtype=np.int32).reshape(np.add(cells, 1))
    corners = [nodes[i:, j:, k:][tuple(map(slice, cells))].ravel() for i, j, k in (cube.mesh.p > 0).T.astype(int)]
    unknowns = (3 * np.column_stack(corners)[:, :, None] + np.arange(3, dtype=np.int32)).reshape(-1, 24)
    places, clamped = (np.repeat(unknowns, 24, 1).ravel(), np.tile(unknowns, 24).ravel()), 3 * nodes[0].size
    elements = (form.assemble(cube).toarray() for form in forms)
    K, M = (sp.csr_array((np.tile((e + e.T).ravel() / 2, len(unknowns)), places))[clamped:, clamped:] for e in elements)
    M.eliminate_zeros()
    return K, M


def load(cells):
    name = "block-" + "x".join(map(str, cells))
    return [sp.load_npz(problems.cached(f"{name}-{i}", lambda i=i: block(*cells)[i])) for i in range(2)]


def by_modes(K, M):
    import cholsolve

    return cholsolve.modes(K, M, MODES)


def by_eigsh(factor):
    def run(K, M):
        inverse = LinearOperator(K.shape, factor(K).solve, dtype=float)
        return eigsh(K, MODES, M, sigma=0, OPinv=inverse, tol=TOLERANCE, v0=np.sin(np.arange(K.shape[0]) ** 2.0))

    return run


def our_factor(K):
    import cholsolve

    return cholsolve.cholesky(K)


def peers_factor(kind):
    def factor(K):
        (peer := kind(K)).refactor(peer.upper)
        return peer

    return factor


def by_slepc(K, M):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    matrices = [PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data)) for A in (K, M)]
    for matrix in matrices:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    PETSc.Options().insertString(
        f"-eps_gen_hermitian -eps_nev {MODES} -eps_tol {TOLERANCE} -eps_target 0 -st_type sinvert -st_pc_type cholesky "
        "-st_pc_factor_mat_solver_type mumps"
    )
    eps, x, pairs = SLEPc.EPS().create(), matrices[0].createVecRight(), []
    eps.setOperators(*matrices)
    eps.setFromOptions()
    eps.solve()
    for i in range(MODES):
        pairs.append((eps.getEigenpair(i, x).real, x.array.copy()))
    return np.array([value for value, _ in pairs]), np.column_stack([vector for _, vector in pairs])


SOLVERS = {
    "modes": by_modes,
    "eigsh-cholsolve": by_eigsh(our_factor),
    "eigsh-pardiso": by_eigsh(peers_factor(peers.Pardiso)),
    "eigsh-cholmod": by_eigsh(peers_factor(peers.Cholmod)),
    "slepc-mumps": by_slepc,
}


def serve(name, cells):
    """A small problem comes first, so that loading libraries is not timed."""
    SOLVERS[name](*load(SMALL))
    K, M = load(cells)
    (values, x), seconds = once(lambda: SOLVERS[name](K, M))
    residuals = np.linalg.norm(K @ x - M @ x * values, axis=0) / np.linalg.norm(K @ x, axis=0)
    print(seconds, residuals.max(), *np.sort(values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--cells", nargs=3, default=["64", "24", "20"], help="along each edge")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--slepc-python", default=sys.executable, help="one that has slepc4py")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve, [*map(int, options.cells)])
    for cells in (SMALL, [*map(int, options.cells)]):
        load(cells)
    best, expected = {}, None
    for name in options.solvers * options.rounds:
        python = options.slepc_python if name.startswith("slepc") else sys.executable
        command = [python, __file__, "--serve", name, "--cells", *options.cells]
        seconds, residual, *values = map(float, subprocess.check_output(command, env=os.environ | ONE_THREAD).split())
        best[name], expected = min(best.get(name, np.inf), seconds), expected or values
        difference = abs(np.divide(values, expected) - 1).max()
        print(
            f"{name:16}{seconds:6.1f} s, residual {residual:.0e}, {difference:.0e} from the first's values", flush=True
        )
    ours = best.pop("modes", np.nan)
    return print("times as long as modes:", ", ".join(f"{name} {seconds / ours:.2f}" for name, seconds in best.items()))


if __name__ == "__main__":
    main()
