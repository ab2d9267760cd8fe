"""The instruction set that kernels are compiled for, and the register tile that suits it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

from cholsolve.runtime.settings import ALLOWS_AVX, CPU_FEATURES, CPU_NAME

LINE_BYTES = 64


class VectorUnit(NamedTuple):
    name: str
    bytes: int
    tile_vectors: int  # a tile's accumulators, one column of A and one entry of B must fit the registers
    tile_columns: int
    cheap_masks: bool = False
    packs: bool = False  # whether large updates copy their operands first
    solve_vectors: int = 2  # the most right-hand sides in one pass over L, in vectors


class TileShape(NamedTuple):
    lanes: int
    vectors: int
    columns: int


class Processor(NamedTuple):
    architecture: str
    name: str
    features: set[str]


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

# The features that each class implies, any of which a virtual processor may lack. NUMBA_CPU_FEATURES need name only
# the main ones.
MAIN_FEATURES = {AVX2: ["avx2", "fma", "bmi", "bmi2"], AVX512: ["avx512f", "avx512vl", "avx512bw", "avx512dq"]}
OTHER_FEATURES = {
    AVX2: ["avx", "f16c", "lzcnt", "movbe", "xsave", "cx16", "sahf", "popcnt", "sse3", "ssse3", "sse4.1", "sse4.2"],
    AVX512: ["avx512cd"],
}

_compiling_for: list[Target] = []


@cache
def processor() -> Processor:
    """This machine's, or the one that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES describe."""
    try:
        features = llvm.get_host_cpu_features().flatten() if CPU_FEATURES is None else CPU_FEATURES
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    architecture = llvm.get_process_triple().split("-")[0].replace("arm64", "aarch64")
    return Processor(architecture, CPU_NAME or llvm.get_host_cpu_name(), set(features.split(",")))


@cache
def host_target() -> Target:
    if (architecture := processor().architecture) == "aarch64":
        return AARCH64
    if ALLOWS_AVX and _has_features_of(AVX2):
        return AVX512 if _has_features_of(AVX512) else AVX2
    return Target(architecture, "", VectorUnit("portable", 16, 2, 4))


def _has_features_of(level: Target) -> bool:
    features = processor().features
    lacks_any = any(f"-{name}" in features for name in OTHER_FEATURES[level])
    return all(f"+{name}" in features for name in MAIN_FEATURES[level]) and not lacks_any


@contextmanager
def compiling_for(other: Target) -> Iterator[None]:
    """Make code for another processor, or with other tiles. It holds for all threads."""
    _compiling_for.append(other)
    try:
        yield
    finally:
        _compiling_for.pop()


def target() -> Target:
    return _compiling_for[-1] if _compiling_for else host_target()


def vector_unit() -> VectorUnit:
    return target().unit


def new_machine(target: Target) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple, cpu = target.triple, target.cpu
    relocation = "static" if triple.startswith("x86") else "pic" if triple.startswith("p") else "default"
    # Gathers and scatters are slower than scalar code on AMD, and on Intel since its mitigation of Downfall.
    features = "+prefer-no-gather,+prefer-no-scatter" if "x86-64" in cpu and llvm.llvm_version_info >= (18,) else ""
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, 3, relocation, "jitdefault", jit=True)


def tiles_match_blas() -> bool:
    """Whether tiles keep up with BLAS on large blocks too.

    They do where they pack their operands, and without that on AMD's Zen with AVX-512. Elsewhere BLAS gets such blocks.
    """
    return vector_unit().packs or (processor().name.startswith("znver") and vector_unit().name == "AVX-512")
