"""One step in PETSc, new values and then KSPSolve, for the plugin and for PETSc's own direct solvers.

Run it with OMP_NUM_THREADS=1 OMP_THREAD_LIMIT=1 OPENBLAS_NUM_THREADS=1.
"""

import itertools
import sys
from statistics import geometric_mean

import numpy as np
import problems
from petsc4py import PETSc
from timing import side_by_side

import cholsolve
import petsc_plugin

DOORS = ("plugin", "solver type")
CHOLESKY = "-pc_type cholesky -pc_factor_zeropivot 0 -pc_factor_mat_solver_type"
SOLVERS = {
    "plugin": "-pc_type python -pc_python_type petsc_plugin.CholeskyPC",
    "solver type": "-pc_type cholesky -pc_factor_mat_solver_type cholsolve",
    "mumps": f"{CHOLESKY} mumps",
    "mumps with Scotch": f"{CHOLESKY} mumps -mat_mumps_icntl_7 3",
    "cholmod": f"{CHOLESKY} cholmod",
    "petsc": f"{CHOLESKY} petsc -pc_factor_mat_ordering_type natural",
}


def petsc_step(A, name):
    """Debian's PETSc has no METIS, so its own Cholesky gets the matrix in METIS's order."""
    if name == "petsc":
        perm = cholsolve.analyze(A, ordering="metis", merge=0, reorder=None).perm
        A = A[perm][:, perm].sorted_indices()
    mat = PETSc.Mat().createAIJ(
        A.shape, csr=(A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data.copy())
    )
    mat.setOption(PETSc.Mat.Option.SPD, True)
    mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    options, (x, b), ksp, scales = PETSc.Options(), mat.createVecs(), PETSc.KSP().create(), itertools.cycle((2, 0.5))
    options.insertString(f"-ksp_type preonly {SOLVERS[name]}")
    ksp.setOperators(mat)
    ksp.setFromOptions()
    b.array[:] = A @ np.ones(A.shape[0])
    ksp.solve(b, x)
    if not abs(x.array_r - 1).max() < 1e-5:
        raise SystemExit(f"{name} gave a wrong solution")
    for option in options.getAll():
        del options[option]

    def step():
        mat.scale(next(scales))
        ksp.solve(b, x)

    return step


def bare_step(A):
    values, b, scales = A.data.copy(), np.ones(A.shape[0]), itertools.cycle((2, 0.5))
    factor = cholsolve.cholesky(A)
    return lambda: factor.refactor(np.multiply(values, next(scales), out=values)).solve(b)


def main():
    gains = []
    petsc_plugin.register()
    for problem in problems.select(sys.argv[1:] or ["crystm03", "G2_circuit", "plate-p2", "solid-p1"]):
        A = problems.load(problem)
        steps = {name: petsc_step(A, name) for name in SOLVERS}
        best = side_by_side(steps, rounds=3)
        ours = side_by_side({name: steps[name] for name in DOORS} | {"bare": bare_step(A)}, rounds=15, seconds=3)
        gains.append(min(time for name, time in best.items() if name not in DOORS) / best["plugin"])
        print(f"{problem:12}" + "; ".join(f"{name} {1e3 * time:.0f} ms" for name, time in best.items()))
        print(
            f"{'':12}{gains[-1]:.2f}x the best of them; {ours['plugin'] / ours['bare'] - 1:+.1%} over the bare library"
        )
        print(
            f"{'':12}the solver type takes {ours['solver type'] / ours['plugin'] - 1:+.1%} over the plugin", flush=True
        )
    print(f"geometric mean: {geometric_mean(gains):.2f}x")


if __name__ == "__main__":
    main()
