"""A table that cannot fit is refused before any p x p array is made."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import latentgraph as lg
from latentgraph._utils import memory
from latentgraph.cli import main

ROWS = np.random.default_rng(0).standard_normal((80, 3000))
#: One array of that width, in bytes.
ARRAY = 72e6
V1_MEMORY, V1_WITH_SWAP = "memory/memory.limit_in_bytes", "memory/memory.memsw.limit_in_bytes"


def write_cgroup(root, line, files):
    named = {f"sys/fs/cgroup/{name}": str(text) for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": line}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("model", "arrays", "needed"),
    [
        (lg.SparseGGM(), 2, "0.18 GB"),
        (lg.SparseGGM("cv"), 5, "1.4 GB"),
        (lg.SparseGGM(lags=2), 5, "1.6 GB"),
        (lg.LatentGGM(), 5, "0.72 GB"),
        (lg.OnlineSparseGGM(), 5, "0.43 GB"),
    ],
)
def test_the_refusal_comes_first_and_names_the_amount(model, arrays, needed, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: arrays * ARRAY)
    tracemalloc.start()
    with pytest.raises(MemoryError, match=f"3,000 columns.*at least {needed}"):
        model.fit(ROWS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ARRAY / 2
    assert not model.__sklearn_is_fitted__()


def test_missing_values_need_more_and_a_refused_chunk_changes_nothing(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 3 * ARRAY)
    model = lg.SparseGGM().partial_fit(ROWS)
    with pytest.raises(ValueError, match=r"missing values needs at least 0\.94 GB"):
        model.partial_fit(np.where(ROWS > 3, np.nan, ROWS))
    assert model.n_samples_seen_ == len(ROWS)


def test_the_command_refuses_in_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "capacity", lambda: 2 * ARRAY)
    np.save(tmp_path / "wide.npy", ROWS)
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "wide.npy"), "--no-transpose"])
    assert result.exit_code == 2
    assert "needs at least 0.18 GB of memory, but this machine allows 0.14 GB" in result.stderr


@pytest.mark.parametrize(
    ("line", "files", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000"}, [5000]),
        ("0::/", {"memory.max": "7000\n"}, [7000]),
        ("4:memory:/docker/abc\n2:cpu:/", {"memory/memory.limit_in_bytes": "9000"}, [9000]),
        ("0::/", {}, []),
    ],
)
def test_the_limits_of_both_cgroup_versions_are_read(tmp_path, line, files, limits):
    write_cgroup(tmp_path, line, files)
    assert list(memory.cgroup_limits(tmp_path)) == limits


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/", {"memory.max": 5000}, 5800),
        ("0::/", {"memory.max": 5000, "memory.swap.max": "max"}, 5800),
        ("0::/", {"memory.max": 5000, "memory.swap.max": 0}, 5000),
        ("0::/", {"memory.max": 5000, "memory.swap.max": 9000}, 5800),
        ("0::/job/step", {"job/step/memory.max": 5000, "job/memory.swap.max": 300}, 5300),
        ("4:memory:/", {V1_MEMORY: 5000, V1_WITH_SWAP: 5200}, 5200),
        ("4:memory:/", {V1_MEMORY: 5000, V1_WITH_SWAP: 2**63 - 4096}, 5800),
    ],
)
def test_a_container_has_only_its_own_memory_and_swap(tmp_path, monkeypatch, line, files, expected):
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(total=800))
    write_cgroup(tmp_path, line, files)
    assert memory.capacity(tmp_path) == expected


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_copula_needs_more_only_for_columns_with_ties(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 4 * ARRAY)
    assert lg.SparseGGM(0.6, copula=True).fit(np.exp(ROWS[:30])).dual_gap_ <= 1e-4
    with pytest.raises(MemoryError, match=r"ties needs at least 1\.1 GB"):
        lg.SparseGGM(0.6, copula=True).fit(ROWS.round())
