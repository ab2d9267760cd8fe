"""A picture of the factor's structure."""

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError


def draw_factor(analysis: Analysis, title: str, path: str) -> None:
    try:
        from matplotlib.collections import PolyCollection
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("--plot needs matplotlib: run `pip install matplotlib` (the extra cholsolve[plot])") from None

    edges, blocks = analysis.supernodes.first_column, analysis.maximal_blocks
    first, end = edges[:-1], edges[1:]
    left, right = np.repeat(first, np.diff(blocks.start)), np.repeat(end, np.diff(blocks.start))
    top, bottom = blocks.first_row, blocks.first_row + blocks.size
    rectangles = np.array([(left, top), (right, top), (right, bottom), (left, bottom)]).transpose(2, 0, 1)
    triangles = np.array([(first, first), (end, end), (first, end)]).transpose(2, 0, 1)

    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(PolyCollection(list(rectangles), color="#4c78a8", linewidths=0.15, label="blocks"))
    axes.add_collection(
        PolyCollection(list(triangles), facecolors="#f58518", edgecolors="#7a3e00", linewidths=0.3, label="supernodes")
    )
    size = max(analysis.n, 1)
    axes.set(xlim=(0, size), ylim=(size, 0), aspect="equal", xlabel="column of L", ylabel="row of L")
    axes.set_title(f"{title}: {analysis.nnz:,} entries in {analysis.num_supernodes:,} supernodes", parse_math=False)
    axes.legend(loc="upper right")
    try:
        figure.savefig(path, dpi=130)
    except ValueError as error:
        raise InputError(f"cannot write {path}: {error}") from None
