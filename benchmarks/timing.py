"""Timing on a noisy machine."""

import time


def side_by_side(calls, rounds=5, seconds=1.0):
    """Each call's best time in seconds. They take turns, so that noise slows all alike."""
    best, start, done = dict.fromkeys(calls, float("inf")), time.perf_counter(), 0
    while done < rounds or time.perf_counter() - start < seconds:
        for name, call in calls.items():
            before = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - before)
        done += 1
    return best


def once(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start
