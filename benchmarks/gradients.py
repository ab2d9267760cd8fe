"""What the gradient of a solve costs in PyTorch and JAX, and a long run's memory. Run it with OMP_NUM_THREADS=1."""

import resource
from functools import partial

import jax
import numpy as np
import problems
import torch
from timing import side_by_side

import cholsolve
import cholsolve.jax
import cholsolve.torch

jax.config.update("jax_enable_x64", True)


def torch_passes(analysis, values, b):
    """The backward pass of one solve, and a whole step with other values."""
    inputs = [torch.tensor(each, requires_grad=True) for each in (values, b)]
    x = cholsolve.torch.solve(analysis, *inputs)

    def step(scale):
        torch.autograd.grad(cholsolve.torch.solve(analysis, scale * inputs[0], inputs[1]).sum(), inputs)

    return partial(torch.autograd.grad, x, inputs, torch.ones_like(x), retain_graph=True), step


def jax_passes(analysis, values, b):
    values, b, solve = jax.numpy.asarray(values), jax.numpy.asarray(b), partial(cholsolve.jax.solve, analysis)
    x, backward = jax.vjp(solve, values, b)
    gradient = jax.grad(lambda *both: solve(*both).sum(), (0, 1))
    return lambda: jax.block_until_ready(backward(x)), lambda scale: jax.block_until_ready(gradient(scale * values, b))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    frameworks = {"torch": torch_passes, "jax": jax_passes}
    A = problems.canonical(problems.poisson(100, 100))
    for name, passes in frameworks.items():
        step, peaks = passes(cholsolve.analyze(A), A.data, np.ones(A.shape[0]))[1], []
        for done in range(1000):
            step(1 + done / 1000)
            peaks.append(peak_megabytes())
        print(f"{name}: from step 100 to step 1000, the peak memory grows by {peaks[-1] - peaks[99]:.0f} MB")
    for sides in ((500, 500), (40, 40, 40)):
        A = problems.canonical(problems.poisson(*sides))
        analysis, b = cholsolve.analyze(A), np.ones(A.shape[0])
        calls = {"solve": partial(analysis.factor(A).solve, b), "A @ x": partial(A.dot, b)}
        calls |= {f"{name} backward": passes(analysis, A.data, b)[0] for name, passes in frameworks.items()}
        print(sides, "; ".join(f"{name} {1e3 * time:.1f} ms" for name, time in side_by_side(calls, 20).items()))


if __name__ == "__main__":
    main()
