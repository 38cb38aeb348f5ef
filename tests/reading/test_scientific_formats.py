"""Files of R, MATLAB and single-cell studies."""

import gzip
import io
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmwrite, savemat
from scipy.sparse import coo_array, csc_matrix, csr_matrix

import latentgraph as lg
from latentgraph.io import limits
from tests.reading.conftest import read
from tests.reading.tables import CLEAN, VALUES

R = Path(__file__).parent / "r_files"
MATRIX = pd.DataFrame({"x": [3.0, 1, 4, 1], "y": [5.0, 9, 2, 6], "z": [5.0, 3, 5, 8]})
COUNTS = np.random.default_rng(0).poisson([1, 30, 2, 90, 1], (12, 5)).astype(float)
GENES = ["ACTB", "XIST", "CD4", "LYZ", "CD4"]
BARCODES = [f"ACGTACGTACGT{a}{b}-1" for a in "ACG" for b in "ACGT"]


def test_a_data_frame_of_r():
    table = read(R / "frame.rds", keep="site", dates=True)
    assert list(table) == ["a", "b", "ok", "pain", "site"]
    assert_array_equal(table.iloc[:2, :4], [[1.5, np.nan, 1, 1], [np.nan, 5, 0, 2]])
    assert_array_equal(table["pain"][:4], [1, 2, 3, np.nan])
    assert list(table["site"][:2]) == ["north", "Liège"]
    assert list(table.index) == list(pd.date_range("2024-01-01", periods=12))


@pytest.mark.parametrize("name", ["matrix_xz.rds", "matrix_text.rds"])
def test_a_matrix_of_r(name):
    assert read(R / name).equals(MATRIX)
    assert_array_equal(read(R / name, transpose=True), MATRIX.T)


def test_a_workspace_names_its_tables():
    path = R / "several.RData"
    notices = read(path).attrs["notices"]
    assert "'sparse' (4 by 3), 'study$counts' (4 by 3)" in notices
    assert "of which 'visits' is read" in notices
    assert read(path, sheet="sparse").equals(MATRIX * (MATRIX > 2))
    tibble = read(path, sheet="study$more$tibble", dates=True)
    assert tibble.reset_index(drop=True).equals(MATRIX.add_prefix("m."))
    assert list(tibble.index.hour) == [12, 13, 13, 13]  # summer time begins
    with pytest.raises(ValueError, match=r"no table 'f' \(--sheet\), only 'visits'"):
        read(path, sheet="f")


@pytest.mark.parametrize(
    ("name", "message"), [("function.rds", "no data frame"), ("sequence.rds", "unpacks to over")]
)
def test_other_objects_of_r_are_refused(name, message):
    with pytest.raises(ValueError, match=message):
        read(R / name)


def mat_file(contents, **options):
    savemat(stream := io.BytesIO(), contents, **options)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab(compressed):
    names = np.array(list("abc"), dtype=object)
    contents = {"rate": 2.0, "run": {"ts": VALUES, "names": names}, "s": csc_matrix(COUNTS)}
    table = read(mat_file(contents, do_compression=compressed))
    assert table.equals(CLEAN)
    assert "'run.ts' (40 by 3), 's' (12 by 5)" in table.attrs["notices"]
    assert_array_equal(read(mat_file(contents, do_compression=compressed), sheet="s"), COUNTS)
    assert read(mat_file(CLEAN.to_dict("list"), do_compression=compressed)).equals(CLEAN)


def test_matlab_refusals(monkeypatch):
    with pytest.raises(ValueError, match="no matrix of numbers"):
        read(mat_file({"cube": np.ones((2, 3, 4)), "text": "abc"}))
    with pytest.raises(ValueError, match="'-v7'"):
        read(io.BytesIO(b"MATLAB 7.3 MAT-file".ljust(600)))
    with pytest.raises(ValueError, match=r"row 2, column 0: 'inf' is an infinite"):
        read(mat_file({"x": [[1, 2], [np.inf, 3]]}))
    monkeypatch.setattr(limits, "MOST_BYTES_WITHOUT_ROW", 1000)
    with pytest.raises(ValueError, match="unpacks to over"):
        read(mat_file({"x": np.zeros((1000, 100))}, do_compression=True))


@pytest.mark.parametrize("kind", ["r", "matlab", "h5ad"])
def test_a_file_that_is_cut_short_is_called_damaged(kind, cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    data = {
        "r": gzip.decompress((R / "several.RData").read_bytes()),
        "matlab": mat_file({"x": VALUES}, do_compression=True).read(),
        "h5ad": (tmp_path / "cells.h5ad").read_bytes(),
    }[kind]
    for end in range(20, len(data), len(data) // 15):
        with pytest.raises(ValueError, match="damaged or incomplete"):
            read(io.BytesIO(data[:end]))


@pytest.mark.parametrize(
    ("prefix", "genes", "end"), [("", "features", ".gz"), ("s1_", "genes", "")]
)
def test_matrix_market_with_its_genes_and_barcodes(prefix, genes, end, tmp_path):
    def write(name, data):
        (path := tmp_path / f"{prefix}{name}{end}").write_bytes(
            gzip.compress(data) if end else data
        )
        return path

    mmwrite(matrix := io.BytesIO(), coo_array(np.tile(COUNTS, 4).T))
    path, names = write("matrix.mtx", matrix.getvalue()), [f"G{k}" for k in range(20)]
    write(f"{genes}.tsv", "".join(f"ENSG{k}\t{n}\tRNA\n" for k, n in enumerate(names)).encode())
    write("barcodes.tsv", "\n".join(BARCODES).encode())
    assert read(path, transpose=None).equals(pd.DataFrame(np.tile(COUNTS, 4), columns=names))
    assert list(read(path, transpose=True, top=4)) == ["G3", "G8", "G13", "G18"]
    assert list(read(path)) == BARCODES
    assert "--transpose" in read(path).attrs["notices"]
    write("barcodes.tsv", b"one\ntwo\n")
    assert "names neither" in read(path).attrs["notices"]


@pytest.fixture
def cells():
    def index(names):
        return pd.Index(names, dtype=object)

    kinds = pd.Categorical.from_codes([0, 1] * 6, index(["B", "T"]))
    obs = pd.DataFrame({"kind": kinds, "depth": COUNTS.sum(axis=1)}, index=index(BARCODES))
    var = pd.DataFrame(index=index([*GENES[:4], "CD8A"]))
    return anndata.AnnData(csr_matrix(COUNTS), obs, var, layers={"log": np.log1p(COUNTS)})


@pytest.mark.parametrize("is_file", [False, True])
def test_anndata(is_file, cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    source = tmp_path / "cells.h5ad" if is_file else cells
    table = read(source)
    assert table.equals(pd.DataFrame(COUNTS, columns=list(cells.var_names), dtype=float))
    assert (
        "of which 'X' is read. To choose another, name it (--sheet log)" in table.attrs["notices"]
    )
    assert_array_equal(read(source, sheet="log"), np.log1p(COUNTS))
    some = read(source, where="kind=T", top=2, keep="depth")
    assert list(some) == ["XIST", "LYZ", "depth"]
    assert_array_equal(some, np.c_[COUNTS[:, [1, 3]], COUNTS.sum(axis=1)][1::2])


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
@pytest.mark.parametrize("kind", [lg.SparseGGM, lg.OnlineSparseGGM])
def test_a_model_takes_anndata(kind, cells):
    model, expected = kind(alpha=0.1).fit(cells), kind(alpha=0.1).fit(cells.to_df())
    assert list(model.variables_) == list(cells.var_names)
    assert_allclose(model.precision_, expected.precision_)
    assert_allclose(model.score(cells), expected.score(cells.to_df()))


def test_anndata_that_is_backed_by_its_file(cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert_array_equal(read(backed), COUNTS)
    assert_allclose(lg.Moments().update(backed).mean, COUNTS.mean(axis=0))


def test_h5ad_refusals(cells, tmp_path, monkeypatch):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        file["layers"].create_dataset("huge", (10**6, 10**4), float, chunks=True)
    with pytest.raises(ValueError, match="unpacks to over"):
        read(path, sheet="huge")
    with h5py.File(path, "r+") as file:
        del file["obs"]
    with pytest.raises(ValueError, match="not one of AnnData"):
        read(path)
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(ValueError, match=r"pip install 'latentgraph\[anndata\]'"):
        read(path)
