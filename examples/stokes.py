"""Unsteady Stokes flow in a unit square, by Taylor-Hood elements and Crank-Nicolson with a growing step.

The matrix is a saddle point, with nothing on the pressures' diagonal. It is also singular, since the velocity is given
on every wall and the pressure is therefore known only up to a constant. `definite=False` takes it as it is.
The flow is a decaying Taylor-Green vortex, and a pressure that balances a steady force.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import cholsolve

VISCOSITY, END_TIME = 0.05, 0.2


def exact_velocity(x, t):
    sine, cosine = np.sin(np.pi * x), np.cos(np.pi * x)
    return np.exp(-2 * np.pi**2 * VISCOSITY * t) * np.array([sine[0] * cosine[1], -cosine[0] * sine[1]])


def exact_pressure(x):
    return (x[0] - 0.5) * (x[1] - 0.5)


@skfem.BilinearForm
def vector_mass(u, v, _):
    return u[0] * v[0] + u[1] * v[1]


@skfem.LinearForm
def force(v, w):
    return (w.x[1] - 0.5) * v[0] + (w.x[0] - 0.5) * v[1]


def simulate(cells, clock):
    """Returns the mesh, the final speed and pressure at its vertices, and the largest error of each."""
    with clock("element matrices"):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
        M, K, f = vector_mass.assemble(basis), VISCOSITY * vector_laplace.assemble(basis), force.assemble(basis)
        B = -divergence.assemble(basis, basis.with_element(skfem.ElementTriP1()))
        free, everywhere = basis.complement_dofs(basis.get_dofs()), np.arange(basis.N)

    def velocity_at(t):
        return exact_velocity(basis.doflocs, t)[everywhere % 2, everywhere]

    def saddle_point(dt):
        return sp.bmat([[(2 / dt * M + K)[free][:, free], B[:, free].T], [B[:, free], None]], format="csr")

    times = END_TIME * np.linspace(0, 1, cells // 2 + 4) ** 1.5
    with clock("analyze"):
        analysis = cholsolve.analyze(saddle_point(times[1]), definite=False)
    print(analysis)

    u, factor = velocity_at(0), None
    for step, dt in enumerate(np.diff(times), 1):
        A, midpoint = saddle_point(dt), (velocity_at(times[step - 1]) + velocity_at(times[step])) / 2
        midpoint[free] = 0
        b = np.append((f + 2 / dt * M @ (u - midpoint) - K @ midpoint)[free], -B @ midpoint)
        with clock("factor"):
            factor = factor.refactor(A) if factor else analysis.factor(A)
        with clock("solve"):
            midpoint[free], pressure = np.split(factor.solve(b), [len(free)])
        u = 2 * midpoint - u
        show_progress(f"{cells} x {cells} cells", step, len(times) - 1)

    assert factor.inertia == (len(free), len(pressure) - 1, 1)  # the zero is the constant pressure
    pressure -= pressure.mean()
    errors = abs(u - velocity_at(END_TIME)).max(), abs(pressure - exact_pressure(mesh.p)).max()
    return mesh, np.hypot(*u[basis.nodal_dofs]), pressure, errors


def main():
    options, clock = command_line(__doc__, 64, "cells along a side").parse_args(), Stopwatch()
    coarse = options.size // 2
    coarse_errors = simulate(coarse, Stopwatch())[3]
    mesh, speed, pressure, errors = simulate(options.size, clock)

    clock.report()
    check("largest error of the velocity", errors[0], 0, 0.02 / options.size**2)
    check("largest error of the pressure", errors[1], 0, 0.02 / options.size**2)
    check("order of convergence", np.log(coarse_errors[0] / errors[0]) / np.log(options.size / coarse), 1.6, 4.2)
    if options.plot:
        with picture(options.plot) as (left, right):
            draw_field(left, mesh, speed, f"speed at t = {END_TIME}")
            draw_field(right, mesh, pressure, "pressure")


if __name__ == "__main__":
    main()
