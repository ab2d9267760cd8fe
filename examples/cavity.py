"""Steady Navier-Stokes flow in a lid-driven cavity, by Taylor-Hood elements and Newton's method.

The first step starts from rest, so it solves Stokes's equations, whose matrix is symmetric. Convection then makes it
unsymmetric. `form="auto"` follows that by itself. The pressure is known only up to a constant, and is not pinned.
The main vortex is checked against the spectral solution of Botella and Peyret (1998), at a Reynolds number of 1000.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from skfem.helpers import dot, grad, mul
from skfem.models.general import divergence
from skfem.models.poisson import laplace, vector_laplace

import cholsolve

REYNOLDS_NUMBERS = (100, 400, 1000)
VORTEX_STRENGTH, VORTEX_CENTRE = 0.1189366, (0.5308, 0.5652)
MOST_NEWTON_STEPS = 10


@skfem.BilinearForm
def linearized_convection(u, v, w):
    return dot(mul(grad(u), w.wind) + mul(grad(w.wind), u), v)


@skfem.LinearForm
def vorticity(v, w):
    return (grad(w.wind)[1, 0] - grad(w.wind)[0, 1]) * v


def simulate(basis, clock):
    """Returns the velocity, and the forms that the steps took."""
    with clock("element matrices"):
        K, B = vector_laplace.assemble(basis), -divergence.assemble(basis, basis.with_element(skfem.ElementTriP1()))
    free, (x, y) = basis.complement_dofs(basis.get_dofs()), basis.doflocs
    lid = (y == 1) & (x > 0) & (x < 1) & (np.arange(basis.N) % 2 == 0)
    stepper, u, forms = cholsolve.Stepper(form="auto"), np.zeros(basis.N), []
    for reynolds in REYNOLDS_NUMBERS:
        for _ in range(MOST_NEWTON_STEPS):
            with clock("element matrices"):
                C = linearized_convection.assemble(basis, wind=basis.interpolate(u))
                jacobian, new = K / reynolds + C, lid.astype(float)
                A = sp.bmat([[jacobian[free][:, free], B[:, free].T], [B[:, free], None]], format="csr")
                b = np.append((C @ u / 2 - jacobian @ new)[free], -B @ new)
            with clock("solve"):
                new[free] = stepper.solve(A, b)[: len(free)]
            forms.append(stepper.factor.form)
            change, u = abs(new - u).max(), new
            if change < 1e-6:
                break
        else:
            raise SystemExit(f"Newton's method did not converge at Re = {reynolds}: take a larger --size")
        show_progress("Reynolds number", reynolds, REYNOLDS_NUMBERS[-1])
    return u, forms


def stream_function(basis, u):
    scalar = basis.with_element(skfem.ElementTriP2())
    source, psi = vorticity.assemble(scalar, wind=basis.interpolate(u)), np.zeros(scalar.N)
    inner = scalar.complement_dofs(scalar.get_dofs())
    psi[inner] = cholsolve.solve(laplace.assemble(scalar)[inner][:, inner], source[inner])
    return psi, scalar.doflocs


def main():
    options, clock = command_line(__doc__, 48, "cells along a side").parse_args(), Stopwatch()
    graded = (1 - np.cos(np.linspace(0, np.pi, options.size + 1))) / 2  # the layers at the walls are thin
    mesh = skfem.MeshTri.init_tensor(graded, graded)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    u, forms = simulate(basis, clock)
    psi, places = stream_function(basis, u)

    print(f"{len(forms)} Newton steps: " + ", ".join(f"{forms.count(form)} by {form}" for form in dict.fromkeys(forms)))
    clock.report()
    check("relative error of the vortex's strength", abs(psi.min() / VORTEX_STRENGTH + 1), 0, 10 / options.size**2)
    check("distance from its centre", np.hypot(*(places[:, psi.argmin()] - VORTEX_CENTRE)), 0, 1 / options.size)
    if options.plot:
        with picture(options.plot) as (left, right):
            draw_field(left, mesh, np.hypot(*u[basis.nodal_dofs]), f"speed at Re = {REYNOLDS_NUMBERS[-1]}")
            draw_field(right, mesh, psi[: mesh.nvertices], "stream function")


if __name__ == "__main__":
    main()
