"""A cube cools down, with the factor spread over the ranks: mpiexec -n 4 python examples/distributed.py

No rank holds the whole matrix or the whole factor. Any PETSc option may follow.
"""

import numpy as np
from common import Stopwatch, check, command_line
from petsc4py import PETSc
from ranks import WORLD, set_options

import petsc_plugin

OPTIONS = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type cholsolve -mat_cholsolve_distribute yes"


def conduction(grid, side):
    """Finite differences, with the surface held at zero. Each rank assembles its own block of the grid."""
    matrix, row, column = grid.createMat(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
    corner, counts = grid.getCorners()
    for point in np.indices(counts).reshape(3, -1).T + corner:
        row.index = tuple(point)
        matrix.setValueStencil(row, row, 6 * (side + 1) ** 2)
        for neighbour in np.vstack([point + np.eye(3, dtype=int), point - np.eye(3, dtype=int)]):
            if neighbour.min() >= 0 and neighbour.max() < side:
                column.index = tuple(neighbour)
                matrix.setValueStencil(row, column, -((side + 1) ** 2))
    matrix.assemble()
    return matrix


def main():
    options, rest = command_line(__doc__, 40, "points along each edge").parse_known_args()
    petsc_plugin.register()
    set_options(OPTIONS, rest)
    side, clock = options.size, Stopwatch()
    grid = PETSc.DMDA().create([side] * 3, stencil_width=1, stencil_type=PETSc.DMDA.StencilType.STAR)
    with clock("assemble"):
        K = conduction(grid, side)
    A, u, ksp = K.duplicate(), grid.createGlobalVec(), PETSc.KSP().create()
    waves = [np.sin(np.pi * (np.arange(*ends) + 1) / (side + 1)) for ends in grid.getRanges()]
    u.array[:] = np.einsum("i,j,k->kji", *waves).ravel()  # the slowest mode, whose decay is known exactly
    rate, expected = 6 * (side + 1) ** 2 * (1 - np.cos(np.pi / (side + 1))), u.copy()
    ksp.setOperators(A)
    ksp.setFromOptions()
    for dt in np.geomspace(1e-3, 1e-2, 6):
        with clock("new values and solve"):
            K.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            A.scale(dt)
            A.shift(1)
            ksp.solve(u.copy(), u)
        expected.scale(1 / (1 + dt * rate))
    ksp.getPC().view()
    error = (u - expected).norm() / expected.norm()
    if WORLD.rank == 0:
        clock.report()
    check("error in the decay", error, 0, 1e-12, quietly=WORLD.rank > 0)


if __name__ == "__main__":
    main()
