"""What our kernels cost, in nanoseconds on one core. Only the ratios matter, and they vary little."""

from typing import TypeVar

from cholsolve.records import Floats
from cholsolve.runtime.jit import inlined

Amount = TypeVar("Amount", float, Floats)

PER_FLOP = 0.02
PER_STORED_ENTRY = 1.8  # zeroing it and moving it through memory, in the factorization and a solve
PER_UPDATED_ENTRY = 0.2  # one read and write of a target
PER_UPDATE = 40.0
PER_COLUMN = 15.0
PER_SUPERNODE = 50.0
ROWS_PER_UPDATE = 8.0  # a supernode has about the square root of its rows over this as targets


@inlined
def cdiv_time(width: Amount, height: Amount) -> Amount:
    flops = width * width * (height - width * (2 / 3))
    return PER_SUPERNODE + PER_COLUMN * width + PER_STORED_ENTRY * width * height + PER_FLOP * flops


@inlined
def update_time(depth: Amount, entries: Amount) -> Amount:
    return entries * (PER_UPDATED_ENTRY + 2 * PER_FLOP * depth)


@inlined
def supernode_time(width: Amount, height: Amount) -> Amount:
    below = height - width
    overhead = PER_UPDATE * (below / ROWS_PER_UPDATE) ** 0.5
    return cdiv_time(width, height) + overhead + update_time(width, below * (below + 8) / 2)


def analysis_time(n: int, entries: int) -> float:
    return 300e3 + 700.0 * n + 70.0 * entries


def extension_time(n: int, entries: int) -> float:
    """Adding a few entries to an analysis."""
    return 300e3 + 150.0 * n + 25.0 * entries


def solve_time(stored: float, n: int, columns: int) -> float:
    """With a factor that stores so many numbers."""
    return 0.9 * stored * (1 + (columns - 1) / 8) + 10.0 * n * columns


def iteration_time(stored: float, n: int, entries: int, columns: int) -> float:
    """One step of conjugate gradients."""
    return 50e3 + solve_time(stored, n, columns) + (20.0 * n + 1.5 * entries) * columns
