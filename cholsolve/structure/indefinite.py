"""The analysis of an indefinite matrix: the usual steps, in an order that makes good pivots likely."""

import numpy as np

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.options import AnalysisOptions, product_for
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.scaling import equilibrate
from cholsolve.ordering.choice import choose_ordering
from cholsolve.ordering.pairs import SMALL, match, strengths_of, with_pairs_joined
from cholsolve.ordering.supervariables import tree_in_order
from cholsolve.records import NONE, Elimination, Flags, Floats, Graph, Ints, Supernodes
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.record import Structure, summarize
from cholsolve.structure.steps import complete_structure, schedule_of
from cholsolve.symbolic.delays import ancestors, move_columns
from cholsolve.symbolic.indexing import inverse_of, owners
from cholsolve.symbolic.layout import TASK_PANEL_WIDTH, panel_bounds
from cholsolve.symbolic.reordering import reorder_columns
from cholsolve.symbolic.rows import stored_sizes
from cholsolve.symbolic.supernodes import find_supernodes

COSTLY_WAITING = 1.2  # if waiting for partners raises the flops by more, ordering the pairs as one is tried too


@without_any_traps
def analyze_indefinite(pattern: CanonicalPattern, values: Floats, options: AnalysisOptions, steps: int) -> Structure:
    """The values are canonical, and only their sizes count."""
    last, asked, graph = options.last_unknowns(pattern.n), options.ordering_for(pattern.n), pattern.graph
    strengths = _strengths(pattern, values)
    strengths[np.isin(graph.indices, last)] = 0  # they are nobody's partner, since they must stay where they are
    is_small = strengths[pattern.symmetry.diagonal] < SMALL
    is_small[last] = False

    def eliminate(ordered: Graph) -> tuple[str, Elimination, float]:
        ordering = choose_ordering(ordered, asked, last, steps, options.threads_for(pattern.n))
        plain = find_supernodes(ordered, ordering.tree, last, options.merge, pivots=True)
        plain = reorder_columns(plain, options.reorder, len(last))
        return ordering.name, _after_partners(graph, plain, strengths, is_small), _flops(plain.supernodes)

    name, elimination, plain_flops = eliminate(graph)
    if (flops := _flops(elimination.supernodes)) > COSTLY_WAITING * plain_flops and name not in ("given", "natural"):
        fewest_choices_first = np.argsort(np.diff(graph.indptr), kind="stable")
        partner = match(graph, strengths, is_small, fewest_choices_first, np.zeros(pattern.n))
        if _flops((paired := eliminate(with_pairs_joined(graph, partner)))[1].supernodes) < flops:
            name, elimination, _ = paired
    summary = summarize(name, tree_in_order(graph, elimination.perm), len(last))
    return complete_structure(pattern, elimination, summary, product_for(options.definite, options.hermitian))


def with_delays(structure: Structure, columns: Ints, levels: Ints) -> Structure:
    """A structure in which some columns lie that many panels further up the tree."""
    panels, bounds = schedule_of(structure).layout.panels, structure.panel_bounds
    assert bounds is not None
    target = owners(panels["width"])
    target[columns] = ancestors(panels["parent"], target[columns], levels)
    moved = move_columns(structure.pattern.graph, Elimination(structure.perm, structure.supernodes), bounds, target)
    return complete_structure(structure.pattern, moved, structure.summary, structure.product)


def _strengths(pattern: CanonicalPattern, values: Floats) -> Floats:
    sizes = np.nan_to_num(abs(values), posinf=0)  # the factorization will say what is wrong with them
    return strengths_of(pattern.graph, sizes * equilibrate(Rows(pattern), sizes)[pattern.graph.indices])


def _after_partners(graph: Graph, elimination: Elimination, strengths: Floats, is_small: Flags) -> Elimination:
    """Move each unknown that has a small diagonal to its partner's panel, if that comes later."""
    perm, bounds = elimination.perm, panel_bounds(elimination.supernodes, TASK_PANEL_WIDTH)
    panel = owners(np.diff(bounds))[inverse_of(perm)]
    partner = match(graph, strengths, is_small, perm, panel)
    target = np.where(is_small & (partner != NONE), np.maximum(panel, panel[partner]), panel)
    return move_columns(graph, elimination, bounds, target[perm])


def _flops(supernodes: Supernodes) -> int:
    return stored_sizes(supernodes)[1]
