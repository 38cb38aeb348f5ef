import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import latentgraph as lg
from latentgraph.io import checkpoint
from tests.core.estimators import ESTIMATORS, FIXTURES, feed, result
from tests.core.reference import chain_rows


@pytest.mark.parametrize("name", ESTIMATORS)
def test_save_load_and_continue_is_an_unbroken_run(name, tmp_path):
    model = feed(getattr(lg, name)(), 0, 333)
    model.save(tmp_path / "unread")
    before = result(model)
    model.save(tmp_path / "read")
    unbroken = result(feed(feed(getattr(lg, name)(), 0, 333), 333, 900))
    for path in tmp_path.iterdir():
        loaded = lg.load(path)
        assert type(loaded) is type(model)
        assert loaded.get_params() == model.get_params()
        assert_allclose(result(loaded), before, atol=1e-10)
        assert_allclose(result(feed(loaded, 333, 900)), unbroken, atol=1e-8)


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_released_format_opens_whole(name, version):
    """Each fixture is ``feed(Estimator(), 0, 333)``, read and saved by a release of that format."""
    model = lg.load(FIXTURES / f"v{version}" / f"{name}.npz")
    with np.load(FIXTURES / f"v{version}" / "results.npz") as saved:
        assert_allclose(result(model), saved[name], atol=1e-6)
    assert model.n_samples_seen_ == 333
    fresh = feed(getattr(lg, name)(), 0, 900)
    assert_allclose(result(feed(model, 333, 900)), result(fresh), atol=0.05)


def test_gaps_folds_weights_and_odd_names_survive(tmp_path):
    names = ["$array", 7, ("a", 1), "東京"]
    frame = pd.DataFrame(chain_rows(400, 4), columns=pd.Index(names, tupleize_cols=False))
    frame.iloc[::7, 1] = np.nan
    weights = pd.DataFrame(np.where(np.eye(4)[::-1], np.inf, 1), frame.columns, frame.columns)
    model = lg.SparseGGM("cv", penalty_weights=weights, halflife=90).fit(frame[:200])
    model.save(tmp_path / "model")
    loaded = lg.load(tmp_path / "model")
    assert list(loaded.to_networkx()) == names
    assert loaded.candidates_.equals(model.candidates_)
    assert_array_equal(*(m.partial_fit(frame[200:]).precision_ for m in (loaded, model)))


def test_an_unfitted_model_keeps_its_parameters(tmp_path):
    lg.LatentGGM(0.3, rank=2).save(tmp_path / "model")
    assert repr(lg.load(tmp_path / "model")) == "LatentGGM(alpha=0.3, rank=2)"


def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "model.npz"
    model = feed(lg.SparseGGM(0.1), 0, 100)
    model.save(path)
    good = path.read_bytes()
    at = good.index(model._moments._sums.scatter.tobytes()) + 3
    flipped = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
    for content in (b"", b"a,b\n1,2\n", good[: len(good) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"model\.npz is damaged"):
            lg.load(path)
        assert path.read_bytes() == content


def test_a_newer_or_foreign_record_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    header = json.dumps({"format": checkpoint.FORMAT, "version": checkpoint.VERSION + 1})
    np.savez(path, header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(ValueError, match="newer latentgraph"):
        lg.load(path)
    checkpoint.write(path, {"estimator": "load", "parameters": {"path": str(path)}})
    with pytest.raises(ValueError, match="not a latentgraph checkpoint"):
        lg.load(path)


def test_a_failed_save_keeps_the_old_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    model = feed(lg.SparseGGM(0.1), 0, 100)
    model.save(tmp_path / "model")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        feed(model, 100, 200).save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    assert lg.load(tmp_path / "model").n_samples_seen_ == 100


@pytest.mark.parametrize("delay", [0, 0.004, 0.03])
def test_killing_a_save_leaves_a_checkpoint_that_opens(tmp_path, delay):
    script = (
        "import sys, numpy\nfrom latentgraph.io.checkpoint import write\n"
        "while True:\n write(sys.argv[1], {'values': numpy.ones(10**6)}); print(flush=True)"
    )
    command = [sys.executable, "-c", script, tmp_path / "model"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(delay)
        process.kill()
    assert checkpoint.read(tmp_path / "model")["values"].sum() == 10**6
