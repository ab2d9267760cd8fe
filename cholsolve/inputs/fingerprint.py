"""A 64-bit summary of an index array, which is as quick to check as a copy would be and takes no memory."""

import numpy as np

from cholsolve.records import Ints
from cholsolve.runtime.jit import as_int64, kernel

# The odd constants of SplitMix64 (Steele, Lea and Flood, 2014).
STEP, FIRST, SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def fingerprint(indices: Ints) -> int:
    """Changing one index always changes it. Changing several leaves it as it is about once in 2^64 times."""
    kind = np.int32 if indices.dtype == np.int32 else np.int64
    indices = np.ascontiguousarray(indices, kind)
    return _sum_scrambled(indices if indices.flags.aligned else indices.copy())


@kernel
def _sum_scrambled(indices: Ints) -> int:
    total = np.uint64(0)
    for position in range(len(indices)):
        word = np.uint64(position) * STEP + np.uint64(indices[position])
        word = (word ^ word >> np.uint64(30)) * FIRST
        word = (word ^ word >> np.uint64(27)) * SECOND
        total += word ^ word >> np.uint64(31)
    return as_int64(total)
