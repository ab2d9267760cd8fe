"""After any failure, interrupt or overlap, the next good call works and uses the new matrix."""

import itertools
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from support import assert_solves, backward_error, poisson, vectors

import cholsolve
from cholsolve.runtime.threads import POOL


def interfering(call, line, action):
    """Run `call`, with `action` before the given line of ours that it executes. Returns whether it got that far."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_globals["__name__"].startswith("cholsolve."):
            return None
        if event == "line" and next(lines) == line:
            action()
        return trace

    sys.settrace(trace)
    try:
        call()
    except (KeyboardInterrupt, cholsolve.CholsolveError):
        pass
    finally:
        sys.settrace(None)
    return next(lines) > line


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("sides", "options"),
    [((64,), {}), ((13, 13, 13), {"threads": 2, "kernels": "blas"}), ((9, 9), {"last": [3, 4], "schedule": "serial"})],
)
def test_an_interrupt_at_any_line(sides, options):
    A = poisson(*sides)
    factor, b, other = cholsolve.cholesky(A, **options), vectors(A.shape[0]), A.copy()
    other[3, 3] += 1
    pools = threadpoolctl.ThreadpoolController()
    before = pools.info()

    def step():
        factor.refactor(other, incremental=True).solve(b, refine=1)

    step()
    factor.refactor(A)
    with ThreadPoolExecutor(1) as elsewhere:
        for line in itertools.takewhile(lambda line: interfering(step, line, interrupt), itertools.count()):
            assert pools.info() == before, line
            elsewhere.submit(factor.refactor, A, incremental=True).result(60)
            assert backward_error(A, factor.solve(b, refine=line % 2), b) < 1e-14, line
    assert line > 100


@pytest.mark.parametrize(
    "read", [lambda f: f.solve(np.ones(36), refine=2), lambda f: f.condest(), lambda f: f.copy().logdet()]
)
@pytest.mark.parametrize("form", ["cholesky", "ldl", "lu", "auto"])
def test_a_refactorization_at_any_line_of_another_call(read, form):
    A, results = poisson(6, 6), []
    B = A + 0.1 * (A != 0).multiply(np.eye(36))
    factor = cholsolve.cholesky(A, form=form)
    old, new = read(factor), read(cholsolve.cholesky(B, form=form))
    for line in itertools.count():
        factor.refactor(A)
        if not interfering(lambda: results.append(read(factor)), line, lambda: factor.refactor(B)):
            break
        np.testing.assert_allclose(read(factor), new)
    assert line > 30
    assert all(np.allclose(result, old) or np.allclose(result, new) for result in results)


def test_helpers_outlive_an_exception_and_keep_no_factor():
    A = poisson(16, 16, 16)
    factor = cholsolve.cholesky(A, threads=2)
    POOL.submit(helpers := POOL._size, interrupt)
    assert_solves(factor.refactor(2 * A), 2 * A)
    storage = weakref.ref(factor._form.engine.store.storage)
    del factor
    everyone = threading.Barrier(helpers + 1, timeout=60)
    POOL.submit(helpers, everyone.wait)
    everyone.wait()
    assert storage() is None
