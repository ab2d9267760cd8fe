"""`analyze` and its result."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cholsolve.errors import InputError
from cholsolve.factor import Factor
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.options import (
    ANALYSIS_OPTIONS,
    FACTOR_OPTIONS,
    AnalysisOptions,
    FactorOptions,
    product_for,
    refuse_unknown,
    whole_number,
)
from cholsolve.inputs.values import split_step
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import DEFINITE, UNSYMMETRIC, Blocks, Ints, MatrixLike, Supernodes
from cholsolve.runtime.machine import readable_size
from cholsolve.runtime.traps import without_traps
from cholsolve.structure.analyses import Analyses
from cholsolve.structure.record import Structure
from cholsolve.structure.snapshot import Snapshot, restore_structure, snapshot_structure
from cholsolve.symbolic.blocks import find_blocks, relative_indices
from cholsolve.systems.auto import Analyzed, analyzed


def analyze(
    A: MatrixLike,
    *,
    ordering: str | ArrayLike = "auto",
    reorder: str | None = "pr",
    merge: float | None = None,
    triangle: str | None = None,
    last: ArrayLike | None = None,
    definite: bool = True,
    hermitian: bool = True,
    threads: int | None = None,
    keep_order: bool = False,
    form: str | None = None,
    **unknown: object,
) -> "Analysis":
    """Order a sparsity pattern and plan its factorization. Stored zeros count as entries.

    form:     "cholesky", "ldl", "lu", or "auto" for the cheapest that is right at each step. None follows `definite`.
    ordering: "auto", "dissection", "metis", "amd", "amf", "natural", or a permutation.
    reorder:  "pr", "tsp" or None: how columns are reordered within supernodes to form large blocks.
    merge:    None merges supernodes for speed; a number is the share by which that may grow L.
    triangle: None if both triangles are stored; "lower" or "upper" reads only that one.
    last:     unknowns to eliminate last, for `Factor.schur` and cheap incremental refactorization.
    definite: False takes any symmetric matrix: negative, indefinite or singular. It means `form="ldl"`.
    hermitian: False takes a complex matrix that equals its plain transpose. It needs `definite=False`.
    threads:  the most threads to analyse on, which has no effect on the result. None is as in `Analysis.factor`.
    keep_order: True gives `perm`, `L` and the half solves in exactly the `ordering` given, "natural" or a permutation.

        analysis = cholsolve.analyze(A)
        factor = analysis.factor(A)
        x = factor.refactor(new_values).solve(b)
    """
    refuse_unknown(unknown, ANALYSIS_OPTIONS)
    options = AnalysisOptions(ordering, reorder, merge, triangle, last, definite, hermitian, threads, keep_order, form)
    return Analysis(*analyzed(A, options, MANY_STEPS)[0])


class Analysis:
    """The symbolic factorization of one pattern, made by `analyze`. Any number of factors and threads may share it."""

    _structure: Structure
    _analyzed: Analyzed

    def __init__(self, structure: Structure, analyses: Analyses | None = None) -> None:
        if not isinstance(structure, Structure):
            raise InputError("an Analysis is made by cholsolve.analyze(A)")
        self.__dict__.update(_structure=structure, _analyzed=Analyzed(structure, analyses))

    @without_traps
    def factor(
        self,
        A: MatrixLike,
        *,
        method: str = "rlb",
        blas: str = "auto",
        threads: int | None = None,
        schedule: str = "auto",
        kernels: str = "auto",
        dtype: DTypeLike | None = None,
        shift: ArrayLike = 0.0,
        check: bool | float = True,
        progress: Callable[[float], object] | None = None,
        hermitian: bool | None = None,
        compress: bool | float | None = None,
        **unknown: object,
    ) -> Factor:
        """Factor `A + shift I`. `A` is a matrix, or values lined up with the analysed matrix's `data`.

        method:   "rlb", or for comparison "rl", "ll", "mf" or "column".
        blas:     "auto", "mkl" or "openblas".
        threads:  None follows the CPU affinity, container quotas and OMP_NUM_THREADS.
        schedule: "auto" runs a task graph on the threads; "serial" gives them to BLAS.
        kernels:  "auto" uses our vector tiles where they are faster; "blas" never does.
        dtype:    None follows the values.
        check:    the test of symmetry, at this and every later step. False skips it, and a number is its tolerance.
        progress: called now and then with the fraction done.
        hermitian: None follows the analysis.
        compress: a tolerance such as 1e-4 makes a smaller Cholesky factor, on which solves iterate to full accuracy.
        """
        refuse_unknown(unknown, FACTOR_OPTIONS)
        options = FactorOptions(method, blas, threads, schedule, kernels, dtype, check, compress)
        product, is_open = self._structure.product, self._analyzed.analyses is not None
        if hermitian is not None and product != UNSYMMETRIC and not is_open:
            product = product_for(product == DEFINITE, hermitian)
        form = self._analyzed.blank_form(options, options.dtype_for(split_step(A)[1].dtype), product)
        return Factor(self, form).refactor(A, shift=shift, progress=progress)

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self._structure.n

    @property
    def perm(self) -> Ints:
        """The elimination order: L factors `A[perm][:, perm]`. Pivoting changes it to `Factor.perm`."""
        return read_only(self._structure.shown_perm)

    @property
    def ordering(self) -> str:
        """The ordering in use: "dissection", "metis", "amd", "amf", "natural" or "given"."""
        return self._structure.summary.ordering

    @property
    def nnz(self) -> int:
        """The entries of L, before supernodes are merged."""
        return self._structure.summary.nnz

    @property
    def flops(self) -> int:
        """The sum of L's squared column counts."""
        return self._structure.summary.flops

    @property
    def factor_bytes(self) -> int:
        """The memory that a float64 factor with default options takes."""
        return self._structure.factor_bytes(np.dtype(float))

    @property
    def num_supernodes(self) -> int:
        """The number of supernodes, after merging."""
        return len(self._structure.supernodes.parent)

    @property
    def num_blocks(self) -> int:
        """The blocks below the diagonal."""
        return len(self.blocks.size)

    @property
    def supernodes(self) -> Supernodes:
        """Each supernode's columns, rows and parent, in the order of elimination."""
        return Supernodes(*map(read_only, self._structure.supernodes))

    @property
    def blocks(self) -> Blocks:
        """The runs of consecutive rows below each supernode, cut where they enter another supernode."""
        return Blocks(*map(read_only, find_blocks(self._structure.supernodes, maximal=False)))

    @property
    def maximal_blocks(self) -> Blocks:
        """The same runs, uncut."""
        return Blocks(*map(read_only, find_blocks(self._structure.supernodes, maximal=True)))

    def relative_indices(self, supernode: int, ancestor: int) -> Ints:
        """The paper's relind: for each row that the two share, its distance from the bottom of the ancestor's."""
        if not whole_number(supernode, "supernode", 0) < whole_number(ancestor, "ancestor", 0) < self.num_supernodes:
            raise InputError(f"need supernode < ancestor < {self.num_supernodes}, but got {supernode} and {ancestor}")
        return relative_indices(self._structure.supernodes, supernode, ancestor)

    def __repr__(self) -> str:
        return (
            f"<Analysis: n={self.n:,}, {self.ordering} ordering, nnz(L)={self.nnz:,}, {self.flops:.3g} flops, "
            f"{self.num_supernodes:,} supernodes, {readable_size(self.factor_bytes)} per factor>"
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("an Analysis is immutable")

    def __getstate__(self) -> Snapshot:
        return snapshot_structure(self._structure) | ({} if self._analyzed.analyses is None else {"is_auto": True})

    def __setstate__(self, snapshot: Snapshot) -> None:
        structure = restore_structure(snapshot)
        Analysis.__init__(self, structure, Analyses.around(structure) if snapshot.get("is_auto") else None)
