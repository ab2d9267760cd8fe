"""Three packages that import scikit-sparse, unedited: python packages.py ours|theirs NAME RESULT.npy [SIZE]

It prints how long the job took.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp


def lapy_job(size):
    import lapy
    import skfem

    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, side, size) for side in (1, 1.3, 1.7)))
    solver = lapy.Solver(lapy.TetMesh(mesh.p.T, mesh.t.T), use_cholmod=True)
    return lambda: solver.eigs(k=8)[0][1:]


def pygam_job(size):
    import pygam

    assert pygam.utils.SKSPIMPORT
    X = np.random.default_rng(0).random((40 * size, 2))
    y = np.sin(6 * X[:, 0]) * X[:, 1]
    return lambda: pygam.LinearGAM(pygam.te(0, 1, n_splines=size)).fit(X, y).predict(X)


def pymoto_job(size):
    import pymoto.solvers

    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size))
    K, solver = sp.kronsum(sp.kronsum(line, line), line, format="csc"), pymoto.solvers.SolverSparseCholeskyScikit()

    def designs():
        for step in range(10):
            solver.update(K * (1 + step))
            yield solver.solve(np.ones(size**3))

    return lambda: np.array(list(designs()))


if __name__ == "__main__":
    whose, name, result, *size = sys.argv[1:]
    if whose == "ours":
        import cholsolve.compat

        cholsolve.compat.replace_sksparse()
    make = globals()[f"{name}_job"]
    make(10)()  # loads the libraries and the kernels
    job, start = make(int(size[0]) if size else 12), time.perf_counter()
    np.save(result, job())
    print(f"{name}, {whose}: {time.perf_counter() - start:.2f} s")
    assert ("cholsolve" in sys.modules["sksparse.cholmod"].__name__) == (whose == "ours")
