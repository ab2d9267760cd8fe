import threading

import pytest

from cholsolve.runtime.jobs import results_of, work_through


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_every_job_is_handled_once_with_those_that_it_brings(threads):
    handled = []

    def handle(job):
        handled.append(job)
        return [2 * job, 2 * job + 1] if job < 64 else []

    work_through([1], handle, threads)
    assert sorted(handled) == list(range(1, 128))


def test_calls_run_at_the_same_time_and_keep_their_places():
    both = threading.Barrier(2, timeout=60)
    assert results_of([lambda: (both.wait(), "first")[1], lambda: (both.wait(), "second")[1]], 2) == ["first", "second"]


@pytest.mark.parametrize("failing", range(4))
def test_an_error_on_any_thread_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError):
        results_of([lambda k=k: 1 / (k - failing) for k in range(4)], 3)
    assert results_of([int, float], 3) == [0, 0.0]
