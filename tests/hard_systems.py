"""Runs of hard systems from several fields, and their true solutions. Each family takes a seed and yields the steps."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

SLACK, GOOD_ENOUGH, HOPELESS = 100, 1e-10, 1e-4


class System(NamedTuple):
    A: object
    b: np.ndarray
    fields: tuple = ()  # where each later physical field begins; an error is measured against its own field
    units: object = 1.0  # of the unknowns
    inertia: tuple | None = None
    null: object = None  # a basis of the null space, as columns


def error_of(x, truth, system):
    if system.null is not None:
        x, truth = (v - system.null @ np.linalg.lstsq(system.null, v, rcond=None)[0] for v in (x, truth))
    pairs = zip(*(np.split(v / system.units, system.fields) for v in (x, truth)), strict=True)
    return max(np.nan_to_num(abs(found - true).max() / abs(true).max(), nan=np.inf) for found, true in pairs)


def reference(system):
    """The solution by refinement in long double, and the error that an answer may have: 100 times refined SuperLU's."""
    A, b, n = sp.csc_array(system.A), system.b, len(system.b)
    if system.null is not None:
        border = sp.csc_array(system.null)
        A, b = sp.csc_array(sp.bmat([[A, border], [border.T, None]])), np.r_[b, np.zeros(border.shape[1])]
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    solve, wide = splu(A).solve, np.result_type(A.dtype, np.longdouble)
    x = solve(b)
    theirs, truth = x + solve(b - A @ x), x.astype(wide)
    for _ in range(12):
        before, truth = truth, truth + solve((b - A.astype(wide) @ truth).astype(x.dtype))
    truth = truth[:n].astype(x.dtype)
    error = max(error_of(each[:n].astype(x.dtype), truth, system) for each in (theirs, before))
    return truth, np.inf if error > HOPELESS else max(SLACK * error, GOOD_ENOUGH)


def diagonal(values):
    return sp.csr_array(sp.diags(1.0 * values))


def line(n):
    return sp.csr_array(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)))


def incidence(N):
    """Of the edges of an N x N grid."""
    D = sp.eye(N - 1, N, k=1) - sp.eye(N - 1, N)
    return sp.csr_array(sp.vstack([sp.kron(D, sp.eye(N)), sp.kron(sp.eye(N), D)]))


def saddle(H, J, C=None):
    return sp.csr_array(sp.bmat([[H, J.T], [J, C]]))


def kkt(H, J, b, C=None):
    return System(saddle(H, J, C), b, (J.shape[1],), inertia=(*J.shape[::-1], 0))


def switched_circuit(rng):
    """Nodal analysis with voltage sources, of which most are ammeters. Switches go between milliohms and gigaohms."""
    edges = incidence(N := int(rng.integers(10, 18)))[:, 1:]
    sources = edges[rng.choice(np.arange(N, N * (N - 1)), 12, replace=False)]  # parallel edges, so they form no loop
    ohms, volts = 10 ** rng.uniform(0, 5, edges.shape[0]), np.r_[5.0, 12.0, np.zeros(10)]
    for open_share in (0, 0.05, 0.3, 0.05):
        state = rng.random(len(ohms))
        conductance = np.where(state < open_share, 1e-9, np.where(state > 1 - open_share, 1e3, 1 / ohms))
        yield kkt(edges.T @ diagonal(conductance) @ edges, sources, np.r_[1e-3 * rng.random(N * N - 1), volts])


def consolidation(rng):
    """Biot's soil in SI units, with clay beside gravel, from the undrained first instant to years."""
    edges = incidence(N := int(rng.integers(10, 16)))
    stiffness, drains = 1e8 * sp.kronsum(line(2 * N), line(N - 1)), diagonal(1.0 * (np.arange(N * N) < N))
    mobility = np.where(rng.random(edges.shape[0]) < 0.5, 1e-15, 1e-6)
    for dt in 10.0 ** np.arange(-9, 10, 3):
        flow = dt * (edges.T @ diagonal(mobility) @ edges + 1e-6 * drains) + 1e-14 * sp.eye(N * N)
        yield kkt(stiffness, 0.1 * edges.T, np.r_[1e4 * rng.random(edges.shape[0]), np.zeros(N * N)], -flow)


def held_by_multipliers(rng):
    """A membrane of steel and rubber with no supports but constraints `u = 0`, some of which become penalties."""
    edges = incidence(N := int(rng.integers(12, 20)))
    for contrast, penalty in ((1, 0), (1e6, 0), (1e6, 1e30), (1e9, 0)):
        K = edges.T @ diagonal(2e11 / contrast ** (abs(edges) @ (np.arange(N * N) % N > N // 2) > 0)) @ edges
        held = rng.choice(N * N, 14, replace=False)
        K = K + diagonal(penalty * np.isin(np.arange(N * N), held[10:]))
        yield kkt(K, sp.csr_array(sp.eye(N * N))[held[:10]], np.r_[rng.random(N * N), np.zeros(10)])


def levelling(rng):
    """A survey's least squares in augmented form. Some measurements are all but exact, and others all but useless."""
    design = incidence(int(rng.integers(8, 16)))[:, 1:]
    for decades in (0, 3, 6, 9):
        variance = 10 ** rng.uniform(-decades, decades, design.shape[0])
        yield kkt(diagonal(variance), design.T, np.r_[rng.standard_normal(len(variance)), np.zeros(design.shape[1])])


def linear_program(rng):
    """The last steps of an interior-point method. The basis changes, and with it every good pivot."""
    m, n = 120, 300
    J = sp.hstack([sp.eye(m), sp.random(m, n - m, 0.025, random_state=int(rng.integers(1 << 30)))])
    for gap in (1, 1e-3, 1e-6, 1e-9, 1e-12):
        is_basic = np.r_[np.ones(m, bool), np.zeros(n - m, bool)] ^ (rng.random(n) < 0.15)
        yield kkt(diagonal(np.where(is_basic, gap, 1 / gap) * rng.uniform(0.1, 10, n)), J, rng.standard_normal(n + m))


def resonance(rng):
    """A room's sound, as the frequency closes in on one of its own."""
    N, M = rng.integers(15, 30, 2)
    spectrum = np.add.outer(*(4 * np.sin(np.arange(1, k + 1) * np.pi / (2 * k + 2)) ** 2 for k in (N, M))).ravel()
    own = rng.choice(spectrum)
    for shift in own + 10.0 ** np.arange(-1, -11, -3):
        below = int((spectrum < shift).sum())
        A = sp.kronsum(line(N), line(M)) - shift * sp.eye(N * M)
        yield System(A, rng.standard_normal(N * M), inertia=(N * M - below, below, 0))


def noisy_rotations(rng):
    """A truss whose bars' forces are unknowns too. Bars along the axes leave cos(pi / 2) among the directions."""
    bays = int(rng.integers(10, 40))
    ends = np.array([(i, i + step) for i in range(2 * bays + 1) for step in (1, 2) if 1 < i + step < 2 * bays + 2])
    for turn in (0.2, np.pi / 2, np.pi):
        points = (np.arange(2 * bays + 2) // 2 + 1j * (np.arange(2 * bays + 2) % 2)) * np.exp(1j * turn)
        along, J = np.exp(1j * np.angle(points[ends[:, 1]] - points[ends[:, 0]])), np.zeros((len(points), 2, len(ends)))
        for end, sign in enumerate((-1, 1)):
            J[ends[:, end], :, np.arange(len(ends))] = sign * np.column_stack([along.real, along.imag])
        J = sp.csr_array(J[2:].reshape(-1, len(ends)))
        compliance = np.where(rng.random(len(ends)) < 0.3, 1e-33, 5e-9)
        yield kkt(diagonal(compliance), J, np.r_[1e-4 * rng.random(len(ends)), 1e3 * rng.random(J.shape[0])])


def floating_parts(rng):
    """Heat in insulated parts of unlike materials, whose sources balance."""
    parts = [incidence(int(N)) for N in rng.integers(5, 14, 3)]
    null = sp.block_diag([np.ones((each.shape[1], 1)) for each in parts]).toarray()
    for decades in (0, 2, 4):
        edges = sp.csr_array(sp.block_diag(parts))
        A = edges.T @ diagonal(10 ** rng.uniform(-decades, decades, edges.shape[0])) @ edges
        yield System(A, A @ rng.random(len(null)), inertia=(len(null) - 3, 0, 3), null=null)


SYMMETRIC = (
    switched_circuit,
    consolidation,
    held_by_multipliers,
    levelling,
    linear_program,
    resonance,
    noisy_rotations,
    floating_parts,
)


def upwind(N, speeds):
    """The flux between an N x N grid's cells, given the speed across each face."""
    edges = incidence(N)
    return edges.T @ (
        diagonal(np.minimum(speeds, 0)) @ edges.maximum(0) + diagonal(np.maximum(speeds, 0)) @ (-edges).maximum(0)
    )


def reacting_flow(rng):
    """Two species that one flow carries, and a reaction that turns one into the other ever faster."""
    edges = incidence(N := int(rng.integers(10, 18)))
    transport = sp.eye(N * N) + 1e-3 * edges.T @ edges - upwind(N, 10 * rng.standard_normal(edges.shape[0]))
    for rate in (0, 1, 1e6, 1e12):
        turnover = diagonal(rate * rng.random(N * N))
        A = sp.bmat([[transport + turnover, None], [-1e-9 * turnover, transport]])
        yield System(A, np.r_[rng.random(N * N), 1e-9 * rng.random(N * N)], (N * N,))


def flowsheet(rng):
    """A plant's equations in no order, each in a unit of its own. Hardly any unknown is in its own equation."""
    n = int(rng.integers(200, 400))
    A = sp.csr_array(sp.random(n, n, 2 / n, random_state=int(rng.integers(1 << 30))) + 3 * sp.eye(n))[
        rng.permutation(n)
    ]
    for decades in (0, 3, 8):
        rows, units = 10 ** rng.uniform(-decades, decades, (2, n))
        yield System(diagonal(rows) @ A @ diagonal(units), rows * rng.standard_normal(n), units=1 / units)


def amplifier(rng):
    """A circuit with voltage sources, and transistors whose gain rises. They start switched off."""
    edges = incidence(N := int(rng.integers(10, 16)))[:, 1:]
    G, sources = edges.T @ diagonal(10 ** rng.uniform(-6, 0, edges.shape[0])) @ edges, edges[N : N + 4]
    outputs, inputs = (edges[rng.choice(edges.shape[0], 20, replace=False)] for _ in range(2))
    for gain in (0, 1e-3, 1e3, 0):
        yield System(saddle(G + gain * outputs.T @ inputs, sources), rng.standard_normal(N * N + 3), (N * N - 1,))


def cell_volumes(rng):
    """Insulated finite volumes on a graded mesh, each divided by its size, with and without a wind."""
    edges = incidence(N := int(rng.integers(10, 18)))
    for decades, wind in ((0, 0), (4, 0), (4, 0.5), (0, 5)):
        flux = edges.T @ edges - upwind(N, wind * rng.standard_normal(edges.shape[0])).T
        A = diagonal(10 ** rng.uniform(-decades, decades, N * N)) @ flux
        yield System(A, A @ rng.random(N * N), null=np.ones((N * N, 1)))


UNSYMMETRIC = (reacting_flow, flowsheet, amplifier, cell_volumes)
