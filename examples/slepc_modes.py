"""The vibration modes of a steel cantilever within a band of frequencies, with SLEPc, on any number of ranks.

The inertia of K - w^2 M counts the modes below w. Spectrum slicing uses such counts to be sure that it misses none.
"""

import numpy as np
from common import check, command_line
from elastodynamics import BEAM_FREQUENCY, assemble, beam
from petsc4py import PETSc
from ranks import WORLD, set_options, to_petsc
from slepc4py import SLEPc

import petsc_plugin

BAND = (20.0, 1000.0)  # Hz
OPTIONS = "-st_type sinvert -st_ksp_type preonly -st_pc_type cholesky -st_pc_factor_mat_solver_type cholsolve"


def modes_below(K, M, eigenvalue):
    shifted, pc = K.copy(), PETSc.PC().create()
    shifted.axpy(-eigenvalue, M)
    pc.setOperators(shifted)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholsolve")
    pc.setUp()
    return pc.getFactorMatrix().getInertia()[0]


def main():
    options, rest = command_line(__doc__, 40, "cells along the beam").parse_known_args()
    petsc_plugin.register()
    set_options(OPTIONS, rest)
    K, M = map(to_petsc, assemble(beam(options.size))[:2])
    low, high = (2 * np.pi * np.array(BAND)) ** 2
    count = modes_below(K, M, high) - modes_below(K, M, low)

    eps = SLEPc.EPS().create()
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    eps.setInterval(low, high)
    eps.setFromOptions()
    eps.solve()
    frequencies = np.sqrt([eps.getEigenvalue(k).real for k in range(eps.getConverged())]) / (2 * np.pi)
    PETSc.Sys.Print(f"{count} modes by inertia, at", ", ".join(f"{f:.1f}" for f in frequencies), "Hz")
    check("modes that SLEPc found", len(frequencies), count, count, quietly=WORLD.rank > 0)
    check("the first over beam theory's", frequencies.min() / BEAM_FREQUENCY, 0.98, 1.05, quietly=WORLD.rank > 0)


if __name__ == "__main__":
    main()
