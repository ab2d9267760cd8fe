import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import Delaunay
from support import assert_solves, poisson, random_spd

import cholsolve
from cholsolve.ordering.amd import amd_order
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.level_sets import Landmarks
from cholsolve.ordering.multilevel import multilevel_cut
from cholsolve.ordering.smoothing import smoothed
from cholsolve.ordering.subgraphs import LEFT, RIGHT, SEPARATOR, Subgraph, components
from cholsolve.records import Graph


def links_of(A):
    half = sp.tril(abs(A), -1)
    return sp.csr_array(half + half.T)


def piece_of(links, weights=None):
    weights = np.ones(links.shape[0]) if weights is None else weights
    return Subgraph(links.indptr.astype(np.uint64), links.indices.astype(np.uint32), weights.astype(np.int32))


def laplacian_plus_identity(links):
    links = links_of(links + links.T)
    return sp.csr_array(sp.diags(links.sum(axis=1) + 1) - links)


def joining(first, second, n):
    return sp.coo_array((np.ones(len(first)), (first, second)), shape=(n, n))


def mesh(n, dimensions):
    cells = Delaunay(np.random.default_rng(0).random((n, dimensions))).simplices
    corners = dimensions + 1
    return laplacian_plus_identity(joining(np.repeat(cells, corners), np.tile(cells, corners).ravel(), n))


@st.composite
def connected_graphs(draw):
    """A random tree and some more edges, with weights."""
    n, rng = draw(st.integers(2, 400)), np.random.default_rng(draw(st.integers(0, 999)))
    child, extra = np.arange(1, n), rng.integers(0, n, (2, draw(st.integers(0, 2 * n))))
    parent = np.maximum(child - rng.integers(1, draw(st.sampled_from([2, 10, 1000])), n - 1), 0)
    half = joining(child, parent, n) + joining(*extra, n)
    return links_of(half + half.T), rng.integers(1, draw(st.sampled_from([2, 7, 500])), n)


@given(connected_graphs(), st.integers(0, 3))
def test_every_cut_separates_and_knows_its_size(graph, seed):
    links, weights = graph
    piece = piece_of(links, weights)
    landmarks = Landmarks(piece, 3)
    rough = [landmarks.next_sides() for _ in range(3)]
    cuts = [multilevel_cut(piece, seed), *(smoothed(piece, sides.copy()) for sides in rough)]
    for sides in rough + [cut.sides for cut in cuts]:
        assert links[sides == LEFT][:, sides == RIGHT].nnz == 0
    for cut in cuts:
        assert cut.size == weights[cut.sides == SEPARATOR].sum()


@given(connected_graphs(), st.integers(0, 5))
def test_components_are_those_that_scipy_finds(graph, too_small):
    links, weights = graph
    is_removed = np.arange(len(weights)) % 5 == 1
    joined, names, distances, bounds = components(piece_of(links, weights), is_removed, too_small)
    sizes = np.bincount(connected_components(links[~is_removed][:, ~is_removed])[1])
    assert sorted(bounds[:, 1] - bounds[:, 0]) == sorted(sizes[sizes > too_small])
    for first, end in bounds:
        members, indptr = names[first:end], joined.indptr[first : end + 1].astype(int)
        indices, expected = joined.indices[indptr[0] : indptr[-1]], links[members][:, members]
        found = sp.csr_array((np.ones(len(indices)), indices, indptr - indptr[0]), shape=expected.shape)
        np.testing.assert_array_equal(found.toarray(), expected.toarray() != 0)
        np.testing.assert_array_equal(joined.weights[first:end], weights[members])
        np.testing.assert_array_equal(distances[first:end], shortest_path(expected.toarray() != 0, indices=0))


def test_smoothing_straightens_a_thick_separator():
    column = np.tile(np.arange(41), 10)
    sides = np.select([column < 15, column > 18], [LEFT, RIGHT], SEPARATOR).astype(np.int8)
    assert smoothed(piece_of(links_of(poisson(41, 10))), sides).size == 10


def test_coarsening_finds_a_neck():
    links = sp.block_diag([poisson(20, 20)] * 2) + joining([610], [210], 800)
    assert multilevel_cut(piece_of(links_of(links)), 0).size == 1


@given(connected_graphs())
def test_greedy_elimination_keeps_to_its_stages(graph):
    links, weights = graph
    stages, is_last = weights * 7 % 5 * 2, np.arange(len(weights)) % 11 == 3
    graph = Graph(links.indptr.astype(np.int64), links.indices.astype(np.int32))
    order = amd_order(graph, weights, is_last, stages=stages)
    np.testing.assert_array_equal(np.sort(order), np.flatnonzero(~is_last))
    assert (np.diff(stages[order[~dense_rows(graph)[order]]]) >= 0).all()


@pytest.mark.parametrize(
    ("build", "share"),
    [
        (lambda: poisson(24, 24, 24), 0.8),
        (lambda: poisson(150, 150), 1.0),
        (lambda: mesh(8000, 2), 1.15),
        (lambda: mesh(4000, 3), 1.15),
    ],
    ids=["cube", "square", "triangles", "tetrahedra"],
)
def test_dissection_keeps_up_with_metis(build, share):
    A = build()
    assert cholsolve.analyze(A, ordering="dissection").flops < share * cholsolve.analyze(A, ordering="metis").flops


AWKWARD = {
    "chain": lambda: poisson(3000),
    "islands": lambda: sp.block_diag([poisson(17, 17), sp.eye(300), poisson(7, 7, 7), poisson(2)]),
    "star": lambda: laplacian_plus_identity(joining(np.arange(900), np.zeros(900, int), 900)),
    "stars": lambda: laplacian_plus_identity(joining(np.arange(3000), np.arange(3000) // 300, 3000)),
    "no small separator": lambda: random_spd(500, 0.1),
    "empty": lambda: sp.csr_array((0, 0)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_dissection_copes_with_any_graph(name):
    A = sp.csr_array(AWKWARD[name]())
    last = np.arange(A.shape[0])[5::97]
    factor = cholsolve.cholesky(A, ordering="dissection", last=last)
    np.testing.assert_array_equal(factor.analysis.perm[A.shape[0] - len(last) :], last)
    np.testing.assert_allclose(factor.solve(A @ np.ones(A.shape[0])), 1)


def test_dissection_gives_the_same_order_every_time():
    A = mesh(3000, 3)
    first, second = (cholsolve.analyze(A, ordering="dissection") for _ in range(2))
    np.testing.assert_array_equal(first.perm, second.perm)
    assert_solves(first.factor(A), A)
