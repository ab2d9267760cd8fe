import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from support import BLAS_LIBRARIES, assert_solves, poisson, vectors, with_entry

import cholsolve
from cholsolve.runtime import machine

A = poisson(27, 27, 27)


@pytest.fixture(scope="module")
def analysis():
    return cholsolve.analyze(A)


@pytest.mark.parametrize(
    "options", [{}, *({"blas": b, "kernels": k} for b in BLAS_LIBRARIES for k in ("auto", "blas"))]
)
def test_the_bits_do_not_depend_on_the_threads(analysis, options):
    assert analysis._structure.schedules.usual.task_graph.tasks["slabs"].max() > 1
    results = []
    for threads in (1, 2, 7):
        factor = analysis.factor(A, threads=threads, **options)
        results.append((factor.L.data, factor.solve(vectors(analysis.n)), factor.solve(vectors(analysis.n, 9))))
    for result in results[1:]:
        assert all(map(np.array_equal, result, results[0]))


def test_tasks_cover_every_row_once_and_follow_all_that_they_wait_for(analysis):
    layout, schedule, *_ = analysis._structure.schedules.usual
    rows_done = np.zeros(len(layout.panels), int)
    for task in schedule.tasks[schedule.shared_order]:
        for index in range(task["first_panel"], task["end_panel"]):
            panel = layout.panels[index]
            sources = layout.updates["source"][layout.incoming[panel["first_incoming"] : panel["end_incoming"]]]
            assert (rows_done[sources] == layout.panels["height"][sources]).all()
            assert rows_done[index] == task["first_row"]
            rows_done[index] = min(task["end_row"], panel["height"])
            assert rows_done[index] >= panel["width"]
    np.testing.assert_array_equal(rows_done, layout.panels["height"])


def test_the_failing_column_does_not_depend_on_the_threads(analysis):
    bad = with_entry(with_entry(A, *analysis.perm[[9000] * 2], -1), *analysis.perm[[4000] * 2], -1)
    for threads in (1, 2, 7):
        with pytest.raises(cholsolve.NotPositiveDefiniteError) as caught:
            analysis.factor(bad, threads=threads)
        assert caught.value.column == analysis.perm[4000]


def test_threads_check_every_entry():
    grid = poisson(300, 300)
    factor = cholsolve.cholesky(grid, threads=2)
    for row in (1, 45_001, 89_999):
        with pytest.raises(cholsolve.NotSymmetricError, match=f"{row - 1}, {row}"):
            factor.refactor(with_entry(grid, row, row - 1, -2))


def test_small_problems_and_chains_stay_on_one_thread():
    for matrix in (poisson(20, 20), sp.kron(poisson(20_000), np.eye(8) + 1)):
        assert cholsolve.analyze(matrix, ordering="natural")._structure.schedules.usual.task_graph.useful_threads == 1


def test_many_threads_share_a_factor_and_an_analysis(analysis):
    shared, B = analysis.factor(A, threads=2), vectors(analysis.n, 24)
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(list(pool.map(shared.solve, B.T)), [shared.solve(b) for b in B.T])
        factors = pool.map(
            lambda k: analysis.factor(k * A.data, threads=2, kernels=["auto", "blas"][k % 2]), range(1, 7)
        )
    for k, factor in enumerate(factors, 1):
        assert_solves(factor, k * A)


@pytest.mark.parametrize("blas", BLAS_LIBRARIES)
@pytest.mark.parametrize("schedule", ["auto", "serial"])
def test_blas_thread_settings_are_left_as_found(blas, schedule):
    factor = cholsolve.cholesky(A := poisson(9, 9, 9), blas=blas, schedule=schedule, kernels="blas", threads=3)
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        factor.refactor(A).inverse_diagonal()
        with pytest.raises(cholsolve.NotPositiveDefiniteError):
            factor.refactor(-A)
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 3}, {"schedule": "serial"}, {"method": "mf"}])
def test_progress_rises_to_one_and_may_interrupt(analysis, options):
    fractions = []
    factor = analysis.factor(A, progress=fractions.append, **options)
    assert fractions == sorted(fractions)
    assert len(fractions) > 2 and fractions[0] >= 0 and fractions[-1] == 1

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        factor.refactor(2 * A, progress=interrupt)
    with pytest.raises(cholsolve.CholsolveError, match="interrupted"):
        factor.solve(np.ones(analysis.n))
    assert_solves(factor.refactor(2 * A, incremental=True), 2 * A)


def test_refactoring_a_factor_twice_at_once_is_refused(analysis):
    factor = analysis.factor(A, threads=1)
    with pytest.raises(cholsolve.CholsolveError, match="already being refactored"):
        factor.refactor(A, progress=lambda _: factor.refactor(A))


def test_default_threads_and_memory_follow_the_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "membership").write_text("0::/job/step\n3:cpuacct,cpu:/\n")
    for name, content, threads in [
        ("job/step/cpu.max", "max 100000", 12),
        ("job/cpu.max", "750000 100000", 8),
        ("cpu,cpuacct/cpu.cfs_period_us", "100000", 8),
        ("cpu,cpuacct/cpu.cfs_quota_us", "600000", 6),
        ("job/memory.max", "5000000", 6),
        ("job/memory.stat", "anon 1000000\nfile 3000000\nshmem 500000", 6),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
        machine._quotas.cache_clear()
        assert cholsolve.info()["threads"] == threads
    monkeypatch.setenv("OMP_NUM_THREADS", "3,2")
    assert (cholsolve.cholesky([[1.0]]).threads, machine.available_bytes()) == (3, 3_500_000)
