"""Two-level Schwarz for Poisson's equation: run it with `mpiexec -n 2`, 4 or 8, and the iterations barely change.

cholsolve factors each rank's overlapping subdomain, and the coarse grid. Any other PETSc option may follow.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from petsc4py import PETSc
from ranks import WORLD, everywhere, own_range, set_options, to_petsc
from skfem.models import laplace, unit_load

REFINEMENT = 8  # fine cells along a coarse one
OPTIONS = f"""
    -ksp_type cg -ksp_rtol 1e-10 -ksp_norm_type unpreconditioned -pc_type mg -pc_mg_levels 2 -pc_mg_galerkin both
    -mg_levels_ksp_type richardson -mg_levels_ksp_richardson_scale 0.6 -mg_levels_ksp_max_it 1
    -mg_levels_pc_type asm -mg_levels_pc_asm_type basic -mg_levels_pc_asm_overlap {REFINEMENT // 2}
    -mg_levels_sub_pc_type python -mg_levels_sub_pc_python_type petsc_plugin.CholeskyPC
    -mg_coarse_ksp_type preonly -mg_coarse_pc_type python -mg_coarse_pc_python_type petsc_plugin.CholeskyPC
"""


def interpolation(coarse_cells):
    """Bilinear, between the interior nodes of the two grids."""
    fine, coarse = np.arange(1, REFINEMENT * coarse_cells) / REFINEMENT, np.arange(1, coarse_cells)
    line = sp.csr_array(np.maximum(1 - abs(fine[:, None] - coarse), 0))
    return sp.kron(line, line, format="csr")


def main():
    parser = command_line(__doc__, 64, f"coarse cells along a side, each cut into {REFINEMENT}")
    (options, for_petsc), clock = parser.parse_known_args(), Stopwatch()
    set_options(" ".join(OPTIONS.split()), for_petsc)
    with clock("assemble"):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, REFINEMENT * options.size + 1)] * 2)
        basis, free = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
        stiffness, load = sp.csr_array(laplace.assemble(basis))[free][:, free], unit_load.assemble(basis)[free]
        A = to_petsc(stiffness)  # each rank gets a strip of the square
        x, b = A.createVecs()
        b.array[:] = load[slice(*own_range(len(free)))]

    ksp, residuals = PETSc.KSP().create(), []

    def monitor(ksp, iteration, norm):
        residuals.append(norm)
        if WORLD.rank == 0:
            show_progress("solving", max(-np.log10(norm / residuals[0] + 1e-300), 0), 10)

    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.setMonitor(monitor)
    ksp.getPC().setMGInterpolation(1, to_petsc(interpolation(options.size)))
    with clock("set up and solve"):
        ksp.solve(b, x)
    history = np.array(residuals) / residuals[0]
    with clock("solve again"):
        ksp.solve(b, x)

    u = np.zeros(mesh.nvertices)
    u[free] = everywhere(x)
    if WORLD.rank > 0:
        return
    print(f"{len(free):,} unknowns on {WORLD.size} rank(s)")
    clock.report()
    check("relative residual", np.linalg.norm(load - stiffness @ u[free]) / np.linalg.norm(load), 0, 1e-9)
    check("iterations", ksp.getIterationNumber(), 1, 16)
    if options.plot:
        with picture(options.plot) as (left, right):
            draw_field(left, mesh, u, f"solution, and the edges of {WORLD.size} subdomain(s)")
            left.vlines(np.arange(1, WORLD.size) / WORLD.size, 0, 1, colors="cyan", linewidths=0.8)
            right.semilogy(history, marker=".")
            right.set(title="relative residual", xlabel="iteration")


if __name__ == "__main__":
    main()
