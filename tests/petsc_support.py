"""PETSc objects from SciPy ones, spread over however many ranks the tests run on."""

import ctypes

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from support import backward_error, hermitian_like, poisson, vectors

WORLD = PETSc.COMM_WORLD.tompi4py()
PC_FAILED = -11
OURS = {"pc_type": "python", "pc_python_type": "petsc_plugin.CholeskyPC"}
DIRECT = {"ksp_type": "preonly", **OURS}
SOLVER_TYPE = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholsolve"}

DOORS = {"pc": DIRECT | {"pc_cholsolve_definite": "auto"}, "mat": SOLVER_TYPE}  # by how their options begin


def model(*sides):
    return hermitian_like(poisson(*(sides or (9, 8))), PETSc.ScalarType)


def prefixed(prefix, options):
    return {prefix + name: value for name, value in options.items()}


def to_mat(A, rows=None, block=1):
    """`rows` is how many this rank gets."""
    A, n = sp.csr_array(A), A.shape[0]
    rows = block * len(np.array_split(range(n // block), WORLD.size)[WORLD.rank]) if rows is None else rows
    first = WORLD.scan(rows) - rows
    mine = A[first : first + rows].sorted_indices()
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data.astype(PETSc.ScalarType)
    mat = PETSc.Mat().createAIJ(((rows, n), (rows, n)), bsize=block, csr=csr)
    mat.assemble()
    return mat


def assign(mat, A):
    """Overwrite a Mat's values, and add entries to it if need be."""
    mine = sp.csr_array(A)[slice(*mat.getOwnershipRange())]
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    mat.zeroEntries()
    mat.setValuesCSR(mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data)
    mat.assemble()


def to_vec(mat, array):
    vec = PETSc.Vec().createMPI((mat.getLocalSize()[0], len(array))) if mat.getType() == "nest" else mat.createVecLeft()
    vec.array[:] = array[slice(*vec.getOwnershipRange())]
    return vec


def to_array(vec):
    return np.concatenate(WORLD.allgather(vec.array_r.copy()))


def set_options(options):
    for name, value in options.items():
        PETSc.Options()[name] = value


def make_ksp(mat, options=None, base=DIRECT, prefix=""):
    set_options(prefixed(prefix, base | (options or {})))
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix or None)
    ksp.setOperators(mat)
    ksp.setFromOptions()
    return ksp


def door_ksp(door, A, options=None, **ours):
    """`ours` are the door's own options."""
    mat = A if isinstance(A, PETSc.Mat) else to_mat(A)
    return make_ksp(mat, (options or {}) | prefixed(f"{door}_cholsolve_", ours), DOORS[door])


def factor_of(ksp):
    ksp.getPC().setUp()
    return ksp.getPC().getFactorMatrix()


def call(routine, *arguments):
    """A routine that petsc4py lacks."""
    handles = (ctypes.c_void_p(each.handle) if isinstance(each, PETSc.Object) else each for each in arguments)
    if code := getattr(library := ctypes.CDLL(PETSc.__file__), routine)(*handles):
        library.PetscErrorMessage(code, None, ctypes.byref(text := ctypes.c_char_p()))
        (error := PETSc.Error(code))._traceback = [text.value.decode()]  # newer versions do not fill it in
        raise error


def to_dense(B, rows=None):
    rows = len(np.array_split(B, WORLD.size)[WORLD.rank]) if rows is None else rows
    mat = PETSc.Mat().createDense(((rows, len(B)), (PETSc.DECIDE, B.shape[1])))
    mat.setUp()
    mat.getDenseArray()[:] = B[slice(*mat.getOwnershipRange())]
    mat.assemble()
    return mat


def from_dense(mat):
    return np.vstack(WORLD.allgather(mat.getDenseArray().copy()))


def context(ksp):
    return ksp.getPC().getPythonContext()


def right_side(n):
    return vectors(n, dtype=PETSc.ScalarType)


def solve(ksp, b=None, how=None):
    mat = ksp.getOperators()[0]
    rhs = to_vec(mat, right_side(mat.getSize()[0]) if b is None else b)
    x = rhs.duplicate()
    x.set(0)
    (how or ksp.solve)(rhs, x)
    return to_array(x)


def assert_solved(ksp, A, tolerance=1e-14):
    x = solve(ksp)
    assert ksp.getConvergedReason() > 0
    assert backward_error(A, x, right_side(A.shape[0])) < tolerance


def assert_failed(ksp):
    solve(ksp)
    assert WORLD.allgather(ksp.getConvergedReason()) == [PC_FAILED] * WORLD.size


def failed_reason(ksp):
    reason = ctypes.c_int()
    ctypes.CDLL(PETSc.__file__).PCGetFailedReason(ctypes.c_void_p(ksp.getPC().handle), ctypes.byref(reason))
    return reason.value


def on_first_rank(question):
    return WORLD.bcast(question() if WORLD.rank == 0 else None)


def viewed(viewable, folder):
    path = WORLD.bcast(folder / "view.txt")
    viewer = PETSc.Viewer().createASCII(str(path))
    viewable.view(viewer)
    viewer.destroy()
    return on_first_rank(path.read_text)


def root_cause(error):
    """Newer PETScs wrap a Python exception in their own."""
    while isinstance(error, PETSc.Error) and (error.__cause__ or error.__context__):
        error = error.__cause__ or error.__context__
    return error


def unassembled_chain(elements=12):
    """A MATIS of bar elements with mass, a stretch of them on each rank, and the same matrix for SciPy."""
    n, nodes = elements * WORLD.size + 1, np.arange(elements + 1, dtype=PETSc.IntType) + elements * WORLD.rank
    element, whole = np.array([[1.1, -1.0], [-1.0, 1.1]]), np.zeros((n, n))
    for e in range(n - 1):
        whole[e : e + 2, e : e + 2] += element
    mat, numbering = PETSc.Mat().create(), PETSc.LGMap().create(nodes)
    mat.setSizes(n)
    mat.setType("is")
    mat.setLGMap(numbering, numbering)
    mat.setUp()
    mat.getISLocalMat().setPreallocationNNZ(3)
    for e in range(elements):
        mat.setValuesLocal([e, e + 1], [e, e + 1], element, addv=True)
    mat.assemble()
    return mat, whole
