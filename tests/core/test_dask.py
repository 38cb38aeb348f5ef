import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Event, LocalCluster, Variable
from numpy.testing import assert_allclose

import latentgraph as lg
from tests.core.reference import chain_rows


@pytest.mark.parametrize("options", [{}, {"alpha": "cv"}, {"halflife": 300, "time_series": True}])
def test_dask_gives_the_single_process_answer(options):
    frame = pd.DataFrame(chain_rows(1000, 6)).add_prefix("x")
    frame.iloc[700:720, 2] = np.nan
    expected = lg.SparseGGM(**options).fit(frame)
    from_frame = lg.SparseGGM(**options).fit(dd.from_pandas(frame, npartitions=7))
    from_array = lg.SparseGGM(**options).fit(da.from_array(frame.to_numpy(), chunks=(90, 4)))
    assert list(from_frame.to_networkx()) == list(frame)
    for model in (from_frame, from_array):
        assert_allclose(model.precision_, expected.precision_, atol=1e-8)
        assert model.n_effective_ == pytest.approx(expected.n_effective_)


def test_a_bad_partition_is_named():
    X = chain_rows(100, 3)
    X[55, 1] = np.inf
    with pytest.raises(ValueError, match=r"partition 2.*infinite"):
        lg.SparseGGM().fit(da.from_array(X, chunks=25))


def test_a_worker_may_be_lost_midway():
    def hold_once(block, block_id):
        if block_id[0] == 6 and not Event("reached").is_set():
            Variable("victim").set(os.getpid())
            Event("reached").set()
            Event("never").wait(60)
        return block

    X = chain_rows(1200, 6)
    rows = da.from_array(X, chunks=(100, 6)).map_blocks(hold_once, meta=X[:0])
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        ThreadPoolExecutor(1) as pool,
    ):
        fitting = pool.submit(lg.SparseGGM(0.1).fit, rows)
        assert Event("reached").wait(120)
        assert not fitting.done()
        os.kill(Variable("victim").get(), signal.SIGTERM)
        model = fitting.result(120)
    assert model.n_samples_seen_ == 1200
    assert_allclose(model.precision_, lg.SparseGGM(0.1).fit(X).precision_, atol=1e-8)
