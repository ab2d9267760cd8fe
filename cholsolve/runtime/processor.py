"""The vector unit that numba compiles for, and the register tile that suits it."""

from functools import cache
from typing import NamedTuple

from numba.core.registry import cpu_target


class VectorUnit(NamedTuple):
    name: str
    bytes: int
    tile_vectors: int  # a tile's accumulators, one column of A and one entry of B must fit the registers
    tile_columns: int
    cheap_masks: bool


def processor() -> tuple[str, str, str]:
    """The target triple, name and features, which follow NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    return triple, name, features


@cache
def vector_unit() -> VectorUnit:
    triple, _, feature_list = processor()
    features = set(feature_list.split(","))
    if "+avx512f" in features:
        return VectorUnit("AVX-512", 64, 3, 8, cheap_masks=True)
    if {"+avx2", "+fma"} <= features:
        return VectorUnit("AVX2", 32, 3, 4, cheap_masks=False)
    return VectorUnit("portable", 16, 4 if triple.startswith(("aarch64", "arm64")) else 2, 4, cheap_masks=False)


def tiles_match_blas() -> bool:
    """Whether tiles keep up with BLAS on large blocks too, although they read their operands unpacked.

    That was measured on AMD's Zen with AVX-512. Elsewhere BLAS gets the large blocks.
    """
    return processor()[1].startswith("znver") and vector_unit().name == "AVX-512"
