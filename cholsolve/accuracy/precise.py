"""Residuals in twice the precision, from exact products and sums (Dekker, 1971; Ogita, Rump and Oishi, 2005)."""

import numpy as np

from cholsolve.records import Floats, Graph
from cholsolve.runtime.jit import inlined, kernel

SPLITTER = 2.0**27 + 1


def precise_residual(graph: Graph, values: Floats, x: Floats, b: Floats) -> Floats:
    """b - A x, rounded only at the end. Both are columns, and x is widened."""
    r, parts = np.array(b.T, values.dtype, order="C"), 1 + (values.dtype.kind == "c")
    for loads, column in zip(r, np.ascontiguousarray(x.T, values.dtype), strict=True):
        _subtract_products(graph, values.view(float), parts, column.view(float), loads.view(float))
    return np.ascontiguousarray(r.T)


@kernel
def _subtract_products(graph: Graph, values: Floats, parts: int, x: Floats, r: Floats) -> None:
    """A complex number is two real ones."""
    for i in range(len(graph.indptr) - 1):
        real, imaginary = (r[parts * i], 0.0), (r[parts * i + parts - 1], 0.0)
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            a, j = np.uint64(parts) * at, np.uint64(parts * graph.indices[at])
            real = _added(real, -values[a], x[j])
            if parts == 2:
                a_next, j_next = a + np.uint64(1), j + np.uint64(1)
                real = _added(real, values[a_next], x[j_next])
                imaginary = _added(_added(imaginary, -values[a], x[j_next]), -values[a_next], x[j])
        r[parts * i + parts - 1] = imaginary[0] + imaginary[1]
        r[parts * i] = real[0] + real[1]


@inlined
def _added(total: tuple[float, float], a: float, b: float) -> tuple[float, float]:
    """A sum and its rounding error, with a b added."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    lost = a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    result = total[0] + product
    taken = result - total[0]
    return result, total[1] + (lost + ((total[0] - (result - taken)) + (product - taken)))


@inlined
def _halves(number: float) -> tuple[float, float]:
    spread = SPLITTER * number
    high = spread - (spread - number)
    return high, number - high
