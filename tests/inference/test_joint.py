import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import latentgraph as lg
from benchmarks import groups
from latentgraph.inference.sharing import Tree
from tests.core.reference import chain_rows

pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")
NAMES = list("abcdef")


@pytest.fixture
def table():
    rows = pd.DataFrame(chain_rows(900, 6), columns=NAMES)
    return rows, np.random.default_rng(0).choice(["x", "y", "z"], 900)


def assert_same(one, other):
    assert list(one.models_) == list(other.models_)
    for label, model in one.models_.items():
        assert_allclose(other.models_[label].precision_, model.precision_, atol=1e-6)


def sampled(precisions, n, rng):
    """By Cholesky factors, which are unique: an SVD's vectors differ between LAPACK versions."""
    roots = np.linalg.cholesky(np.linalg.inv(precisions))
    return [rng.standard_normal((n, len(root))) @ root.T for root in roots]


def gain(truths, rng, **options):
    tables = sampled(truths, 120, rng)
    separate = [lg.SparseGGM().fit(rows).precision_ for rows in tables]
    joint = groups.joint_fit(tables, **options)
    return groups.mean_f1(truths, joint) - groups.mean_f1(truths, separate)


def test_groups_that_are_alike_gain_and_unrelated_ones_lose_next_to_nothing():
    rng = np.random.default_rng(5)
    assert np.mean([gain(groups.related("random", 4, 0.1, rng), rng) for _ in range(4)]) > 0.15
    assert np.mean([gain(groups.unrelated("random", 4, rng), rng) for _ in range(4)]) > -0.03


def test_with_enough_rows_an_edge_of_one_group_is_found_there_alone():
    rng = np.random.default_rng(0)
    truths = groups.related("grid", 4, 0.1, rng)
    found = groups.joint_fit(sampled(truths, 2000, rng))
    assert groups.own_recall(truths, found) == 1
    assert groups.mean_f1(truths, found) > 0.99


def test_ordered_groups_borrow_from_their_neighbours():
    rng = np.random.default_rng(0)
    truths = [truth for truth in groups.unrelated("grid", 3, rng) for _ in range(2)]
    assert gain(truths, rng, ordered=True) > 0.05
    assert gain(truths[::2] + truths[1::2], rng, ordered=True) < 0.02


def test_the_share_of_copied_edges_is_recovered():
    rng = np.random.default_rng(0)
    common, fresh = rng.choice([0, 0.3, -0.3], (2, 4, 5000), p=[0.8, 0.1, 0.1])
    copied = np.array([0.95, 0.95, 0.6, 0.0])
    truth = np.where(rng.random((4, 5000)) < copied[:, None], common[0], fresh)
    estimates, rows = truth + rng.normal(0, 0.05, truth.shape), np.full(truth.shape, 400.0)
    assert_allclose(Tree.fitted(estimates, rows, ordered=False).shares[:, 0], copied, atol=0.07)


@pytest.mark.parametrize("settings", [{}, {"copula": True}, {"prepare": "diff", "lags": 1}])
def test_chunks_checkpoints_and_column_order_leave_no_trace(table, settings, tmp_path):
    (rows, labels), stream = table, lg.JointGGM(**settings)
    rows = rows.assign(site=np.arange(900) % 2)
    stream.set_params(covariates="site").partial_fit(rows[:1], labels[:1])
    for at in range(1, 900, 300):
        stream.partial_fit(rows[at : at + 300].iloc[:, ::-1], labels[at : at + 300])
        stream.save(tmp_path / "joint")
        stream = lg.load(tmp_path / "joint")
    whole = clone(stream).fit(pl.DataFrame(rows.to_dict("list")), labels)
    assert_same(whole, stream)
    assert_same(whole, pickle.loads(pickle.dumps(whole)))
    assert stream.variables_ == tuple(NAMES) == stream.models_["z"].variables_


def test_one_group_is_a_plain_fit_with_the_same_settings(table):
    rows, weights = table[0], np.arange(900.0)
    joint = lg.JointGGM(robust=True, halflife=500).fit(rows, "all", sample_weight=weights)
    plain = lg.SparseGGM(robust=True, halflife=500).fit(rows, sample_weight=weights)
    assert_array_equal(joint.models_["all"].precision_, plain.precision_)
    assert joint.score(rows, "all") == pytest.approx(plain.score(rows))


def test_forbidden_edges_stay_out_and_earlier_results_stay_as_they_were(table):
    weights = np.ones((6, 6))
    weights[0, 1] = weights[1, 0] = np.inf
    joint = lg.JointGGM(penalty_weights=weights).fit(*table)
    assert joint.edges().query("source == 'a' and target == 'b'").empty
    assert set(joint.edges().query("source == 'd' and target == 'e'")["group"]) == set("xyz")
    before = joint.models_["x"]
    count = before.n_samples_seen_
    assert joint.partial_fit(*table).models_["x"].n_samples_seen_ == 2 * count
    assert before.n_samples_seen_ == count


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        ([10, 9, 2], [2, 9, 10]),
        (["Jan", "Feb", "Mar"], ["Jan", "Feb", "Mar"]),
        (pd.Categorical(["mid", "high", "low"], ["low", "mid", "high"]), ["low", "mid", "high"]),
        (
            pd.PeriodIndex(["2020-03", "2020-01", "2020-02"], freq="M"),
            [f"2020-0{k}" for k in "123"],
        ),
    ],
)
def test_groups_keep_their_natural_order(table, labels, order):
    assert (
        list(lg.JointGGM(ordered=True).fit(table[0], pd.Series(labels).repeat(300)).models_)
        == order
    )


def test_a_small_group_is_named_and_joins_once_it_has_grown(table):
    rows, labels = table
    labels[:3] = "w"
    with pytest.warns(lg.DataWarning, match="fewer than 10 rows have no graph: 'w'"):
        joint = lg.JointGGM().fit(rows, labels)
    assert sorted(joint.models_) == list("xyz")
    assert "w" in joint.partial_fit(rows[:200], "w").models_
    with pytest.raises(NotFittedError, match="a group needs at least 10"):
        lg.JointGGM().fit(rows[:12], labels[:12])


def test_bad_labels_and_rows_are_refused_and_change_nothing(table):
    rows, labels = table
    joint = lg.JointGGM().fit(rows, labels)
    spoilt = rows.copy()
    spoilt.loc[np.flatnonzero(labels == "x")[-1], "c"] = np.inf
    for X, y, message in [
        (rows, [*labels[:5], None, *labels[6:]], "no label for 1 of the rows, first at row 5"),
        (rows, labels[1:], "one label for each of the 900 rows"),
        (rows, pd.Series([1, "1"] * 450), "both as text and as a number"),
        (rows, "a", "not a column's name"),
        (spoilt, labels, "In group 'x': .*'c'"),
        (rows.rename(columns={"a": "q"}), "new", "'q'"),
    ]:
        with pytest.raises(ValueError, match=message):
            joint.partial_fit(X, y)
    with pytest.raises(ValueError, match="copula cannot change"):
        joint.set_params(copula=True).partial_fit(rows, "new")
    assert joint.set_params(copula=False).n_samples_seen_ == 900
    assert_same(joint, lg.JointGGM().fit(rows, labels))


def test_notices_and_the_diagnosis_name_their_group(table):
    rows, labels = table
    rows.loc[labels == "y", "f"] = 1.0
    rows.loc[np.flatnonzero(labels == "x")[:20], "a"] = -999
    rows.loc[np.flatnonzero(labels == "z")[:20], "b"] = -999
    with pytest.warns(lg.DataWarning):
        joint = lg.JointGGM().fit(rows, labels)
    assert any(notice.startswith("In group 'y': Constant columns") for notice in joint.notices_)
    with pytest.warns(lg.DataWarning, match="Constant"):
        mended = lg.JointGGM(**joint.diagnose().settings).fit(rows, labels)
    assert all(abs(model.location_[:2]).max() < 0.5 for model in mended.models_.values())


def test_faint_dependence_everywhere_does_not_fill_the_graphs():
    rows = lg.simulate.inventory(5, 5, random_state=0).sample(1300)
    pooled = len(lg.SparseGGM().fit(rows).edges())
    joint = lg.JointGGM().fit(rows, np.repeat(range(3), [100, 200, 1000]))
    assert all(0.6 < len(model.edges()) / pooled < 1.4 for model in joint.models_.values())
