"""A fit leaves the BLAS threads, warning filters and garbage collector of its process alone.

The cases on threads run in a new process, since the suite itself holds a limit on BLAS threads.
"""

import gc
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import latentgraph as lg
from latentgraph._utils import linalg
from latentgraph._utils.notices import silenced, warn

BLAS = ThreadpoolController().select(user_api="blas")
ROWS = lg.simulate.walk_summable("chain", 6, random_state=0).sample(400)
#: Long enough for any machine. Only a failing test waits for it.
PATIENCE = 120


def blas_threads():
    return {pool.num_threads for pool in BLAS.lib_controllers}


def state():
    # NumPy, pandas and numba add passing filters of their own, but none that hides our warnings.
    hiding = [f for f in warnings.filters if f[1] is None and issubclass(lg.DataWarning, f[2])]
    return *blas_threads(), gc.isenabled(), gc.get_freeze_count(), *hiding


@contextmanager
def watched():
    """Check that the state is the same afterwards, and all along as another thread sees it."""
    before, seen, done = state(), set(), threading.Event()

    def watch():
        while not done.wait(0.0005):
            seen.add(state())

    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        try:
            yield
        finally:
            done.set()
        watcher.result()
    assert seen == {before}
    assert state() == before


def a_lone_thread_has_the_limit_for_small_matrices_and_hands_it_back():
    with linalg.threads_for(10) as spare:
        assert (blas_threads(), spare) == ({1}, 2)
    assert blas_threads() == {2}

    def limit_elsewhere():
        with threadpool_limits(1):
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limit_elsewhere).result() == {1}


def fits_in_a_thread_pool_change_nothing():
    jobs = [
        lambda: lg.SparseGGM().fit(ROWS).precision_,
        lambda: lg.JointGGM().fit(ROWS, ["a", "b"] * 200).models_["a"].precision_,
        lambda: lg.bootstrap(lg.SparseGGM(0.1).fit(ROWS), ROWS, 2, 0).centrality,
    ]
    expected = [job() for job in jobs]
    with watched():
        jobs[1]()
    with watched(), ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda job: job(), jobs * 2))
    for ours, alone in zip(found, expected * 2, strict=True):
        np.testing.assert_allclose(ours, alone, atol=1e-8)


def a_fit_on_the_threads_of_dask_changes_nothing():
    import dask.array

    table = dask.array.from_array(ROWS, chunks=(50, -1))
    with dask.config.set(scheduler="synchronous"):  # imports and compiles all that a fit needs
        expected = lg.SparseGGM().fit(table).precision_
    with watched(), dask.config.set(scheduler="threads", num_workers=3):
        np.testing.assert_allclose(lg.SparseGGM().fit(table).precision_, expected, atol=1e-8)


def the_crash_guard_lasts_until_its_last_thread_leaves():
    entered, joined, leaving = (threading.Event() for _ in range(3))

    def first():
        with linalg.safe_threads(20_000):
            entered.set()
            assert joined.wait(PATIENCE)
            leaving.set()

    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(first)
        assert entered.wait(PATIENCE)
        with linalg.safe_threads(20_000):
            joined.set()
            assert leaving.wait(PATIENCE)
            with pytest.raises(TimeoutError):
                task.result(0.05)
            assert blas_threads() == {1}
        task.result()
    assert blas_threads() == {2}


def the_crash_guard_holds_or_refuses_under_the_limit_of_another_thread():
    def guarded():
        try:
            with linalg.safe_threads(20_000):
                return blas_threads() == {1}
        except RuntimeError as error:
            return "20,000 columns could crash BLAS" in str(error)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert pool.submit(guarded).result()
        assert blas_threads() == {2}


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="needs two cores")
def test_threads_in_a_process_with_two_blas_threads():
    result = subprocess.run(
        [sys.executable, "-m", "tests.core.test_host"],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


def test_silence_in_one_thread_does_not_reach_another():
    with pytest.warns(lg.DataWarning) as caught, ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # the thread starts outside the silence
        with silenced():
            warn("here")
            pool.submit(warn, "there").result()
        warn("afterwards")
    assert [str(warning.message) for warning in caught] == ["there", "afterwards"]


if __name__ == "__main__":
    a_lone_thread_has_the_limit_for_small_matrices_and_hands_it_back()
    the_crash_guard_lasts_until_its_last_thread_leaves()
    the_crash_guard_holds_or_refuses_under_the_limit_of_another_thread()
    fits_in_a_thread_pool_change_nothing()
    a_fit_on_the_threads_of_dask_changes_nothing()
