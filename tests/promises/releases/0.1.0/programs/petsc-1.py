# petsc4py
from petsc4py import PETSc

A = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [2, -1, -1, 2]))
x, b = A.createVecs()
b.set(1)
PETSc.Options().insertString("-ksp_type preonly -pc_type python -pc_python_type petsc_plugin.CholeskyPC")
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(b, x)
assert abs(x.array - 1).max() < 1e-14
assert ksp.getPC().getPythonContext().num_analyses == 1
