"""The analysis for a form that pivots: the usual steps, in an order that makes good pivots likely."""

from typing import NamedTuple

import numpy as np

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.ordering.choice import choose_ordering
from cholsolve.ordering.pairs import Pairing, earliest_partners, pair_up
from cholsolve.ordering.supervariables import tree_in_order
from cholsolve.records import NONE, UNSYMMETRIC, Elimination, Ints
from cholsolve.runtime.heap import return_freed_memory
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure, summarize
from cholsolve.structure.row_order import RowOrder, needed_row_order, needs_diagonal
from cholsolve.structure.scaling import Balance, balance_of
from cholsolve.structure.steps import DOUBLE, complete_structure, schedule_of
from cholsolve.symbolic.delays import move_columns
from cholsolve.symbolic.indexing import inverse_of, owners
from cholsolve.symbolic.layout import TASK_PANEL_WIDTH, panel_bounds
from cholsolve.symbolic.reordering import reorder_columns
from cholsolve.symbolic.rows import stored_sizes
from cholsolve.symbolic.supernodes import find_supernodes

COSTLY_WAITING = 1.2  # if waiting for partners raises the flops by more, ordering all pairs as one is tried too


class _Candidate(NamedTuple):
    name: str
    elimination: Elimination
    flops: int
    flops_without_waiting: int


@without_any_traps
def analyze_indefinite(
    pattern: CanonicalPattern,
    sizes: Ints,
    options: AnalysisOptions,
    steps: int,
    product: int,
    may_permute: bool = False,
    known: Structure | None = None,
) -> Structure:
    """`sizes` are those of the canonical values. The order of a `known` structure is kept if it suits."""
    balance = balance_of(pattern.graph, sizes, product != UNSYMMETRIC)
    if may_permute and (order := needed_row_order(pattern, sizes, balance)) is not None:
        rows = RowOrder(pattern, order, needs_diagonal(pattern, sizes))
        return analyze_indefinite(rows.inner, rows.permuted_sizes(sizes), options, steps, product)._replace(
            row_order=rows
        )
    last, graph, threads = options.last_unknowns(pattern.n), pattern.graph, options.threads_for(pattern.n)
    pairing = pairing_of(pattern, sizes, balance, last)

    def eliminate(asked: str | Ints, joined: Ints) -> _Candidate:
        name, tree = choose_ordering(graph, asked, last, steps, threads, joined)
        plain = reorder_columns(
            find_supernodes(graph, tree, last, options.merge, pivots=True), options.reorder, len(last)
        )
        bounds = panel_bounds(plain.supernodes, TASK_PANEL_WIDTH)
        panel = owners(np.diff(bounds))[inverse_of(plain.perm)]
        offered = panel.copy()
        offered[last] = NONE
        partner = earliest_partners(graph, sizes, balance.exponents, pairing, plain.perm, offered)
        target = np.where(pairing.is_small & (partner != NONE), np.maximum(panel, panel[partner]), panel)
        is_moved = (target != panel).any()
        moved = (
            move_columns(graph, plain, bounds, target[plain.perm]) if is_moved else plain._replace(panel_bounds=bounds)
        )
        return _Candidate(name, moved, stored_sizes(moved.supernodes)[1], stored_sizes(plain.supernodes)[1])

    if known is not None and (pairing.tied == NONE).all():
        best = eliminate(known.perm, pairing.tied)._replace(name=known.summary.ordering)
    else:
        best = eliminate(options.ordering_for(pattern.n), pairing.tied)
    if best.flops > COSTLY_WAITING * best.flops_without_waiting and best.name not in ("given", "natural"):
        best = min(best, eliminate(best.name, pairing.partner), key=lambda candidate: candidate.flops)
    summary = summarize(best.name, tree_in_order(graph, best.elimination.perm), len(last))
    structure = complete_structure(pattern, best.elimination, summary, product, threads)
    return_freed_memory(structure.factor_bytes(DOUBLE), threads - 1)
    return structure


def options_of(structure: Structure) -> AnalysisOptions:
    """As far as the structure shows them."""
    name, count = structure.summary.ordering, structure.summary.num_last
    last = structure.perm[structure.n - count :] if count else None
    return AnalysisOptions(structure.perm if name == "given" else name, last=last)


def pairing_of(pattern: CanonicalPattern, sizes: Ints, balance: Balance, last: Ints) -> Pairing:
    diagonal = sizes[pattern.symmetry.diagonal] + balance.exponents.rows + balance.exponents.columns
    return pair_up(pattern.graph, diagonal, balance.matched, last)


def split_pairs(structure: Structure, sizes: Ints, balance: Balance) -> int:
    """How many unknowns need a partner that lies in another panel. None do in an order that the caller has fixed."""
    if structure.panel_bounds is None or structure.summary.ordering in ("given", "natural"):
        return 0
    last = structure.perm[structure.n - structure.summary.num_last :]
    panel = owners(np.diff(structure.panel_bounds))[structure.place]
    tied = pairing_of(structure.pattern, sizes, balance, last).tied
    return int(np.count_nonzero((tied != NONE) & (panel != panel[tied])))


def with_delays(structure: Structure, columns: Ints, targets: Ints) -> Structure:
    """A structure in which some columns lie in other panels, further up the tree."""
    target, bounds = owners(schedule_of(structure).layout.panels["width"]), structure.panel_bounds
    assert bounds is not None
    if (target[columns] == targets).all():
        return structure
    target[columns] = targets
    moved = move_columns(structure.pattern.graph, Elimination(structure.perm, structure.supernodes), bounds, target)
    return complete_structure(structure.pattern, moved, structure.summary, structure.product)._replace(
        row_order=structure.row_order
    )
