import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import Delaunay
from support import assert_solves, poisson, random_spd

import cholsolve
from cholsolve.ordering.amd import DAMPED_FILL, order_in_stages
from cholsolve.ordering.dissection import Dissection
from cholsolve.ordering.level_sets import cut_by_landmark
from cholsolve.ordering.multilevel import multilevel_cut
from cholsolve.ordering.separators import LEVELS_PER_STAGE, Separators
from cholsolve.ordering.smoothing import smooth
from cholsolve.ordering.subgraphs import LEFT, RIGHT, SEPARATOR, Subgraph
from cholsolve.records import NONE, Graph
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.counts import counted_tree

cut_by_landmark, multilevel_cut, smooth = map(kernel, (cut_by_landmark, multilevel_cut, smooth))


def graph_of(links):
    return Graph(links.indptr.astype(np.int64), links.indices.astype(np.int32))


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
    piece, n = piece_of(links, weights), len(weights)
    distances, (rough, smoothed, coarse) = np.empty(4 * n, np.int32), np.empty((3, n), np.int8)
    distances[:n] = shortest_path(links.toarray() != 0, indices=0)
    for known in range(1, seed + 1 + (seed == 0)):
        cut_by_landmark(piece, distances, known, rough)
    smoothed[:] = rough
    for sides, (_, size) in [(smoothed, smooth(piece, smoothed)), (coarse, multilevel_cut(piece, seed, coarse))]:
        assert size == weights[sides == SEPARATOR].sum()
    for sides in (rough, smoothed, coarse):
        assert links[sides == LEFT][:, sides == RIGHT].nnz == 0


def test_the_top_separators_leave_domains_that_do_not_touch():
    links = links_of(mesh(30_000, 2))
    separators = Separators(graph_of(links), np.ones(30_000, int), np.arange(30_000) % 500 == 1)
    separators.cut_all(2)
    inside = np.flatnonzero((np.arange(30_000) % 500 != 1) & ~np.isin(separators.level, range(LEVELS_PER_STAGE)))
    count, component = connected_components(links[inside][:, inside])
    assert len(set(zip(component, separators.domain[inside], strict=True))) == count >= 2**LEVELS_PER_STAGE
    assert len(set(separators.domain[inside])) == count


def test_smoothing_straightens_a_thick_separator():
    column = np.tile(np.arange(41), 10)
    sides = np.select([column < 15, column > 18], [LEFT, RIGHT], SEPARATOR).astype(np.int8)
    assert smooth(piece_of(links_of(poisson(41, 10))), sides)[1] == 10


def test_coarsening_finds_a_neck():
    links = sp.block_diag([poisson(20, 20)] * 2) + joining([610], [210], 800)
    assert multilevel_cut(piece_of(links_of(links)), 0, np.empty(800, np.int8))[1] == 1


@given(connected_graphs())
def test_greedy_elimination_keeps_to_its_stages(graph):
    links, weights = graph
    stages, is_last = weights * 7 % 5 * 2, np.arange(len(weights)) % 11 == 3
    order, _ = order_in_stages(graph_of(links), weights, np.where(is_last, NONE, stages), DAMPED_FILL)
    np.testing.assert_array_equal(np.sort(order), np.flatnonzero(~is_last))
    assert (np.diff(stages[order]) >= 0).all()


@pytest.mark.parametrize(
    "build", [lambda: mesh(9000, 2), lambda: mesh(3000, 3), lambda: sp.block_diag([poisson(30, 40)] * 3)]
)
def test_a_dissection_knows_its_own_column_counts(build):
    graph = graph_of(links_of(build()))
    weights = np.arange(len(graph.indptr) - 1) % 3 + 1
    order, counts = Dissection(graph, weights, weights == 0).order(2)
    assert np.array_equal(counted_tree(graph, order, weights, counts), counted_tree(graph, order, weights))


@pytest.mark.parametrize("sides", [(100, 100), (190, 190), (21, 21, 21), (600, 5, 5), (150, 15, 8)])
def test_spare_threads_never_change_the_choice(sides):
    one, *others = (cholsolve.analyze(poisson(*sides), threads=threads) for threads in (1, 2, 5))
    assert all(np.array_equal(one.perm, other.perm) for other in others)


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


@pytest.mark.parametrize("ordering", ["dissection", "auto"])
@pytest.mark.parametrize("build", [lambda: mesh(9000, 3), lambda: poisson(250, 250)], ids=["tetrahedra", "square"])
def test_the_analysis_is_the_same_on_any_number_of_threads(build, ordering):
    A = build()
    first, *others = (cholsolve.analyze(A, ordering=ordering, threads=threads) for threads in (1, 1, 2, 5))
    expected = first.factor(A).solve(np.ones(A.shape[0]))
    for analysis in others:
        np.testing.assert_array_equal(analysis.perm, first.perm)
        np.testing.assert_array_equal(analysis.factor(A).solve(np.ones(A.shape[0])), expected)
    assert_solves(first.factor(A), A)
