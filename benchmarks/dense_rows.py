"""Does the analysis stay near linear when many rows are fairly dense? Ten times the rows, in two shapes."""

from functools import partial

import numpy as np
import problems
import scipy.sparse as sp
from timing import side_by_side

import cholsolve


def with_hubs(A, hubs, ties):
    """A with `hubs` more unknowns. Each of its own is tied to `ties` of those, at random."""
    n = A.shape[0]
    rows, columns = np.arange(ties * n) // ties, np.random.default_rng(0).integers(0, hubs, ties * n)
    border = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, hubs))
    return sp.block_array([[A, border], [border.T, sp.eye_array(hubs)]], format="csr")


if __name__ == "__main__":
    for name, small, large, ties, hub_counts in [
        ("each row tied to 3 hubs", sp.eye_array(10_000), sp.eye_array(100_000), 3, [(11, 110), (110, 110)]),
        ("a grid with groups", problems.poisson(100, 100), problems.poisson(316, 316), 1, [(12, 36), (36, 36)]),
    ]:
        for few, many in hub_counts:
            matrices = {1: with_hubs(small, few, ties), 10: with_hubs(large, many, ties)}
            times = side_by_side({size: partial(cholsolve.analyze, A) for size, A in matrices.items()})
            print(f"{name:26}{few:4}, {many:4} hubs{times[1]:8.3f} s{times[10]:8.3f} s{times[10] / times[1]:7.1f}x")
