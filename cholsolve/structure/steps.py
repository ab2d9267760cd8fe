"""The analysis, as one list of steps. Each takes records and returns one."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.ordering.choice import MANY_STEPS, choose_ordering, given_order
from cholsolve.records import DEFINITE, Elimination, Schedule, Table
from cholsolve.runtime.heap import FROM_OWN_PAGES, return_freed_memory
from cholsolve.runtime.jobs import results_of
from cholsolve.runtime.machine import fits_in_memory
from cholsolve.runtime.processor import tiles_match_blas
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Schedules, Structure, Summary, summarize
from cholsolve.symbolic.entries import lower_triangle
from cholsolve.symbolic.indexing import inverse_of
from cholsolve.symbolic.layout import (
    BLAS_BLOCK,
    SERIAL_PANEL_WIDTH,
    TASK_PANEL_WIDTH,
    cut_panels,
    laid_out,
    panel_bounds,
    place_entries,
    storage_size,
)
from cholsolve.symbolic.reordering import reorder_columns, reordering_pays
from cholsolve.symbolic.simplicial import simplicial_program
from cholsolve.symbolic.subtrees import cut_subtrees
from cholsolve.symbolic.supernodes import find_supernodes
from cholsolve.symbolic.tasks import serial_steps, task_graph
from cholsolve.symbolic.updates import make_layout

DOUBLE = np.dtype(float)


@without_any_traps
def analyze_pattern(pattern: CanonicalPattern, options: AnalysisOptions, steps: int) -> Structure:
    """Analyse a pattern that is expected to be factored `steps` times."""
    last, asked = options.last_unknowns(pattern.n), options.ordering_for(pattern.n)
    threads = options.threads_for(pattern.n)
    # Orderings are compared by their column counts, so the winner comes with those, and with its tree.
    ordering = choose_ordering(pattern.graph, asked, last, steps, threads)
    elimination = find_supernodes(pattern.graph, ordering.tree, last, options.merge)
    summary = summarize(*ordering, len(last))
    is_in_vain = steps < MANY_STEPS and not reordering_pays(elimination, summary.nnz, summary.flops, steps)
    # Postordering and merging only permute L. Reordering within supernodes would change its numbers.
    elimination = reorder_columns(elimination, None if options.keep_order or is_in_vain else options.reorder, len(last))
    del ordering  # the steps that follow need the most memory
    structure = complete_structure(pattern, elimination, summary, threads=threads)
    # Where one analysis soon follows another, fetching the pages again would cost a tenth of the time.
    if steps >= MANY_STEPS or structure.factor_bytes(DOUBLE) > FROM_OWN_PAGES:
        return_freed_memory(structure.factor_bytes(DOUBLE), threads - 1)
    return structure._replace(kept_order=given_order(pattern.n, asked, last)) if options.keep_order else structure


def complete_structure(
    pattern: CanonicalPattern,
    elimination: Elimination,
    summary: Summary,
    product: int = DEFINITE,
    threads: int = 1,
    keeps_graph: bool = False,
) -> Structure:
    """The steps that follow from the supernodes. A saved analysis repeats them when it is loaded."""
    perm, supernodes, bounds = elimination
    place = inverse_of(perm)
    lower = lower_triangle(pattern.graph, pattern.symmetry, perm, place)
    first_columns = panel_bounds(supernodes, TASK_PANEL_WIDTH) if bounds is None else bounds
    panels = cut_panels(supernodes, first_columns, _usual_tapered_width(product))
    size = storage_size(panels)
    structure = Structure(pattern, summary, perm, place, supernodes, lower, size, Schedules(), product, bounds)
    if fits_in_memory(structure.factor_bytes(DOUBLE)):  # the sizes of a factor that cannot fit are still of use
        structure.schedules.usual = _schedule(structure, panels, False, threads)
    if product == DEFINITE and not keeps_graph:  # the others scale their values by it at every step
        pattern.release_graph()
    return structure


def schedule_of(structure: Structure, is_serial: bool = False) -> Schedule:
    """The usual schedule is made with the analysis, and the serial one when a factor first asks for it."""
    name = "serial" if is_serial else "usual"
    if getattr(structure.schedules, name) is None:
        if (bounds := structure.panel_bounds) is None:
            bounds = panel_bounds(structure.supernodes, SERIAL_PANEL_WIDTH if is_serial else TASK_PANEL_WIDTH)
        panels = cut_panels(structure.supernodes, bounds, _usual_tapered_width(structure.product))
        setattr(structure.schedules, name, _schedule(structure, panels, is_serial))
    return getattr(structure.schedules, name)


def tapered_width(product: int, shares_with_blas: bool) -> int:
    """The widest panel to taper, for a factorization by tiles. Pivoting needs rectangles, and so does BLAS."""
    return 0 if product != DEFINITE else BLAS_BLOCK - 1 if shares_with_blas else SERIAL_PANEL_WIDTH


def with_tapered_width(schedule: Schedule, width: int) -> Schedule:
    if width == schedule.tapered_width:
        return schedule
    layout = schedule.layout._replace(panels=laid_out(schedule.layout.panels, width))
    program = simplicial_program(layout) if schedule.simplicial is not None and width else None
    return schedule._replace(layout=layout, simplicial=program, tapered_width=width)


def _usual_tapered_width(product: int) -> int:
    return tapered_width(product, not tiles_match_blas())


def _schedule(structure: Structure, panels: Table, is_serial: bool, threads: int = 1) -> Schedule:
    layout = make_layout(structure.supernodes, panels, structure.lower)
    place = partial(place_entries, layout, structure.pattern.graph, structure.perm)
    stretches = [len(panels) * k // threads for k in range(threads + 1)]
    calls: list[Callable[[], Any]] = [
        partial(serial_steps, panels) if is_serial else partial(task_graph, layout),
        partial(cut_subtrees, layout),
        *(partial(place, first, end) for first, end in pairwise(stretches)),
    ]
    tasks, subtrees, *_ = results_of(calls, threads)
    program = None if is_serial or structure.product != DEFINITE else simplicial_program(layout)
    return Schedule(layout, tasks, subtrees, program, _usual_tapered_width(structure.product))
