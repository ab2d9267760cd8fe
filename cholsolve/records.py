"""The records that the phases share. docs/architecture.md has a glossary.

Indices are in elimination order unless a comment says "caller's". Tables are NumPy structured arrays,
so that compiled code reads `panels[p].width`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Ints: TypeAlias = NDArray[Any]  # int32 for rows and columns, int64 for offsets
Floats: TypeAlias = NDArray[Any]  # real or complex
Dtype: TypeAlias = np.dtype[Any]
Flags: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one row of a table
Sparse: TypeAlias = sp.sparray  # or an spmatrix, which has the same members
MatrixLike: TypeAlias = Sparse | sp.spmatrix | ArrayLike  # what callers may pass as a matrix, or as vectors
Index: TypeAlias = Any  # unsigned in hot loops, which spares them numba's test for negative indices

NONE = -1
SLACK = 64  # numbers at the end of an array that vector loads may run over


def table_type(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


class Graph(NamedTuple):
    """Sorted index lists: those of `v` are `indices[indptr[v]:indptr[v + 1]]`."""

    indptr: Ints
    indices: Ints


class Symmetry(NamedTuple):
    """The canonical pattern, in the caller's numbering. It holds no column indices, because the pairs imply them."""

    indptr: Ints
    diagonal: Ints  # per row, the place of its diagonal entry
    mirrors: Ints  # for the entries right of the diagonal, row by row, the places of their mirror images


class Order(NamedTuple):
    """Vertices in the order of their elimination."""

    vertices: Ints
    counts: Ints | None = None  # for each of those, the weight of the rows in its first column of L


class EliminationTree(NamedTuple):
    """A postordered elimination order, with the shape of the factor that it gives."""

    perm: Ints
    parent: Ints
    colcount: Ints  # entries in each column of L, the diagonal included


class Partition(NamedTuple):
    """Consecutive columns grouped into supernodes, before their rows are known."""

    width: Ints
    height: Ints
    parent: Ints


class Supernodes(NamedTuple):
    """Supernode J holds the columns `first_column[J]:first_column[J + 1]`.

    Its rows, own columns first, are `rows[row_start[J]:row_start[J + 1]]`. A root's parent is -1.
    """

    first_column: Ints
    parent: Ints
    row_start: Ints
    rows: Ints


class Ordering(NamedTuple):
    name: str
    tree: EliminationTree


class Elimination(NamedTuple):
    """An order of elimination, and the supernodes of the factor in that order."""

    perm: Ints
    supernodes: Supernodes
    panel_bounds: Ints | None = None  # each panel's first column, and n. Only pivoting needs to fix them


class Blocks(NamedTuple):
    """The runs of consecutive rows below each supernode: those of J are `start[J]:start[J + 1]`."""

    start: Ints
    first_row: Ints
    size: Ints


# Consecutive columns of one supernode, stored column-major from their diagonal block down.
PANEL = table_type(
    offset="i8",  # into the factor's storage
    row_start="i8",  # into Layout.rows
    first_entry="i8",  # its entries of A are first_entry:end_entry
    end_entry="i8",
    first_column="i4",
    width="i4",
    height="i4",
    stride="i4",  # the leading dimension
    taper="i4",  # 1 if each column is one number shorter than the last, and 0 for a rectangle
    parent="i4",
    first_update="i4",  # the updates that it sends are Layout.updates[first_update:end_update]
    end_update="i4",
    first_incoming="i4",  # those that it receives are listed in Layout.incoming[first_incoming:end_incoming]
    end_incoming="i4",
    first_source="i4",  # the earliest panel that updates it, or itself
)
UNTAPERED = 0  # as a taper

# All that one panel subtracts from another.
UPDATE = table_type(
    relind="i8",  # where Layout.relind places the source's rows, from `first_row` down, in the target
    source="i4",
    target="i4",
    first_row="i4",  # the first source row that is a column of the target
    columns="i4",  # how many are
)

# What one thread does in one go: whole panels, or one slab of a single panel's rows.
TASK = table_type(
    work="f8",  # predicted nanoseconds
    first_panel="i4",
    end_panel="i4",
    first_row="i4",
    end_row="i4",
    slabs="i4",  # the number of tasks that share the panel
)
ALL_ROWS = np.iinfo(np.int32).max

# A connected piece of the tree that one thread solves with, in one go.
SUBTREE = table_type(
    first="i4",  # its panels are listed in Subtrees.panels[first:end]
    end="i4",
    parent="i4",
    first_child="i4",
    next_sibling="i4",
    first_slot="i4",  # its private copies of the rows above it are first_slot:end_slot of the work vector
    end_slot="i4",
)


class Layout(NamedTuple):
    """Where the factor's numbers live, and which panel updates which."""

    panels: Table
    updates: Table
    incoming: Ints
    relind: Ints  # as in the paper: a row's distance from the bottom of the target's row list
    rows: Ints
    diagonal: Ints  # per column, the index of its first entry of A, which is the diagonal one
    sources: Ints  # per entry of A's lower triangle, the place of its mirror image in the canonical values
    drops: Ints  # per entry, how many of its panel's rows it lies below the diagonal


FETCH, FINISH = 1, 2  # a task's two stages: taking the updates of earlier tasks, and factoring its own panels


class TaskGraph(NamedTuple):
    """Tasks in elimination order, and the order in which several threads should claim them."""

    tasks: Table
    shared_order: Ints
    useful_threads: int
    is_serial: bool = False  # the paper's schedule: each task sends its updates to every target
    stages: int = FETCH | FINISH  # between the two, a distributed factor adds the other ranks' updates


class Subtrees(NamedTuple):
    """The tree cut up for solves. The work vector holds the n unknowns and then each subtree's slots."""

    subtrees: Table  # children before parents
    panels: Ints
    rows: Ints  # Layout.rows, with each row above a subtree replaced by its slot, and some slack
    origin: Ints  # per slot, the place in the work vector that the parent subtree has for that row


# Unsigned, which spares scalar code numba's test for negative indices.
SIMPLICIAL_COLUMN = table_type(index="u4", offset="u4", end="u4")  # it lies at offset:end, from its diagonal entry down
SIMPLICIAL_ENTRY = table_type(row="u4", column="u4", offset="u4")  # an entry below the diagonal


class SimplicialProgram(NamedTuple):
    """A factorization written out as scalar operations. See symbolic/simplicial.py."""

    columns: Table
    entries: Table
    places: Ints  # per entry of A's lower triangle, its offset in the storage
    targets: Ints  # per product of two entries of a column, the offset that it is subtracted from


class Schedule(NamedTuple):
    """The work on a structure's numbers: its panels, and how the factorization and the solves go through them."""

    layout: Layout
    task_graph: TaskGraph
    subtrees: Subtrees
    simplicial: SimplicialProgram | None
    tapered_width: int = 0  # the widest panel that may taper


# How A is factored: as L L^H; as W S W^H with signs in S; if complex symmetric, as W S W^T with phases in S;
# or as W V^H.
DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC, UNSYMMETRIC = range(4)


# What cdiv has found of a column of W. Threads set each flag without a lock. See kernels/pivot_rules.py.
FINDING = table_type(is_large="i4", is_unusable="i4", is_pinned="i4")
FLAGS_PER_COLUMN = FINDING.itemsize // 4
# By the real dtype's letter. A pivot below it is only rounding error, in a matrix that is scaled to entries of about 1.
NULL_PIVOT = {"f": 50 * 2.0**-23, "d": 2000 * 2.0**-52}


class Pivoting(NamedTuple):
    """What an indefinite factor holds for each column, besides W. A definite one has empty arrays.

    Before a panel is factored, its unknowns are swapped, and then some neighbours are rotated.
    """

    signs: Floats  # the diagonal of S
    swaps: Ints  # how many columns further on the unknown lies that this one is swapped with
    turns: Floats  # the phase of the rotation of this column and the next, or 0 for none
    findings: Ints  # a table of FINDING, as plain numbers
    backup: Floats  # room for one task's rows of a panel; each thread has its own
    limits: Floats  # on |W_ij|^2, beyond which a column is large, and too large to use
    scale: Floats  # of the columns of A, in double precision
    row_scale: Floats  # the same array, if A is symmetric
    row_swaps: Ints  # likewise
    upper: int  # how much further on each panel's second half lies, or 0. See kernels/lu_pivots.py
    mirrors: Ints  # for that case: as `Layout.sources`, but the places of the entries themselves


# Some rows of a compressed panel, as X Z. X has `rank` columns, and Z follows it. A dense block is Z alone.
ROW_BLOCK = table_type(offset="i8", first_row="i4", height="i4", rank="i4")
DENSE = -1  # as a rank
TALLEST_BLOCK = 160


class LowRank(NamedTuple):
    """The compressed panels. Each is worked on in a thread's `room`, and only its result goes into the storage."""

    triangles: Ints  # per panel, the offset of its diagonal block, or NONE if it is dense
    first_block: Ints  # per panel, and one more
    blocks: Table
    end: Ints  # one number: how far the storage is in use. Beyond its length, the blocks have not fitted
    tolerance: Floats  # one number
    room: Floats
    work: Floats


MaybeLowRank: TypeAlias = Any  # a LowRank, or () if no panel is compressed


class Inertia(NamedTuple):
    """How many of a matrix's eigenvalues have each sign."""

    positive: int
    negative: int
    zero: int


class Slogdet(NamedTuple):
    """The determinant is sign * exp(logabsdet)."""

    sign: complex
    logabsdet: float


class Values(NamedTuple):
    """One step's matrix, which has been checked."""

    data: Floats  # canonical, in double precision
    by_rows: bool = True  # whether they are A's, and not its transpose's
    shift: float = 0.0
    scales: tuple[Floats, Floats] | None = None  # of the rows and of the columns, for a form that scales
    is_lasting: bool = False  # whether `data` stays as it is for as long as the factor serves, and needs no copy
    is_blurred: bool = False  # whether tiny entries differ from their mirror images, which may be more than noise


class Operands(NamedTuple):
    """The floating-point arrays that a factorization reads and writes."""

    values: Floats  # canonical, in double precision
    conjugate: bool  # whether those are of A, and not of its transpose
    entries: Floats  # receives the factor's own copy of that triangle, unless it is empty
    storage: Floats  # the panels of L
    reciprocals: Floats  # 1 / L[j, j]
    shift: float
    floors: Floats  # a pivot below this share of its diagonal entry is reported
    is_preloaded: bool  # A is added to what the panels hold, and not to zero
    pivoting: Pivoting
    low_rank: MaybeLowRank
    is_inexact: bool  # A is definite and scaled to a unit diagonal, and subnormal numbers do not matter
