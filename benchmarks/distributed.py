"""The distributed factor: its speed beside MUMPS, its memory, and what a replay predicts for many ranks.

    python benchmarks/distributed.py steps|lu|memory|predict

Run it with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1. It starts its own ranks.
"""

import itertools
import re
import resource
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import problems
from replay import ranks_speed_ups
from timing import side_by_side

import cholsolve
from cholsolve.engine.mapping import Network

CUBE = "poisson3d-69"  # its factor takes about 1 GB
OURS = "-pc_factor_mat_solver_type cholsolve -mat_cholsolve_threads 1 -mat_cholsolve_distribute"
SOLVERS = {
    "distributed": f"{OURS} yes",
    "mumps": "-pc_factor_mat_solver_type mumps",
    "mumps with Scotch": "-pc_factor_mat_solver_type mumps -mat_mumps_icntl_7 3",
}
PREFIXES = itertools.count()
CAP = 700e6  # bytes of address space that a process may add


def load(name):
    return problems.canonical(problems.poisson(69, 69, 69)) if name == CUBE else problems.load(name)


def prepared(A, options, alone=False, form="cholesky"):
    """A function that takes one step, and returns whether its solution is right."""
    from petsc4py import PETSc

    import petsc_plugin

    petsc_plugin.register()
    comm, n = PETSc.COMM_SELF if alone else PETSc.COMM_WORLD, A.shape[0]
    mine = A[n * comm.rank // comm.size : n * (comm.rank + 1) // comm.size]
    mat = PETSc.Mat().createAIJ([(mine.shape[0], n)] * 2, csr=(mine.indptr, mine.indices, mine.data), comm=comm)
    if form == "cholesky":
        mat.setOption(PETSc.Mat.Option.SPD, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    (x, b), ksp, scales = mat.createVecs(), PETSc.KSP().create(comm), itertools.cycle((2, 0.5))
    ksp.setOptionsPrefix(prefix := f"s{next(PREFIXES)}_")
    PETSc.Options().insertString(re.sub(r"(?<!\S)-", f"-{prefix}", f"-ksp_type preonly -pc_type {form} {options}"))
    ksp.setOperators(mat)
    ksp.setFromOptions()
    b.array[:] = mine @ np.ones(n)

    def step():
        mat.scale(scale := next(scales))
        ksp.solve(b, x)
        return ksp.getConvergedReason() > 0 and abs(x.array_r * max(scale, 1) - 1).max() < 1e-5

    return step


def steps(form):
    from mpi4py.MPI import COMM_WORLD

    gains, definite = [], ("crystm03", "G2_circuit", "plate-p2", "solid-p1", CUBE)
    for name in problems.SUITE["unsymmetric"] if form == "lu" else definite:
        A = load(name)
        calls = {solver: prepared(A, options, form=form) for solver, options in SOLVERS.items()}
        if name == CUBE:  # MUMPS's default ordering takes minutes here
            del calls["mumps"]
        calls["one rank"] = prepared(A, f"{OURS} no", True, form) if COMM_WORLD.rank == 0 else lambda: True
        assert all(step() for step in calls.values())
        timed = {solver: lambda step=step: (step(), COMM_WORLD.Barrier()) for solver, step in calls.items()}
        best = side_by_side(timed, rounds=4 if name == CUBE else 10, seconds=0)
        gains.append(min(time for solver, time in best.items() if "mumps" in solver) / best["distributed"])
        if COMM_WORLD.rank == 0:
            predicted = ranks_speed_ups(cholsolve.analyze(A, form=form), [2], Network())[2]
            print(f"{name:14}" + "; ".join(f"{solver} {1e3 * time:.0f} ms" for solver, time in best.items()))
            print(f"{'':14}{gains[-1]:.2f}x MUMPS; {best['one rank'] / best['distributed']:.2f}x one rank", end="")
            print(f", where the replay predicts {predicted:.2f}x for the factorization", flush=True)
    if COMM_WORLD.rank == 0:
        print(f"geometric mean: {geometric_mean(gains):.2f}x MUMPS")


def status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def memory(distribute, cap):
    from mpi4py.MPI import COMM_WORLD

    prepared(problems.canonical(problems.poisson(22, 22, 22)), f"{OURS} {distribute}")()  # loads the kernels
    step = prepared(load(CUBE), f"{OURS} {distribute}")
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    if cap == "capped":
        resource.setrlimit(resource.RLIMIT_AS, [status("VmSize") + int(CAP)] * 2)
    is_right, peaks = all([step(), step()]), COMM_WORLD.gather(status("VmHWM") - before)
    if COMM_WORLD.rank == 0:
        sizes = ", ".join(f"{peak / 1e6:.0f}" for peak in peaks)
        outcome = "solved" if is_right else "failed"
        print(f"distribute {distribute}, {cap}: {outcome}; peaks {sizes} MB, {sum(peaks) / 1e6:.0f} MB in all")


def predict():
    analysis, network = cholsolve.analyze(problems.poisson(216, 216, 216)), Network()
    print(analysis, f"at {network.latency / 1e3:g} us and {network.bandwidth:g} GB/s")
    for ranks, gain in ranks_speed_ups(analysis, (16, 64, 256, 1024), network).items():
        print(f"predicted on {ranks} ranks: {gain:.0f}x")


def launch(ranks, *arguments):
    program = [sys.executable, "-m", "mpi4py", __file__, "on-ranks", *arguments]  # an error then ends every rank
    subprocess.run(["mpiexec", "-n", str(ranks), *program], check=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["on-ranks", job, *arguments]:
            {"steps": steps, "memory": memory}[job](*arguments)
        case ["steps"]:
            launch(2, "steps", "cholesky")
        case ["lu"]:
            launch(2, "steps", "lu")
        case ["memory"]:
            for ranks, *arguments in [(1, "no", "free"), (4, "yes", "free"), (4, "no", "capped"), (4, "yes", "capped")]:
                launch(ranks, "memory", *arguments)
        case ["predict"]:
            predict()
        case _:
            sys.exit(__doc__)
