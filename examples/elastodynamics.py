"""A steel cantilever rings after a kick: 3d elasticity, quadratic elements, and Newmark with a changing step.

The stiffness's factor also gives the lowest modes, through `eigsh`. Both factors share one analysis.
"""

import sys

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, picture, show_progress
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import cholsolve

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
LENGTH, WIDTH, HEIGHT = 1.0, 0.1, 0.05
STEPS = 100
# Euler-Bernoulli's first frequency, in Hz.
BEAM_FREQUENCY = 1.8751**2 / (2 * np.pi * LENGTH**2) * HEIGHT * np.sqrt(YOUNG / (12 * DENSITY))


def beam(cells):
    sides = zip((LENGTH, WIDTH, HEIGHT), (cells, max(cells // 10, 1), max(cells // 20, 1)), strict=True)
    return skfem.MeshTet.init_tensor(*(np.linspace(0, side, count + 1) for side, count in sides))


def read_mesh(path):
    import meshio

    try:
        mesh = meshio.read(path)
    except Exception as error:  # each of meshio's readers fails in its own way
        sys.exit(f"cannot read {path}: {error}")
    cells = [block.data[:, :4] for block in mesh.cells if block.type.startswith("tetra")]
    if not cells:
        sys.exit(f"{path} has no tetrahedra")
    used, corners = np.unique(np.vstack(cells), return_inverse=True)
    return skfem.MeshTet(mesh.points[used].T.astype(float, order="C"), corners.reshape(-1, 4).T.copy())


def assemble(mesh):
    """Stiffness and mass on one pattern, clamped at the low end of x. Also each unknown's x and direction."""
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()))
    x = basis.doflocs[0]
    free = np.flatnonzero(x > x.min() + (1e-9 if (x == x.min()).sum() >= 18 else 0.05) * np.ptp(x))
    stiffness = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    both = sp.csr_array(stiffness + 1j * mass)[free][:, free].sorted_indices()  # keeps either one's entries
    return both.real, both.imag, x[free], free % 3


def ring(analysis, K, M, velocity, period, clock):
    """Newmark's average acceleration, which conserves energy whatever the steps. Yields time, u and energy."""
    u, time, factor = np.zeros_like(velocity), 0.0, None
    for step in range(STEPS):
        yield time, u, (velocity @ (M @ velocity) + u @ (K @ u)) / 2
        dt = period / 40 * (1 + 0.5 * np.sin(step / 3))
        values = M.data + dt**2 / 4 * K.data
        with clock("factor"):
            factor = factor.refactor(values) if factor else analysis.factor(values)
        with clock("solve"):
            change = factor.solve(dt * (M @ velocity) - dt**2 / 2 * (K @ u))
        u, velocity, time = u + change, 2 * change / dt - velocity, time + dt
        show_progress("stepping", step + 1, STEPS)


def main():
    parser = command_line(__doc__, 50, "cells along the beam")
    parser.add_argument("--mesh", metavar="FILE", help="your own tetrahedra, in metres, in any format of meshio's")
    options, clock = parser.parse_args(), Stopwatch()
    with clock("assemble"):
        K, M, x, direction = assemble(read_mesh(options.mesh) if options.mesh else beam(options.size))
    with clock("analyze"):
        analysis = cholsolve.analyze(K)
    print(analysis)

    with clock("lowest modes"):
        inverse = analysis.factor(K.data).as_operator()
        frequencies = np.sort(np.sqrt(eigsh(K, 4, M, sigma=0, OPinv=inverse, v0=x)[0])) / (2 * np.pi)
    print("lowest frequencies:", ", ".join(f"{frequency:.4g} Hz" for frequency in frequencies))

    kick = (direction == 2) * ((x - x.min()) / np.ptp(x)) ** 2
    history = [(t, u[kick.argmax()], energy) for t, u, energy in ring(analysis, K, M, kick, 1 / frequencies[0], clock)]
    times, tip, energies = np.transpose(history)

    clock.report()
    check("drift in energy", abs(energies / energies[0] - 1).max(), 0, 1e-7)
    if not options.mesh:
        check("first frequency over beam theory's", frequencies[0] / BEAM_FREQUENCY, 0.99, 1.02 + 0.2 / options.size)
    if options.plot:
        with picture(options.plot) as (left, right):
            left.plot(1e3 * times, 1e3 * tip, marker=".")
            left.set(title="deflection of the tip", xlabel="time (ms)", ylabel="mm")
            right.plot(1e3 * times, energies / energies[0] - 1)
            right.set(title="relative change in energy", xlabel="time (ms)")


if __name__ == "__main__":
    main()
