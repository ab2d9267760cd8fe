"""An inverse problem with PyTorch: find a flaw in a plate from its temperatures, by gradients through the solve.

The plate is a grid of nodes, each with a conductivity of its own. Its rim is cooled, and it is heated in four ways.
It needs the extra [torch].
"""

import numpy as np
import scipy.sparse as sp
import torch
from common import check, command_line, picture, show_progress

import cholsolve
import cholsolve.torch

ITERATIONS, SMOOTHING = 150, 1e-6


class Plate:
    def __init__(self, size):
        nodes = np.arange(size**2).reshape(size, size)
        self.first = np.append(nodes[:-1], nodes[:, :-1])
        self.second = np.append(nodes[1:], nodes[:, 1:])
        rim = np.concatenate([nodes[0], nodes[-1], nodes[:, 0], nodes[:, -1]])
        self.cooling = torch.ones(len(rim), dtype=torch.float64)
        # One triangle, link by link. The solver sums the duplicates.
        rows = np.concatenate([self.first, self.second, self.second, rim])
        columns = np.concatenate([self.first, self.second, self.first, rim])
        self.analysis = cholsolve.analyze(sp.coo_array((np.ones(len(rows)), (rows, columns))), triangle="lower")
        self.y, self.x = torch.tensor(np.indices(nodes.shape).reshape(2, -1) / (size - 1))
        self.heating = torch.stack([torch.cos(np.pi * k * each) for k in (1, 2) for each in (self.x, self.y)], 1)

    def temperatures(self, log_conductivity):
        links = torch.exp((log_conductivity[self.first] + log_conductivity[self.second]) / 2)
        return cholsolve.torch.solve(self.analysis, torch.cat([links, links, -links, self.cooling]), self.heating)


def main():
    options = command_line(__doc__, 48, "nodes along an edge").parse_args()
    plate = Plate(options.size)
    truth = -1.5 * torch.exp(-((plate.x - 0.65) ** 2 + (plate.y - 0.4) ** 2) / 0.02)
    measured, guess = plate.temperatures(truth), torch.zeros_like(truth, requires_grad=True)
    at_first = (plate.temperatures(guess.detach()) - measured).square().sum()

    def misfit(field):
        roughness = (field[plate.first] - field[plate.second]).square().sum()
        return (plate.temperatures(field) - measured).square().sum() / at_first + SMOOTHING * roughness

    slope, difference = (
        torch.autograd.grad(misfit(guess), guess)[0] @ truth,
        misfit(1e-5 * truth) - misfit(-1e-5 * truth),
    )
    check("the gradient's departure from a finite difference", abs(float(2e-5 * slope / difference) - 1), 0, 1e-6)

    optimizer, calls = torch.optim.LBFGS([guess], max_iter=ITERATIONS, line_search_fn="strong_wolfe"), []

    def evaluate():
        optimizer.zero_grad()
        (loss := misfit(guess)).backward()
        calls.append(loss.item())
        show_progress("fitting", len(calls), 1.25 * ITERATIONS + 2)
        return loss

    optimizer.step(evaluate)
    show_progress("fitting", 1, 1)
    found = guess.detach()
    check(f"the misfit after {len(calls)} gradients, from 1", float(misfit(found)), 0, 1e-4)
    check("the error in the flaw, from 1", float((found - truth).norm() / truth.norm()), 0, 0.01 + 5 / options.size**2)
    if options.plot:
        with picture(options.plot) as both:
            for axes, field, title in zip(both, (truth, found), ("true", "recovered"), strict=True):
                conductivity = field.exp().reshape(options.size, -1).numpy()
                image = axes.imshow(conductivity, origin="lower", extent=(0, 1, 0, 1), vmin=0.2, vmax=1.1)
                axes.figure.colorbar(image, ax=axes, shrink=0.8)
                axes.set(title=f"{title} conductivity", xlabel="x", ylabel="y")


if __name__ == "__main__":
    main()
