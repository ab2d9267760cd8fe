"""The entry points of compiled code, and its work arrays."""

import tracemalloc
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import filled, scratch


class Weighted(NamedTuple):
    values: np.ndarray
    weight: float


@kernel
def weighted_sum(given, skips_first):
    total = 0.0
    for k in range(skips_first, len(given.values)):
        total += given.values[k] * given.weight
    return total, len(given.values), total > 0


def test_a_kernel_compiles_once_for_each_type_and_never_mixes_them_up():
    for _ in range(2):
        for dtype in (np.float64, np.int32, np.float32, np.int64):
            assert weighted_sum(Weighted(np.arange(1, 5, dtype=dtype), 0.5), True) == (4.5, 4, True)


def test_a_kernel_refuses_a_strided_array():
    weighted_sum(Weighted(np.ones(4), 1.0), False)
    with pytest.raises(TypeError, match="contiguous"):
        weighted_sum(Weighted(np.ones(8)[::2], 1.0), False)


@inlined
def last_of_sevens(size):
    return filled(size, 7, np.int8)[size - 1]


@kernel
def add_up_scratch(size, turns):
    total = 0
    for turn in range(turns):
        work = scratch(size, np.int64)
        work[size - 1] = turn
        total += work[size - 1] + last_of_sevens(size)
    return total


def test_scratch_is_freed_at_each_turn_and_at_the_end():
    assert add_up_scratch(1, 0) == 0
    tracemalloc.start()
    assert add_up_scratch(10**6, 10) == 45 + 70
    left, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert left < 10**5 < 9 * 10**6 <= peak < 10**7


def test_scratch_that_cannot_be_had_is_a_memory_error():
    with pytest.raises(MemoryError, match="add_up_scratch needs 800000000 MB"):
        add_up_scratch(10**14, 1)
    with pytest.raises(MemoryError):
        add_up_scratch(2**58, 1)


@kernel
def extremes(values, whole):
    a, b, c = values[0], values[1], values[-1]
    return min(a, b), max(a, b), max(a, b, c), min(whole[0], 2.5), max(whole[-1], -3, whole[np.uint64(0)])


@pytest.mark.parametrize("values", [[1.0, 2, 3], [3.0, 2, 1], [np.nan, 1, 2], [1, np.nan, 2], [2, 1, np.nan]])
@pytest.mark.parametrize("whole", [[7, 1], [-9, -5]])
def test_extremes_and_negative_indices_mean_what_they_do_in_python(values, whole):
    arguments = np.array(values), np.array(whole, np.int32)
    np.testing.assert_array_equal(extremes(*arguments), extremes.__wrapped__(*arguments))


@kernel
def list_range(start, stop, step, items):
    count = 0
    for item in range(start, stop, step):
        items[count] = item
        count += 1
    return count


def test_a_range_means_what_it_does_in_python():
    items = np.empty(12, np.int64)
    for start, stop, step in product(range(-5, 6), range(-5, 6), (-4, -3, -1, 1, 2, 3)):
        assert list(items[: list_range(start, stop, step, items)]) == list(range(start, stop, step))
    with pytest.raises(IndexError, match="list_range"):
        list_range(0, 5, 0, items)


def test_python_cannot_call_an_intrinsic():
    with pytest.raises(TypeError, match="only compiled code can call scratch"):
        scratch(1, np.int64)
