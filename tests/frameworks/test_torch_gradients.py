import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from differentiable import CASES, GRID, count_calls, live_factors
from models import elastic_body, scaled_dense_solve, with_diagonal
from support import run_python
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import cholsolve
from cholsolve.gradients.factors import MOST_KEPT
from cholsolve.torch import logdet, solve

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
SOME = ("cholesky", "upper of both, complex", "ldl", "lu")
some_cases = pytest.mark.parametrize("case", [CASES[name] for name in SOME], ids=SOME)


def leaves(case, *columns):
    return [torch.tensor(array, requires_grad=True) for array in (case.A.data, case.b(*columns))]


def dense_functions(case):
    return lambda v, b: torch.linalg.solve(case.dense(v), b), lambda v: torch.linalg.slogdet(case.dense(v))[1]


def our_functions(case):
    return partial(solve, analysis := case.analysis()), partial(logdet, analysis)


def simulation(solve, logdet, steps=3):
    """Each step's matrix depends on the last step's solution."""

    def loss(values, x):
        for step in range(steps):
            x = solve(values * (1 + step / steps + (x.abs() ** 2).mean().tanh()), x + 1)
        return (x.abs() ** 2).sum() + logdet(values)

    return loss


@every_case
def test_gradcheck(case):
    (solve, logdet), (values, b) = our_functions(case), leaves(case, 2)
    assert_close(case.dense(values) @ solve(values, b), b)
    assert_close(logdet(values), dense_functions(case)[1](values))
    assert gradcheck(solve, (values, b), check_forward_ad=True)
    assert gradcheck(logdet, values, check_forward_ad=True)
    assert gradgradcheck(solve, (values, b), check_fwd_over_rev=True, fast_mode=True)


@some_cases
def test_gradcheck_through_three_steps(case):
    solve, logdet = our_functions(case)
    assert gradcheck(simulation(solve, logdet), leaves(case))
    assert gradgradcheck(simulation(solve, lambda _: 0), leaves(case), fast_mode=True)


@every_case
def test_a_backward_pass_long_after_its_factors_and_its_analysis_have_gone(case):
    inputs, ours = leaves(case), simulation(*our_functions(case), steps=2 * MOST_KEPT)
    loss, expected = ours(*inputs), simulation(*dense_functions(case), steps=2 * MOST_KEPT)(*inputs)
    ours(3 * inputs[0], inputs[1])
    del ours
    live_factors()
    assert_close(torch.autograd.grad(loss, inputs), torch.autograd.grad(expected, inputs))


@some_cases
@pytest.mark.parametrize("axes", [(0, 0), (None, 1), (1, None)])
def test_vmap_of_grad_and_grad_of_vmap(case, axes):
    inputs = [
        each.detach() if axis is None else torch.stack([each.detach() * k for k in (1, 2, 3)], axis)
        for each, axis in zip(leaves(case), axes, strict=True)
    ]

    def results(functions):
        loss = simulation(*functions)
        inside = torch.vmap(torch.func.grad(loss, (0, 1)), axes)(*inputs)
        return inside, torch.func.grad(lambda *both: torch.vmap(loss, axes)(*both).sum(), (0, 1))(*inputs)

    assert_close(results(our_functions(case)), results(dense_functions(case)))


@pytest.mark.parametrize("outer", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("inner", [torch.func.jacrev, torch.func.jacfwd])
def test_second_derivatives_in_either_direction(outer, inner):
    case = CASES["lu"]
    expected = torch.func.jacrev(torch.func.jacrev(dense_functions(case)[0]))(*leaves(case))
    assert_close(outer(inner(our_functions(case)[0]))(*leaves(case)), expected)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        outer(inner(our_functions(case)[1]))(leaves(case)[0])


@pytest.mark.parametrize(("backend", "analyses"), [("inductor", 1), ("aot_eager", 3)])
def test_compile_without_a_break_for_each_analysis_in_turn(backend, analyses):
    def loss(analysis, values, b):
        return simulation(partial(solve, analysis), partial(logdet, analysis))(values, b)

    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    transposed = CASES["lu"]._replace(A=CASES["lu"].A.T)
    for case in (CASES["lu"], transposed, CASES["saddle point"])[:analyses]:
        inputs = leaves(case)
        found, expected = compiled(case.analysis(), *inputs), simulation(*dense_functions(case))(*inputs)
        live_factors()
        assert_close(found, expected)
        assert_close(torch.autograd.grad(found, inputs), torch.autograd.grad(expected, inputs))


def test_compile_of_vmap_of_grad():
    case = CASES["ldl"]
    analysis, (values, b) = case.analysis(), (each.detach() for each in leaves(case, 3))

    def gradients(solve):
        return torch.vmap(torch.func.grad(lambda values, b: solve(values, b).square().sum()), (None, 1))

    compiled = torch.compile(
        gradients(lambda values, b: solve(analysis, values, b)), fullgraph=True, backend="aot_eager"
    )
    assert_close(compiled(values, b), gradients(dense_functions(case)[0])(values, b))


def test_a_gradient_costs_one_solve_and_no_factorization(monkeypatch):
    (values, b), analysis = leaves(CASES["cholesky"], 3), cholsolve.analyze(GRID)
    loss = sum(solve(analysis, step * values, b).sum() for step in (1, 2, 3))
    counts = count_calls(monkeypatch, "refactor", "solve")
    loss.backward()
    assert counts == {"refactor": 0, "solve": 3}
    torch.vmap(partial(solve, analysis, values), 1)(b)
    assert counts == {"refactor": 0, "solve": 4}


def test_a_long_run_keeps_few_factors_and_they_go_with_the_analysis():
    before, analysis, (values, b) = live_factors(), cholsolve.analyze(GRID), leaves(CASES["cholesky"])
    loss = sum(solve(analysis, step * values, b).sum() for step in range(1, 100))
    loss.backward()
    assert live_factors() - before == MOST_KEPT
    assert pickle.loads(pickle.dumps(analysis)).n == 6
    del analysis, loss
    assert live_factors() == before


def test_a_failure_spoils_no_other_step():
    case = CASES["cholesky"]
    (ours, _), (values, b) = our_functions(case), leaves(case)
    losses = [ours(step * values, b).sum() for step in range(1, MOST_KEPT + 1)]
    for bad, error in ((-values, cholsolve.NotPositiveDefiniteError), (values * np.nan, cholsolve.InputError)):
        for _ in range(2):
            with pytest.raises(error):
                ours(bad, b)
    expected = torch.autograd.grad(dense_functions(case)[0](values, b).sum(), values)[0]
    for step, loss in enumerate(losses, 1):
        assert_close(step * torch.autograd.grad(loss, values)[0], expected)


def test_values_that_change_in_place_are_factored_anew():
    analysis, values, b = cholsolve.analyze(GRID), torch.tensor(GRID.data), torch.ones(6, dtype=torch.float64)
    with torch.inference_mode():
        first = solve(analysis, values, b)
    x = solve(analysis, values.mul_(2).requires_grad_(), b)
    assert_close(2 * x, first)
    with torch.no_grad():
        values.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_the_compliance_of_two_materials_under_penalties():
    K, left = elastic_body(6, contrast=1e5, modulus=2e11)
    K = with_diagonal(K, left, 1e40)
    values, b = torch.tensor(K.data, requires_grad=True), torch.ones(K.shape[0], dtype=torch.float64)
    (b @ solve(cholsolve.analyze(K), values, b)).backward()
    x, (rows, columns) = scaled_dense_solve(K, b.numpy())[0], K.tocoo().coords
    np.testing.assert_allclose(values.grad, -x[rows] * x[columns], rtol=1e-5)


@pytest.mark.parametrize(
    ("of_values", "of_b", "of_x"),
    [("float32", "float32", "float32"), ("float32", "float64", "float64"), ("float64", "complex64", "complex128")],
)
def test_dtypes(of_values, of_b, of_x):
    case = CASES["cholesky"]
    values, b = (
        each.detach().to(getattr(torch, t)).requires_grad_()
        for each, t in zip(leaves(case), (of_values, of_b), strict=True)
    )
    x = solve(case.analysis(), values, b)
    expected = dense_functions(case)[0](values.double(), b.cdouble().real)
    assert x.dtype == getattr(torch, of_x)
    gradients = (torch.autograd.grad(each.abs().sum(), (values, b)) for each in (x, expected))
    assert_close(*gradients, rtol=1e-4, atol=1e-5)


def test_what_is_refused():
    analysis, (values, b) = cholsolve.analyze(GRID), leaves(CASES["cholesky"])
    for arguments, cause in [
        ((analysis, values.to("meta"), b), r"values is on the device meta.*CPU: pass tensor\.cpu\(\)"),
        ((analysis, values, b.to("meta")), "b is on the device meta"),
        ((analysis.factor(GRID), values, b), "must come from cholsolve.analyze"),
        ((analysis, values[1:], b), f"expected {GRID.nnz} values"),
        ((analysis, values[None], b), "use torch.vmap"),
        ((analysis, values, b[1:]), r"right-hand side must have the shape .* has \(5,\)"),
        ((analysis, GRID, b), "pass its data"),
        ((analysis, torch.tensor(GRID.toarray()).to_sparse(), b), r"pass its values\(\)"),
        ((analysis, sp.csr_array(GRID + sp.triu(GRID, 1)).data, b), "not symmetric"),
    ]:
        with pytest.raises(cholsolve.InputError, match=cause):
            solve(*arguments)


def test_values_of_a_matrix_that_scipy_has_sorted_since_are_refused():
    analysis = cholsolve.analyze(product := GRID @ sp.diags(np.arange(1.0, 7)), form="lu")
    abs(product).max()
    with pytest.raises(cholsolve.InputError, match="reordered in place"):
        solve(analysis, product.data, np.ones(6))


def test_slight_asymmetry_does_not_excuse_a_matrix_from_being_definite():
    values = -torch.tensor(GRID.data)
    values[1] *= 1 + 1e-6
    with pytest.raises(cholsolve.NotPositiveDefiniteError):
        logdet(cholsolve.analyze(GRID), values)


def test_an_optimizer_keeps_a_hermitian_triangle_hermitian():
    case = CASES["upper of both, complex"]
    analysis, (values, b) = case.analysis(), leaves(case)
    optimizer, losses = torch.optim.Adam([values], 1e-2), []
    for _ in range(20):
        optimizer.zero_grad()
        (loss := (solve(analysis, values, b) - 1j).abs().square().sum()).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] and not case.dense(values).diagonal().imag.any()


def test_a_gradient_that_is_not_finite_passes_through():
    analysis, (values, b) = cholsolve.analyze(GRID), leaves(CASES["cholesky"], 2)
    (solve(analysis, values, b) * torch.tensor([1, torch.inf])).sum().backward()
    assert b.grad[:, 0].isfinite().all() and b.grad[:, 1].isnan().all()


def test_a_list_keeps_its_digits():
    x = solve(cholsolve.analyze(GRID), GRID.data.tolist(), [0.1] * 6)
    np.testing.assert_allclose(GRID @ x.numpy(), 0.1, rtol=1e-14)


def test_neither_framework_is_loaded_unasked():
    assert run_python("import cholsolve; print({'torch', 'jax'} & set(sys.modules))") == "set()\n"
