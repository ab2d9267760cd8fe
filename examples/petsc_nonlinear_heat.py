"""u' = div((1 + u^2) grad u) + f with PETSc's TS and SNES, on any number of ranks.

Nothing here imports cholsolve: options alone choose it. Any other PETSc option may follow, such as -ts_view.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from petsc4py import PETSc
from ranks import WORLD, everywhere, own_range, set_options, to_petsc
from skfem.models import laplace, unit_load

END_TIME = 0.5
OPTIONS = "-ts_type cn -ksp_type preonly -pc_type python -pc_python_type petsc_plugin.CholeskyPC"


def manufactured(x, y, t):
    """The solution, and the source that produces it."""
    amplitude, sx, sy = 1 + np.sin(4 * t) / 2, np.sin(np.pi * x), np.sin(np.pi * y)
    u, slope_squared = amplitude * sx * sy, (np.pi * amplitude) ** 2 * (sx**2 + sy**2 - 2 * sx**2 * sy**2)
    return u, 2 * np.cos(4 * t) * sx * sy + 2 * np.pi**2 * u * (1 + u**2) - 2 * u * slope_squared


def temperature(w):
    """Invert w = u + u^3/3. In w, Kirchhoff's variable, the flux is linear and so the Jacobian is symmetric."""
    return 2 * np.sinh(np.arcsinh(1.5 * w) / 3)


class Problem:
    def __init__(self, cells, clock):
        self.mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        basis, self.free = skfem.Basis(self.mesh, skfem.ElementTriP1()), self.mesh.interior_nodes()
        mine = self.free[slice(*own_range(len(self.free)))]
        self.points, self.volumes, self.clock = self.mesh.p[:, mine], unit_load.assemble(basis)[mine], clock
        self.stiffness = to_petsc(sp.csr_array(laplace.assemble(basis))[self.free][:, self.free])

    def residual(self, ts, t, w, rate, f):
        with self.clock("residual"):
            self.stiffness.mult(w, f)
            heating = rate.array_r / (1 + temperature(w.array_r) ** 2)
            f.array[:] += self.volumes * (heating - manufactured(*self.points, t)[1])

    def jacobian(self, ts, t, w, rate, shift, J, P):
        with self.clock("Jacobian"):
            u, diagonal = temperature(w.array_r), w.duplicate()
            diagonal.array[:] = self.volumes * (shift / (1 + u**2) - 2 * u * rate.array_r / (1 + u**2) ** 3)
            self.stiffness.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            P.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()


def main():
    (options, for_petsc), clock = command_line(__doc__, 200, "cells along a side").parse_known_args(), Stopwatch()
    set_options(OPTIONS, for_petsc)
    PETSc.Log.begin()
    with clock("assemble"):
        problem = Problem(options.size, clock)
    w, start = problem.stiffness.createVecRight(), manufactured(*problem.points, 0)[0]
    w.array[:] = start + start**3 / 3

    ts = PETSc.TS().create()
    ts.setIFunction(problem.residual, w.duplicate())
    ts.setIJacobian(problem.jacobian, problem.stiffness.duplicate())
    ts.setTimeStep(END_TIME / max(options.size // 4, 10))
    ts.setMaxTime(END_TIME)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    if WORLD.rank == 0:
        ts.setMonitor(lambda ts, step, t, w: show_progress("stepping", round(t, 9), END_TIME))
    ts.setFromOptions()
    with clock("whole run"):
        ts.solve(w)

    u = np.zeros(problem.mesh.nvertices)
    u[problem.free] = temperature(everywhere(w))
    error = u - manufactured(*problem.mesh.p, ts.getTime())[0]
    if WORLD.rank > 0:
        return
    for phase in ("CholsolveAnalyze", "CholsolveFactor", "CholsolveSolve"):
        log = PETSc.Log.Event(phase).getPerfInfo()
        clock.laps[phase] = [log["time"] / max(log["count"], 1)] * log["count"]
    print(f"{len(problem.free):,} unknowns on {WORLD.size} rank(s), {ts.getStepNumber()} steps")
    clock.report()
    check("final time", ts.getTime(), 0.999 * END_TIME, 1.001 * END_TIME)
    check("largest error", abs(error).max(), 0, 3 / options.size**2)
    if options.plot:
        with picture(options.plot) as (left, right):
            draw_field(left, problem.mesh, u, f"temperature at t = {END_TIME}")
            draw_field(right, problem.mesh, error, "error")


if __name__ == "__main__":
    main()
