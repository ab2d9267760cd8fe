"""The replays in benchmarks/ read the engine's own records, so they must keep up with it."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import poisson, random_spd

import cholsolve
from cholsolve.engine.mapping import Network
from cholsolve.structure.steps import schedule_of


@pytest.fixture
def replay(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("replay")


def test_a_replay_waits_for_sources_and_for_idle_cores(replay):
    """Tasks 0 and 1 are free. Task 2 needs panel 0 with 2.5 of its 3 seconds left, and panel 1 with 1 left."""
    tasks = [{"first_panel": k, "end_panel": k + 1, "first_row": 0} for k in range(3)]
    free = (np.empty(0, int), np.empty(0), 0.0)
    steps = [free, free, (np.array([0, 1]), np.array([2.5, 1.0]), 0.5)]
    assert [replay.makespan(tasks, [2.0, 3.0, 3.0], steps, 3, cores) for cores in (1, 2, 3)] == [8, 5, 4.5]


def test_a_replay_gains_fourfold_on_four_bodies_and_nothing_on_one_panel(replay, monkeypatch):
    for A, gain in ((sp.block_diag([poisson(16, 16, 16)] * 4, "csr"), 4), (random_spd(100, 1), 1)):
        analysis = cholsolve.analyze(A)
        factor = analysis.factor(A, threads=1)
        graph = schedule_of(analysis._structure).task_graph
        assert len(replay.task_times(factor, A.data)) == len(graph.tasks)
        with monkeypatch.context() as patch:  # the model's times, in place of a clock's
            patch.setattr(replay, "task_times", lambda *_, times=graph.tasks["work"][graph.shared_order]: times)
            on_cores = replay.speed_ups(factor, A.data, (1, 4))
        for gains in (on_cores, replay.ranks_speed_ups(analysis, (1, 4), Network())):
            assert gains[1] == pytest.approx(1)
            assert 0.9 * gain <= gains[4] <= gain + 1e-9
