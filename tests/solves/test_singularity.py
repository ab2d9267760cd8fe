"""A singular matrix never passes in silence, and the same body held down never warns."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import chain, elastic_body, in_units, springs, with_diagonal

import cholsolve

SINGULAR = (cholsolve.NotPositiveDefiniteError, cholsolve.IllConditionedWarning)


def two_materials(rng):
    return chain(rng.uniform(1, 2, 49) * np.where(np.arange(49) // 10 == 2, 1e6, 1)), [0]


def graded(rng):
    return chain(rng.uniform(1, 2, 40) * 1.5 ** np.arange(40)), [40]


def star(rng):
    n = rng.integers(20, 2000)
    return springs(np.zeros(n, int), np.arange(n) + 1, rng.uniform(1, 2, rng.choice([1, n])) * np.ones(n)), [0]


def regression(rng):
    m, groups = 20_000, rng.integers(2, 30)
    X = sp.hstack([np.ones((m, 1)), sp.coo_array((np.ones(m), (np.arange(m), rng.integers(0, groups, m))))]).tocsr()
    return sp.csr_array(X.T @ sp.diags(rng.uniform(0.5, 2, m)) @ X), [1]


def pinned_steel_in_rubber(rng):
    K, side = elastic_body(6, contrast=1e5, modulus=rng.uniform(1e6, 2e6))
    return with_diagonal(K, [0, 1], 1e30), side


def pinned_beam(rng):
    n = rng.integers(50, 400)
    bending = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))
    return with_diagonal(bending.T @ sp.diags(rng.uniform(1, 2, n - 2)) @ bending, [n - 1], 1e20), [0]


@pytest.mark.parametrize("model", [two_materials, graded, star, regression, pinned_steel_in_rubber, pinned_beam])
@pytest.mark.parametrize("decades", [0, 15])
def test_missing_supports_are_found_at_the_first_step_and_at_a_later_one(model, decades):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        free, supports = model(rng)
        held = with_diagonal(free, supports, free.diagonal()[supports] * rng.choice([1, 1e30]))
        units = 10 ** rng.uniform(-decades, decades, free.shape[0])
        factor = cholsolve.cholesky(in_units(held, units), ordering=rng.choice(["auto", "natural"]))
        for step in (factor.refactor, factor.refactor, factor.analysis.factor):
            with pytest.raises(SINGULAR):
                step(in_units(free, units))
        factor.refactor(in_units(held, units))


def test_a_star_in_single_precision():
    for seed in range(30):
        free, hub = star(np.random.default_rng(seed))
        with pytest.raises(SINGULAR):
            cholsolve.cholesky(free, dtype=np.float32)
        cholsolve.cholesky(with_diagonal(free, hub, 1e30), dtype=np.float32)


def test_the_warning_points_into_the_part_that_floats():
    held = with_diagonal(chain(np.ones(30)), [0], 1.0)
    with pytest.warns(cholsolve.IllConditionedWarning) as caught:
        cholsolve.cholesky(sp.block_diag([held, [[1, -1], [-1, 1 + 1e-14]], held]))
    assert caught[0].message.column in (31, 32)
