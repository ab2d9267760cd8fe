"""The instruction set that kernels are compiled for, and the register tile that suits it."""

from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
from numba.core import config

LINE_BYTES = 64


class VectorUnit(NamedTuple):
    name: str
    bytes: int
    tile_vectors: int  # a tile's accumulators, one column of A and one entry of B must fit the registers
    tile_columns: int
    cheap_masks: bool = False
    packs: bool = False  # whether large updates copy their operands first
    solve_vectors: int = 2  # the most right-hand sides in one pass over L, in vectors


class Target(NamedTuple):
    """A whole class of processors, so that one compiled kernel serves them all."""

    architecture: str
    cpu: str  # as LLVM names it
    unit: VectorUnit

    @property
    def triple(self) -> str:
        return "-".join([self.architecture, *llvm.get_process_triple().split("-")[1:]])


AVX512 = Target("x86_64", "x86-64-v4", VectorUnit("AVX-512", 64, 3, 8, cheap_masks=True))
AVX2 = Target("x86_64", "x86-64-v3", VectorUnit("AVX2", 32, 3, 4, packs=True, solve_vectors=3))
AARCH64 = Target("aarch64", "generic", VectorUnit("portable", 16, 4, 4))

_compiling_for: list[Target] = []  # set only while a wheel's kernels are built


@cache
def processor() -> tuple[str, str, str]:
    """The architecture, name and features, which follow NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    try:
        features = llvm.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    architecture = llvm.get_process_triple().split("-")[0].replace("arm64", "aarch64")
    return architecture, config.CPU_NAME or llvm.get_host_cpu_name(), features


@cache
def host_target() -> Target:
    architecture, _, feature_list = processor()
    features = set(feature_list.split(",")) if config.ENABLE_AVX else set()
    if architecture == "aarch64":
        return AARCH64
    if {"+avx512f", "+avx512vl", "+avx512bw", "+avx512dq"} <= features:
        return AVX512
    if {"+avx2", "+fma"} <= features:
        return AVX2
    return Target(architecture, "", VectorUnit("portable", 16, 2, 4))


def compile_for(other: Target) -> None:
    """From now on this process makes code for another processor, which it must not run."""
    _compiling_for.append(other)


def target() -> Target:
    return _compiling_for[-1] if _compiling_for else host_target()


def vector_unit() -> VectorUnit:
    return target().unit


def tiles_match_blas() -> bool:
    """Whether tiles keep up with BLAS on large blocks too.

    They do where they pack their operands, and without that on AMD's Zen with AVX-512. Elsewhere BLAS gets such blocks.
    """
    return vector_unit().packs or (processor()[1].startswith("znver") and vector_unit().name == "AVX-512")
