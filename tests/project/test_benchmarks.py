"""The replays in benchmarks/ read the engine's own records, so they must keep up with it."""

from pathlib import Path

import numpy as np
from support import poisson

import cholsolve
from cholsolve.engine.mapping import Network


def test_a_replay_gains_nothing_from_one_worker_and_never_more_than_their_number(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from replay import ranks_speed_ups, speed_ups

    A = poisson(24, 24, 24)
    analysis = cholsolve.analyze(A)
    on_cores = speed_ups(analysis.factor(A, threads=1), A.data, (1, 4))
    for gains in (on_cores, ranks_speed_ups(analysis, (1, 4), Network())):
        assert np.isclose(gains[1], 1)
        assert 1 <= gains[4] <= 4
