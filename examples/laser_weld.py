"""A laser moves along an insulated steel plate, and the melt under it conducts better than the solid.

Only the few elements that are melting or freezing change the matrix, so the `Stepper` redoes little.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from common import Stopwatch, check, command_line, draw_field, picture, show_progress
from skfem.models import laplace, unit_load

import cholsolve

LENGTH, WIDTH, THICKNESS = 0.06, 0.03, 0.001  # m
HEAT_CAPACITY, SOLID, MELT = 4e6, 30.0, 120.0  # J/(m^3 K), and conductivities in W/(m K)
ROOM, SOLIDUS, LIQUIDUS = 300.0, 1650.0, 1800.0  # K
POWER, RADIUS, SPEED = 280.0, 0.001, 0.01  # W, m, m/s
STEPS, DT = 120, 0.03


def conductivity(temperature):
    return np.interp(temperature, (SOLIDUS, LIQUIDUS), (SOLID, MELT))


def laser(mesh, volumes, time):
    """The power that each node absorbs."""
    distance = np.hypot(mesh.p[0] - 0.2 * LENGTH - SPEED * time, mesh.p[1] - 0.35 * WIDTH)
    share = volumes * np.exp(-(distance**2 - distance.min() ** 2) / RADIUS**2)
    return POWER * share / share.sum()


def main():
    options, clock = command_line(__doc__, 240, "cells across the plate").parse_args(), Stopwatch()
    with clock("element matrices"):
        mesh = skfem.MeshTri.init_tensor(
            np.linspace(0, LENGTH, 2 * options.size + 1), np.linspace(0, WIDTH, options.size + 1)
        )
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        volumes, elements = THICKNESS * unit_load.assemble(basis), laplace.elemental(basis)
        unit_stiffness, storage = THICKNESS * elements.data.reshape(9, -1), HEAT_CAPACITY * volumes / DT
        # The element entries, and after them the lumped heat capacities.
        rows, columns = (np.append(indices, np.arange(basis.N)) for indices in elements.indices)
        A = sp.coo_array((np.ones(len(rows)), (rows, columns)))

    def values_at(temperature):
        return np.append(unit_stiffness * conductivity(temperature[mesh.t].mean(axis=0)), storage)

    temperature = peak = np.full(basis.N, ROOM)
    stepper, difference = cholsolve.Stepper(), 0.0
    for step in range(1, STEPS + 1):
        with clock("new values"):
            A.data, b = values_at(temperature), storage * temperature + laser(mesh, volumes, step * DT)
        with clock("stepper"):
            temperature = stepper.solve(A, b)
        if step % 10 == 0:
            with clock("refactor, full (to check)"):
                reference = stepper.factor.analysis.factor(A)
            difference = max(difference, abs(reference.solve(b) / temperature - 1).max())
        peak = np.maximum(peak, temperature)
        show_progress("welding", step, STEPS)

    print(stepper)
    clock.report()
    check("hottest point over the solidus", peak.max() / SOLIDUS, 1.01, 4)
    check("difference from a full refactorization", difference, 0, 1e-12)
    stored = HEAT_CAPACITY * volumes @ (temperature - ROOM)
    check("error in the energy balance", abs(stored / (POWER * STEPS * DT) - 1), 0, 1e-9)
    if options.plot:
        with picture(options.plot, height=2.6) as (left, right):
            draw_field(left, mesh, temperature, "final temperature (K)")
            draw_field(right, mesh, peak, "peak temperature (K), and the weld")
            right.tricontour(*mesh.p, mesh.t.T, peak, [SOLIDUS], colors="blue", linewidths=0.8)


if __name__ == "__main__":
    main()
