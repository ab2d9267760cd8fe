"""Each symbolic step, against elimination on a dense pattern."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import assert_solves, poisson, random_spd

import cholsolve
from cholsolve.comparison.stack import lay_out_stack
from cholsolve.ordering.amd import amd_order
from cholsolve.ordering.supervariables import compress, tree_in_order
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic import entries
from cholsolve.symbolic.counts import counted_tree
from cholsolve.symbolic.etree import postordered_tree
from cholsolve.symbolic.graph import adjacency
from cholsolve.symbolic.indexing import offsets
from cholsolve.symbolic.supernodes import fundamental_partition

matrices = st.builds(random_spd, st.integers(1, 45), st.sampled_from([0.02, 0.06, 0.15, 0.5]), st.integers(0, 999))
options = st.fixed_dictionaries(
    {
        "ordering": st.sampled_from(["auto", "amd", "amf", "dissection", "metis", "natural"]),
        "reorder": st.sampled_from(["pr", "tsp", None]),
        "merge": st.sampled_from([None, 0, 0.125, 1.0]),
    }
)


def filled(A, perm):
    pattern = np.tril(A.toarray()[np.ix_(perm, perm)] != 0)
    for j in range(len(pattern)):
        below = j + np.flatnonzero(pattern[j:, j])
        pattern[np.ix_(below, below)] = True
    return np.tril(pattern)


def parents(L):
    return [next(iter(np.flatnonzero(L[:, j])[1:]), -1) for j in range(len(L))]


def graph_of(A):
    return adjacency(A.shape[0], A.tocoo().row.astype(np.int32), A.tocoo().col.astype(np.int32))


def shuffled(A):
    return np.random.default_rng(A.nnz).permutation(A.shape[0]).astype(np.int32)


def tree_of(A):
    return counted_tree(graph_of(A), shuffled(A), np.ones(A.shape[0], np.int64))


def row_lists(analysis):
    return np.split(analysis.supernodes.rows, analysis.supernodes.row_start[1:-1])


def stored_entries(analysis):
    width = np.diff(analysis.supernodes.first_column)
    return (width * np.diff(analysis.supernodes.row_start) - width * (width - 1) // 2).sum()


@given(matrices)
def test_elimination_tree(A):
    postorder, parent = postordered_tree(graph_of(A), shuffled(A))
    assert parent.tolist() == parents(filled(A, shuffled(A)[postorder]))


@given(matrices)
def test_postorder_and_column_counts(A):
    tree = tree_of(A)
    L = filled(A, tree.perm)
    assert L.sum() == filled(A, shuffled(A)).sum()
    assert (tree.parent.tolist(), tree.colcount.tolist()) == (parents(L), L.sum(axis=0).tolist())
    for node, parent in enumerate(tree.parent):  # all between a node and its parent descends from that parent
        assert all(0 <= tree.parent[between] <= parent for between in range(node, parent))


@given(matrices)
def test_fundamental_supernodes(A):
    tree = tree_of(A)
    L, parent = filled(A, tree.perm), tree.parent.tolist()
    continues = [
        j for j in range(1, len(L)) if parent[j - 1] == j and parent.count(j) == 1 and (L[j:, j] == L[j:, j - 1]).all()
    ]
    partition = fundamental_partition(tree, np.zeros(len(L), bool))
    assert offsets(partition.width)[:-1].tolist() == sorted(set(range(len(L))) - set(continues))


@given(matrices, st.integers(1, 3))
def test_counts_on_the_compressed_graph_are_those_of_the_whole(A, unknowns):
    A = sp.csr_array(sp.kron(A, np.ones((unknowns, unknowns))))
    compressed = compress(graph_of(A), np.empty(0, np.int32))
    tree = compressed.tree_of(amd_order(compressed.graph, compressed.weights, compressed.is_last))
    L = filled(A, tree.perm)
    assert len(compressed.weights) <= A.shape[0] // unknowns
    assert (tree.parent.tolist(), tree.colcount.tolist()) == (parents(L), L.sum(axis=0).tolist())


@given(matrices, st.integers(1, 4), st.integers(0, 5))
def test_a_given_order_is_counted_alike_however_it_parts_twins(A, unknowns, swaps):
    rng, by_node = np.random.default_rng(swaps), shuffled(A)[:, None] * unknowns + np.arange(unknowns, dtype=np.int32)
    A, perm = sp.csr_array(sp.kron(A, np.ones((unknowns, unknowns)))), rng.permuted(by_node, axis=1).ravel()
    for pair in rng.integers(0, len(perm), (swaps, 2)):
        perm[pair] = perm[pair[::-1]]
    expected = counted_tree(graph_of(A), perm, np.ones(len(perm), np.int64))
    np.testing.assert_array_equal(tree_in_order(graph_of(A), perm), expected)


@given(matrices)
def test_the_pairing_of_entries_gives_back_their_columns(A):
    graph = graph_of(A)
    np.testing.assert_array_equal(entries.graph_of(entries.find_symmetry(graph)).indices, graph.indices)


@given(matrices, options)
def test_supernodes_cover_the_factor_and_blocks_cover_their_rows(A, options):
    analysis = cholsolve.analyze(A, **options)
    L, first = filled(A, analysis.perm), analysis.supernodes.first_column
    assert sorted(analysis.perm) == list(range(len(L)))
    for j, rows in enumerate(row_lists(analysis)):
        width = first[j + 1] - first[j]
        assert rows.tolist() == sorted(set(rows))
        assert set(np.flatnonzero(L[:, first[j] : first[j + 1]].any(axis=1))) <= set(rows)
        for blocks, cuts in ((analysis.blocks, first), (analysis.maximal_blocks, [])):
            starts = [row for row in rows[width:] if row - 1 not in rows[width:] or row in cuts]
            mine = slice(blocks.start[j], blocks.start[j + 1])
            assert (blocks.first_row[mine].tolist(), blocks.size[mine].sum()) == (starts, len(rows) - width)
        if (parent := analysis.supernodes.parent[j]) >= 0:
            assert (
                row_lists(analysis)[parent][::-1][analysis.relative_indices(j, parent)].tolist()
                == rows[width:].tolist()
            )
    assert_solves(analysis.factor(A), A)


@given(matrices)
def test_without_merging_exactly_the_factor_is_stored(A):
    analysis = cholsolve.analyze(A, merge=0, reorder=None)
    counts = filled(A, analysis.perm).sum(axis=0)
    assert (stored_entries(analysis), analysis.nnz, analysis.flops) == (counts.sum(), counts.sum(), counts @ counts)


@pytest.mark.parametrize("budget", [0.02, 0.125, 0.5])
def test_merging_uses_its_budget_and_no_more(budget):
    analysis = cholsolve.analyze(poisson(40, 40), merge=budget)
    assert 0.9 * budget < stored_entries(analysis) / analysis.nnz - 1 <= budget


def test_reordering_within_supernodes_makes_fewer_blocks():
    plain, refined, toured = (
        cholsolve.analyze(poisson(12, 12, 12), ordering="metis", merge=0.125, reorder=how)
        for how in (None, "pr", "tsp")
    )
    assert refined.num_blocks < 0.6 * plain.num_blocks
    assert toured.num_blocks <= 1.1 * refined.num_blocks


@given(st.builds(random_spd, st.integers(2, 14), st.just(0.25), st.integers(0, 999)))
def test_no_order_of_siblings_needs_a_smaller_stack(A):
    layout = schedule_of(cholsolve.analyze(A, merge=0)._structure, is_serial=True).layout
    stack, panels = lay_out_stack(layout), layout.panels
    packed = stack.stacked * (stack.stacked + 1) // 2

    def least(node):
        square = (panels["height"][node] - panels["width"][node]) ** 2
        peaks = {child: max(least(child), square) for child in np.flatnonzero(panels["parent"] == node)}
        orders = itertools.permutations(peaks)
        return min(max([square] + [packed[list(o[:i])].sum() + peaks[c] for i, c in enumerate(o)]) for o in orders)

    assert stack.size == max(map(least, np.flatnonzero(panels["parent"] < 0)))
