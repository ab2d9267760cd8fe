# FiPy
import fipy
from fipy.solvers.petsc import LinearCGSolver
from petsc4py import PETSc

PETSc.Options()["pc_python_type"] = "petsc_plugin.CholeskyPC"
grid = fipy.Grid2D(nx=30, ny=30)
phi = fipy.CellVariable(mesh=grid, value=grid.x)
equation, solver = fipy.TransientTerm() == fipy.DiffusionTerm(), LinearCGSolver(precon="python")
for dt in (1, 2, 4):
    equation.solve(phi, dt=dt, solver=solver)
    assert solver.convergence.iterations == 1
