from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import chi2, norm

import latentgraph as lg
from latentgraph.inference.jackknife import jackknife_variances
from tests.core.reference import chain_rows

pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")
SACHS = Path(__file__).parents[2] / "datasets" / "sachs.csv"


def fits(*tables, kind=lg.SparseGGM, **settings):
    return [kind(**settings).fit(table) for table in tables]


def fisher(rows):
    """Of the first two columns' partial correlation, by regression."""
    others = np.column_stack([np.ones(len(rows)), rows[:, 2:]])
    residuals = rows[:, :2] - others @ np.linalg.lstsq(others, rows[:, :2])[0]
    return np.arctanh(np.corrcoef(residuals.T)[0, 1])


def test_it_is_the_textbook_test_of_partial_correlations():
    tables = np.split(chain_rows(900, 4), [200, 600])
    z, rows = np.array(list(map(fisher, tables))), np.array([200, 400, 300]) - 3 - 2
    row = lg.compare_graphs(*fits(*tables[:2])).edges.set_index(["source", "target"]).loc[0, 1]
    assert row["difference"] == pytest.approx(np.tanh(z[1]) - np.tanh(z[0]))
    assert row["p_value"] == pytest.approx(
        2 * norm.sf(abs(z[1] - z[0]) / (1 / rows[:2]).sum() ** 0.5)
    )
    joint = lg.JointGGM().fit(np.vstack(tables), np.repeat([1, 2, 3], [200, 400, 300]))
    row = joint.compare().edges.set_index(["source", "target"]).loc[0, 1]
    assert row["p_value"] == pytest.approx(
        chi2.sf(rows @ (z - np.average(z, weights=rows)) ** 2, 2)
    )
    assert_allclose(row[["in_1", "in_2", "in_3"]], np.tanh(z))


@pytest.mark.parametrize("kind", [lg.SparseGGM, lg.LatentGGM, lg.OnlineSparseGGM])
def test_checkpoints_show_the_one_edge_that_changed_whatever_the_order_of_columns(kind, tmp_path):
    rows = pd.DataFrame(chain_rows(3000, 8), columns=list("abcdefgh"))
    later = rows[1500:].assign(a=-rows["a"]).iloc[:, ::-1] * 1000
    for name, model in zip("ab", fits(rows[:1500], later, kind=kind), strict=True):
        model.save(tmp_path / name)
    found = lg.compare_graphs(lg.load(tmp_path / "a"), lg.load(tmp_path / "b"))
    assert found.edges.query("q_value < 0.01")[["source", "target"]].values.tolist() == [["a", "b"]]
    assert found.edges["difference"][0] == pytest.approx(-0.8, abs=0.1)
    assert found.p_value < 1e-20


def test_a_column_that_one_model_lacks_makes_no_difference_of_its_own():
    rows = pd.DataFrame(chain_rows(8000, 6), columns=list("abcdef"))
    with pytest.warns(lg.DataWarning, match="not compared: 'c'"):
        found = lg.compare_graphs(*fits(rows[:4000], rows[4000:].drop(columns="c")))
    assert found.p_value > 0.05
    assert len(found.edges) == 10


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
@pytest.mark.parametrize("case", ["ratings", "series", "real"])
def test_no_difference_is_rejected_at_the_stated_level(case):
    rng, truth = np.random.default_rng(0), lg.simulate.walk_summable("chain", 11, random_state=0)
    rated, real = lg.simulate.ratings(truth, random_state=0), pd.read_csv(SACHS).to_numpy()
    draw, settings = {
        "ratings": (lambda: rated.sample(600), {"copula": True}),
        "series": (lambda: lfilter([1], [1, -0.8], truth.sample(2000), 0), {"time_series": True}),
        "real": (lambda: rng.permutation(real)[:1000], {"copula": True}),
    }[case]
    results = [lg.compare_graphs(*fits(*np.split(draw(), 2), **settings)) for _ in range(25)]
    assert sum(result.p_value < 0.05 for result in results) <= 4
    assert 0.02 < np.mean([result.edges["p_value"] < 0.05 for result in results]) < 0.07


def test_models_that_cannot_be_compared_are_refused_and_unlike_ones_noticed():
    rows = chain_rows(400, 4)
    plain, narrow, named = fits(rows, rows[:, :3], pd.DataFrame(rows, columns=list("abcd")))
    with pytest.raises(TypeError, match="two fitted graphical models, not a ndarray"):
        lg.compare_graphs(plain, rows)
    with pytest.raises(ValueError, match="no names to match them by"):
        lg.compare_graphs(plain, narrow)
    with pytest.raises(ValueError, match="share fewer than two"):
        lg.compare_graphs(plain, named)
    with pytest.warns(lg.DataWarning, match="differ in 'copula'"):
        lg.compare_graphs(plain, *fits(rows, copula=True))


def test_only_pairs_with_a_source_are_compared():
    rows = chain_rows(800, 6)
    assert len(lg.compare_graphs(*fits(*np.split(rows, 2), sources=[0])).edges) == 5
    assert len(lg.JointGGM(sources=[0]).fit(rows, np.arange(800) % 2).compare().edges) == 5


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
def test_the_level_holds_where_some_columns_share_spells_of_volatility():
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(25):
        rows = rng.standard_normal((2000, 8))
        rows[:, :3] *= np.exp(0.7 * rng.standard_normal(200)).repeat(10)[:, None]
        rejected += lg.compare_graphs(*fits(*np.split(rows, 2))).p_value < 0.05
    assert rejected <= 4  # the Gaussian variances of three pairs are a seventh of the true ones


def test_the_jackknife_finds_the_gaussian_variance():
    (model,) = fits(chain_rows(3000, 12))
    estimate = model._estimate()
    found = jackknife_variances(model._pipeline, estimate.adjusted, estimate.solution, [*range(12)])
    assert [variance.mean() * 3000 for variance, _ in found] == pytest.approx([1, 1], abs=0.15)


def test_a_comparison_that_cannot_be_trusted_says_so():
    rng, rows = np.random.default_rng(0), chain_rows(2000, 6)
    assert not lg.compare_graphs(*fits(*np.split(rows, 2))).notices
    with pytest.warns(lg.DataWarning, match="vary more within a table"):
        lg.compare_graphs(*fits(*np.split(lfilter([1], [1, -0.9], rows, 0), 2)))
    rows[:, 1] = rows[:, 0] + 0.02 * rng.standard_normal(2000)
    with pytest.warns(lg.DataWarning, match="0, 1 are nearly combinations of others"):
        lg.compare_graphs(*fits(*np.split(rows, 2), copula=True))
