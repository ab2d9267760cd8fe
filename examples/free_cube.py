"""The vibration modes of a steel cube that floats freely, in SI units.

Its stiffness is singular, and most of its frequencies come in twos and threes. One threesome is known exactly: Lame's
modes, in which the cube shears in one plane without changing its volume.
"""

import numpy as np
import skfem
from common import check, command_line, picture, show_progress
from elastodynamics import DENSITY, POISSON, YOUNG
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import cholsolve

SIDE, MODES = 0.1, 30
LAME_FREQUENCY = np.sqrt(lame_parameters(YOUNG, POISSON)[1] / DENSITY / 2) / SIDE  # Hz


def lame_shape(points):
    x, y, _ = np.pi * points / SIDE
    return np.column_stack([np.cos(x) * np.sin(y), -np.sin(x) * np.cos(y), 0 * x]).ravel()


def draw_top(axes, points, motion):
    top = np.flatnonzero(points[2] == points[2].max())
    top = top[np.lexsort(points[:2, top])].reshape(round(len(top) ** 0.5), -1)
    x, y, _ = 1e3 * (points + 0.08 * SIDE * motion.reshape(-1, 3).T / abs(motion).max())[:, top]
    axes.plot(x, y, x.T, y.T, color="tab:blue", linewidth=0.8)
    axes.set(title="the top face in a Lamé mode", aspect="equal", xlabel="x (mm)", ylabel="y (mm)")


def main():
    options = command_line(__doc__, 16, "cells along an edge").parse_args()
    mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, SIDE, options.size + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    K = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)

    values, vectors = cholsolve.modes(K, M, MODES, progress=lambda done: show_progress("finding modes", done, 1))

    hertz = np.sqrt(abs(values)) / (2 * np.pi)
    print(f"{K.shape[0]:,} unknowns. Frequencies in kHz:", ", ".join(f"{each / 1e3:.2f}" for each in hertz))
    is_lame = (hertz > LAME_FREQUENCY) & (hertz < LAME_FREQUENCY * (1 + 2 / options.size**2))  # a mesh is too stiff
    exact = lame_shape(mesh.p)
    shares = vectors[:, is_lame].T @ (M @ exact) / np.sqrt(exact @ (M @ exact))
    check("rigid modes", (hertz < 1e-5 * LAME_FREQUENCY).sum(), 6, 6)
    check(f"modes at Lame's {LAME_FREQUENCY / 1e3:.2f} kHz, to within the mesh's error", is_lame.sum(), 3, 3)
    check("the share of his exact shape that they lack", abs(1 - shares @ shares), 0, 25 / options.size**4)
    if options.plot:
        with picture(options.plot) as (left, right):
            left.plot(np.arange(1, MODES + 1), hertz / 1e3, "o")
            left.axhline(LAME_FREQUENCY / 1e3, color="gray", linestyle=":", label="Lamé's exact frequency")
            left.set(title="the lowest modes", xlabel="mode", ylabel="kHz")
            left.legend()
            draw_top(right, mesh.p, vectors[:, is_lame] @ shares)


if __name__ == "__main__":
    main()
