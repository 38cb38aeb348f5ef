import socket
from pathlib import Path

import pytest

from tests.cli.conftest import fitted, refused, weights
from tests.cli.test_remedies import FLAGS, faulty, messy_files

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize(
    "flags", ["--time-series", "--prepare logdiff --halflife 400", "--alpha cv --prepare diff"]
)
def test_a_cluster_gives_the_local_answer(flags, address):
    Path("none.csv").write_text("a,b,c,d,e,f\n")
    words = ["none.csv", "one.csv", "none.csv", "two.csv", *flags.split()]
    spread, local = fitted(*words, "--scheduler", address), fitted(*words)
    assert spread["n_samples"] == local["n_samples"]
    assert spread["n_effective"] == pytest.approx(local["n_effective"])
    assert weights(spread["edges"]) == pytest.approx(weights(local["edges"]), abs=1e-7)


def test_a_workers_refusal_is_one_line(address):
    with open("two.csv", "a") as file:
        file.write("1,2,3,4,5,oops\n")
    assert "two.csv, line 1302, column 'a'" in refused(
        "fit", "one.csv", "two.csv", "--scheduler", address
    )


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr("latentgraph.cli.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert "No Dask scheduler answers" in refused("fit", "one.csv", "--scheduler", address)


def test_a_cluster_applies_every_setting_and_remedy(address):
    expected = messy_files()
    spread = fitted("early.csv", "late.csv", *FLAGS.split(), "--scheduler", address)
    assert weights(spread["edges"]) == pytest.approx(weights(expected.edges()), abs=1e-4)
    faulty("wild")
    assert fitted("t.csv", "--scheduler", address)["remedies"] == fitted("t.csv")["remedies"] != []
