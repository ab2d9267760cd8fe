"""Heat conduction in a unit square with cold edges, by linear elements and Crank-Nicolson with a growing step.

The unassembled element entries are analysed once. Every step passes their new values straight to `refactor`.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import cholsolve

END_TIME = 0.05


def exact(x, y, t):
    return np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * x) * np.sin(np.pi * y)


def simulate(cells, clock, compare=False):
    """Returns the mesh, the final temperature and its largest error."""
    with clock("element matrices"):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        basis, free = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
        masses, stiffnesses = mass.elemental(basis), laplace.elemental(basis)
        unknown = np.full(basis.N, -1)
        unknown[free] = np.arange(len(free))
        rows, columns = unknown[masses.indices]
        kept = (rows >= 0) & (columns >= 0)
        M, K = (sp.coo_array((form.data[kept], (rows[kept], columns[kept]))) for form in (masses, stiffnesses))
        assembled_mass = M.tocsr()

    with clock("analyze"):
        analysis = cholsolve.analyze(M)  # raw triplets, duplicates and all
    print(analysis)

    u, factor = exact(*mesh.p[:, free], 0), None
    steps = np.diff(END_TIME * np.linspace(0, 1, cells // 4 + 4) ** 1.5)
    for done, dt in enumerate(steps, 1):
        values, b = M.data + dt / 2 * K.data, assembled_mass @ u
        with clock("factor"):
            factor = factor.refactor(values) if factor else analysis.factor(values)
        with clock("solve"):
            midpoint = factor.solve(b)
        if compare and done <= 3:
            with clock("splu: factor and solve"):
                A = sp.csc_array((values, (M.row, M.col)))
                lu = splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
                theirs = lu.solve(b)
            check("difference from splu", abs(theirs - midpoint).max(), 0, 1e-10, quietly=done > 1)
        u = 2 * midpoint - u
        show_progress(f"{cells} x {cells} cells", done, len(steps))

    temperature = np.zeros(basis.N)
    temperature[free] = u
    return mesh, temperature, abs(temperature - exact(*mesh.p, END_TIME)).max()


def main():
    parser = command_line(__doc__, 320, "cells along a side")
    parser.add_argument("--compare", action="store_true", help="time SciPy's splu on the first steps as well")
    options, clock = parser.parse_args(), Stopwatch()
    coarse = options.size // 2
    coarse_error = simulate(coarse, Stopwatch())[2]
    mesh, temperature, error = simulate(options.size, clock, options.compare)

    clock.report()
    check("largest error", error, 0, 2 / options.size**2)
    check("order of convergence", np.log(coarse_error / error) / np.log(options.size / coarse), 1.6, 2.3)
    if options.plot:
        with picture(options.plot) as (left, right):
            draw_field(left, mesh, temperature, f"temperature at t = {END_TIME}")
            draw_field(right, mesh, temperature - exact(*mesh.p, END_TIME), "error")


if __name__ == "__main__":
    main()
