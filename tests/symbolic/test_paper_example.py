"""The worked examples of Karsavuran, Ng, Peyton and Peyton, counted from 0."""

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.comparison.ll import scatter_indmap
from cholsolve.comparison.rl import compose
from cholsolve.runtime.jit import kernel
from cholsolve.structure.steps import schedule_of

BELOW_DIAGONAL = {0: [1, 4, 5, 8], 1: [4, 8], 2: [3, 4, 6, 7], 3: [4, 7], 4: [5, 7], 5: [6, 8], 6: [7], 7: [8]}


def analysed(reorder):
    A = 9 * np.eye(9)
    for column, rows in BELOW_DIAGONAL.items():
        A[rows, column] = A[column, rows] = -1
    return cholsolve.analyze(sp.csr_array(A), ordering="natural", merge=0, reorder=reorder)


def test_three_supernodes():
    supernodes = analysed(None).supernodes
    assert analysed(None).perm.tolist() == list(range(9))
    assert (supernodes.first_column.tolist(), supernodes.parent.tolist()) == ([0, 2, 4, 9], [2, 2, -1])
    assert supernodes.rows.tolist() == [0, 1, 4, 5, 8, 2, 3, 4, 6, 7, 4, 5, 6, 7, 8]


def test_refinement_leaves_one_block_from_each_child():
    assert np.diff(analysed(None).blocks.start).tolist() == [2, 2, 0]
    assert np.diff(analysed("pr").blocks.start).tolist() == [1, 1, 0]
    assert np.diff(analysed("tsp").blocks.start).tolist() == [1, 1, 0]


def test_relative_indices():
    analysis = analysed(None)
    assert [analysis.relative_indices(child, 2).tolist() for child in (0, 1)] == [[4, 3, 0], [4, 2, 1]]
    assert schedule_of(analysis._structure, is_serial=True).layout.relind[:6].tolist() == [4, 3, 0, 4, 2, 1]
    assert (8 - analysis.blocks.first_row).tolist() == [4, 0, 4, 2]  # one index per block


def test_indmap():
    indmap = np.zeros(9, np.int32)
    kernel(scatter_indmap)(np.arange(4, 9, dtype=np.int32), indmap)
    assert (indmap[4:].tolist(), indmap[[4, 5, 8]].tolist()) == ([4, 3, 2, 1, 0], [4, 3, 0])


def test_composing_relative_indices():
    relind = np.array([5, 3, 1], np.int32)
    kernel(compose)(relind, np.array([99, 99, 7, 99, 4, 99, 2, 99], np.int32))
    assert relind.tolist() == [7, 4, 2]
