"""The analysis, as one list of steps. Each takes records and returns one."""

import numpy as np

from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.inputs.pattern import Pattern, checked_copy
from cholsolve.ordering.choice import choose_ordering
from cholsolve.records import DEFINITE, Elimination, Schedule, Table
from cholsolve.runtime.machine import fits_in_memory, return_freed_memory
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure, Summary, summarize
from cholsolve.symbolic.entries import lower_triangle
from cholsolve.symbolic.indexing import inverse_of
from cholsolve.symbolic.layout import (
    SERIAL_PANEL_WIDTH,
    TASK_PANEL_WIDTH,
    cut_panels,
    make_layout,
    panel_bounds,
    storage_size,
)
from cholsolve.symbolic.reordering import reorder_columns
from cholsolve.symbolic.simplicial import simplicial_program
from cholsolve.symbolic.subtrees import cut_subtrees
from cholsolve.symbolic.supernodes import find_supernodes
from cholsolve.symbolic.tasks import serial_steps, task_graph

DOUBLE = np.dtype(float)


@without_any_traps
def analyze_pattern(given: Pattern, options: AnalysisOptions, steps: int, fills_diagonal: bool = False) -> Structure:
    """Analyse a pattern that is expected to be factored `steps` times."""
    pattern = canonical_form(checked_copy(given), options.triangle, fills_diagonal)
    last, asked = options.last_unknowns(pattern.n), options.ordering_for(pattern.n)
    # Orderings are compared by their elimination trees and column counts, so the winner comes with both.
    ordering = choose_ordering(pattern.graph, asked, last, steps)
    elimination = find_supernodes(pattern.graph, ordering.tree, last, options.merge)
    elimination = reorder_columns(elimination, options.reorder, len(last))
    summary = summarize(*ordering, len(last))
    del ordering  # the steps that follow need the most memory
    structure = complete_structure(pattern, elimination, summary)
    return_freed_memory(structure.factor_bytes(DOUBLE))
    return structure


def complete_structure(
    pattern: CanonicalPattern, elimination: Elimination, summary: Summary, form: int = DEFINITE
) -> Structure:
    """The steps that follow from the supernodes. A saved analysis repeats them when it is loaded."""
    perm, supernodes, bounds = elimination
    place = inverse_of(perm)
    lower = lower_triangle(pattern.graph, pattern.symmetry, perm, place)
    panels = cut_panels(supernodes, panel_bounds(supernodes, TASK_PANEL_WIDTH) if bounds is None else bounds)
    structure = Structure(pattern, summary, perm, place, supernodes, lower, storage_size(panels), {}, form, bounds)
    if fits_in_memory(structure.factor_bytes(DOUBLE)):  # the sizes of a factor that cannot fit are still of use
        structure.schedules[False] = _schedule(structure, panels, is_serial=False)
    if form == DEFINITE:  # the others scale their values by it at every step
        pattern.release_graph()
    return structure


def schedule_of(structure: Structure, is_serial: bool) -> Schedule:
    """The usual schedule is made with the analysis, and the serial one when a factor first asks for it."""
    if is_serial not in structure.schedules:
        if (bounds := structure.panel_bounds) is None:
            bounds = panel_bounds(structure.supernodes, SERIAL_PANEL_WIDTH if is_serial else TASK_PANEL_WIDTH)
        structure.schedules[is_serial] = _schedule(structure, cut_panels(structure.supernodes, bounds), is_serial)
    return structure.schedules[is_serial]


def _schedule(structure: Structure, panels: Table, is_serial: bool) -> Schedule:
    layout = make_layout(structure.supernodes, panels, structure.pattern.graph, structure.perm, structure.lower)
    tasks = serial_steps(layout.panels) if is_serial else task_graph(layout)
    program = None if is_serial or structure.form != DEFINITE else simplicial_program(layout)
    return Schedule(layout, tasks, cut_subtrees(layout), program)
