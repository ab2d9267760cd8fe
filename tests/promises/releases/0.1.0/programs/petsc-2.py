# DOLFINx
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

make_space = getattr(fem, "functionspace", fem.FunctionSpace)
V = make_space(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, v * ufl.dx
options = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_plugin.CholeskyPC"}
problem = LinearProblem(a, L, petsc_options=options)
assert abs(problem.solve().x.array - 1).max() < 1e-10
