from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differentiable import CASES, GRID, count_calls, live_factors
from jax.test_util import check_grads

import cholsolve
from cholsolve.gradients.factors import MOST_KEPT
from cholsolve.jax import logdet, solve

jax.config.update("jax_enable_x64", True)
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
SOME = ("cholesky", "upper of both, complex", "lu")
some_cases = pytest.mark.parametrize("case", [CASES[name] for name in SOME], ids=SOME)


def inputs_of(case, *columns):
    return jnp.asarray(case.A.data), jnp.asarray(case.b(*columns))


def dense_functions(case):
    return lambda v, b: jnp.linalg.solve(case.dense(v), b), lambda v: jnp.linalg.slogdet(case.dense(v))[1]


def our_functions(case):
    return partial(solve, analysis := case.analysis()), partial(logdet, analysis)


def simulation(solve, logdet, steps=3):
    """Each step's matrix depends on the last step's solution."""

    def loss(values, x):
        def advance(x, time):
            return solve(values * (1 + time + jnp.tanh((abs(x) ** 2).mean())), x + 1), None

        return (abs(jax.lax.scan(advance, x, jnp.arange(steps) / steps)[0]) ** 2).sum() + logdet(values)

    return loss


def assert_close(found, expected, tolerance=1e-9):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance), found, expected)


@every_case
def test_check_grads(case):
    (solve, logdet), (values, b) = our_functions(case), inputs_of(case, 2)
    assert_close(case.dense(values) @ solve(values, b), b)
    assert_close(logdet(values), np.linalg.slogdet(case.dense(case.A.data))[1])
    check_grads(solve, (values, b), order=1, eps=1e-6)
    check_grads(logdet, (values,), order=1, eps=1e-6)


@some_cases
def test_check_grads_through_three_steps_to_second_order(case):
    solve, logdet = our_functions(case)
    check_grads(jax.jit(simulation(solve, logdet)), inputs_of(case), order=1)
    check_grads(jax.jit(simulation(solve, lambda _: 0)), inputs_of(case), order=2)


@some_cases
def test_a_backward_pass_long_after_its_factors_and_its_analysis_have_gone(case):
    (values, b), ours = inputs_of(case), simulation(*our_functions(case), steps=2 * MOST_KEPT)
    backward = jax.vjp(ours, values, b)[1]
    ours(3 * values, b)
    del ours
    live_factors()
    assert_close(backward(1.0), jax.grad(simulation(*dense_functions(case), steps=2 * MOST_KEPT), (0, 1))(values, b))


@pytest.mark.parametrize("axes", [(0, 0), (None, 1), (1, None)])
def test_jit_of_vmap_of_grad(axes):
    case = CASES["lu"]
    inputs = [
        each if axis is None else jnp.stack([each, 2 * each, 3 * each], axis)
        for each, axis in zip(inputs_of(case), axes, strict=True)
    ]
    ours, dense = (jax.vmap(jax.grad(simulation(*f(case)), (0, 1)), axes) for f in (our_functions, dense_functions))
    assert_close(jax.jit(ours)(*inputs), jax.jit(dense)(*inputs))


def test_a_batch_of_hessians():
    case = CASES["saddle point"]
    values, b = inputs_of(case)
    ours, dense = (jax.jit(jax.vmap(jax.hessian(f(case)[0]), (0, None))) for f in (our_functions, dense_functions))
    assert_close(ours(batch := jnp.stack([values, 2 * values]), b), dense(batch, b))


def test_a_gradient_costs_one_solve_and_no_factorization(monkeypatch):
    (values, b), analysis = inputs_of(CASES["cholesky"], 3), cholsolve.analyze(GRID)
    counts = count_calls(monkeypatch, "refactor", "solve")
    jax.block_until_ready(jax.jit(jax.grad(lambda *both: (solve(analysis, *both) ** 2).sum(), (0, 1)))(values, b))
    assert counts == {"refactor": 1, "solve": 2}
    jax.vmap(partial(solve, analysis, values), 1)(b).block_until_ready()
    assert counts == {"refactor": 1, "solve": 3}


def test_a_long_run_keeps_few_factors_and_they_go_with_the_analysis():
    before, analysis, (values, b) = live_factors(), cholsolve.analyze(GRID), inputs_of(CASES["cholesky"])
    for step in range(1, 20):
        jax.grad(lambda values, analysis=analysis: solve(analysis, values, b).sum())(step * values).block_until_ready()
    assert live_factors() - before == MOST_KEPT
    del analysis
    assert live_factors() <= before


def test_single_precision():
    case = CASES["ldl"]
    values, b = (each.astype(jnp.float32) for each in inputs_of(case))
    ours, dense = (jax.grad(simulation(*f(case), steps=1)) for f in (our_functions, dense_functions))
    with jax.enable_x64(False):
        found = ours(values, b).block_until_ready()
    assert found.dtype == jnp.float32
    assert_close(found, dense(*inputs_of(case)), 1e-4)


def test_what_is_refused_and_that_it_spoils_nothing():
    analysis, (values, b) = cholsolve.analyze(GRID), inputs_of(CASES["cholesky"])
    compiled = jax.jit(partial(solve, analysis))
    with pytest.raises(cholsolve.NotPositiveDefiniteError):
        solve(analysis, -values, b)
    with pytest.raises(jax.errors.JaxRuntimeError, match="not positive definite"):
        compiled(-values, b).block_until_ready()
    for arguments, cause in [((values[1:], b), "expected 20 values"), ((values, b[1:]), "right-hand side")]:
        with pytest.raises(cholsolve.InputError, match=cause):
            compiled(*arguments)
    with pytest.raises(cholsolve.InputError, match="pass its data"):
        solve(analysis, GRID, b)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.hessian(partial(logdet, analysis))(values)
    assert_close(GRID @ np.asarray(compiled(values, b)), b)
