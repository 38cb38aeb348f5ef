"""Many subjects: the graphs within and between them, and the lags of short panels."""

import json
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.cli import main
from tests.preprocessing.tables import CHAIN, NAMES, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ORDER = list("aecgbfdh")
BETWEEN = set(map(frozenset, pairwise(ORDER)))


def diaries(n_people, n_waves, own=0.0):
    """One chain within people and another between them, with the rows in order of time."""
    noise = chain((20 + n_waves) * n_people).to_numpy(copy=True).reshape(-1, n_people, 8)
    for wave in range(1, len(noise)):
        noise[wave] += own * noise[wave - 1]
    means = 3 * chain(n_people, seed=1).set_axis(ORDER, axis=1)[NAMES].to_numpy()
    frame = pd.DataFrame((means + noise[20:]).reshape(-1, 8), columns=NAMES)
    return frame.assign(person=np.tile(np.arange(n_people), n_waves))


@pytest.mark.parametrize("name", ["SparseGGM", "LatentGGM", "OnlineSparseGGM", "OnlineLatentGGM"])
def test_every_model_parts_the_graph_within_from_the_one_between(name):
    model = getattr(lg, name)(subjects="person").fit(diaries(300, 10))
    assert (graph_of(model), graph_of(model.between_)) == (CHAIN, BETWEEN)


def test_the_moments_are_those_about_each_subjects_means():
    frame = diaries(60, 9).sample(frac=0.8, random_state=0)
    frame["person"] += 2**60  # too long for a float
    model = lg.SparseGGM(alpha=0, subjects="person").fit(frame)
    groups = frame.groupby("person")
    within = (frame[NAMES] - groups.transform("mean")).to_numpy()
    assert model.n_effective_ == pytest.approx(len(frame) - 60)
    assert_allclose(model.covariance_, within.T @ within / (len(frame) - 60), atol=0.02)
    assert_allclose(model.location_, frame[NAMES].mean())
    assert_allclose(model.between_.precision_, lg.SparseGGM().fit(groups.mean()).precision_)


@pytest.mark.parametrize("settings", [{"lags": 2, "segments": "day"}, {"prepare": "diff"}])
def test_rows_need_not_be_grouped(settings):
    frame = diaries(40, 24, own=0.4)
    frame = frame.assign(day=np.arange(960) // 320) if "segments" in settings else frame
    grouped = frame.sort_values("person", kind="stable")
    a, b = (lg.SparseGGM(subjects="person", **settings).fit(rows) for rows in (frame, grouped))
    assert_allclose(a.precision_, b.precision_, atol=1e-6)


def test_several_columns_of_segments_act_as_their_combination():
    frame = chain(600).assign(person=np.arange(600) // 45, day=np.arange(600) // 10 % 2)
    joint = frame[NAMES].assign(both=frame["person"] * 2 + frame["day"])
    expected = lg.SparseGGM(lags=1, segments="both").fit(joint).precision_
    found = lg.SparseGGM(lags=1, segments=["person", "day"]).fit(frame).precision_
    assert_allclose(found, expected)


@pytest.mark.parametrize(("own", "lags", "n_waves"), [(0, 1, 4), (0.4, 1, 4), (0.4, 2, 6)])
def test_the_lags_of_a_short_panel_are_unbiased(own, lags, n_waves):
    model = lg.SparseGGM(subjects="person", lags=lags).fit(diaries(5000, n_waves, own))
    effects = model.lagged_edges(1)
    truth = own * ((effects["source"] == effects["target"]) & (effects["lag"] == 1))
    assert_allclose(effects["coefficient"], truth, atol=0.05)
    assert len(model.lagged_edges(0.001)) == 8 * bool(own)
    assert graph_of(model) == CHAIN


def test_lags_that_cannot_be_corrected_get_a_notice():
    model = lg.SparseGGM(subjects="person", lags=1).fit(diaries(100, 3, own=0.95))
    assert "short_panel" in [notice.code for notice in model.notices_]


def test_memory_within_interleaved_subjects_lowers_the_sample_size():
    frame = diaries(50, 100, own=0.6)
    assert lg.SparseGGM(subjects="person").fit(frame).diagnose().settings == {"time_series": True}
    model = lg.SparseGGM(subjects="person", time_series=True).fit(frame)
    assert model.n_effective_ == pytest.approx(4950 * (1 - 0.36) / (1 + 0.36), rel=0.1)


def test_traits_are_nodes_only_between_subjects_and_counters_nowhere():
    frame = diaries(200, 6).assign(wave=np.arange(1200) // 200)
    frame["age"] = frame.groupby("person")["a"].transform("mean") + frame["person"] % 7 / 1.7
    frame["time"] = np.random.default_rng(0).poisson(5, 1200)  # a measurement
    model = lg.SparseGGM(subjects="person", lags=1).fit(frame)
    assert list(model.to_networkx()) == list(model.lagged_networkx()) == [*NAMES, "time"]
    assert model.between_.variables_ == (*NAMES, "age", "time")
    assert model.between_.to_networkx().has_edge("a", "age")
    assert [(n.code, *n.columns) for n in model.notices_] == [
        ("traits", "age"),
        ("counters", "wave"),
    ]


def test_rows_are_scored_and_filled_in_about_their_subjects_means():
    frame = diaries(30, 60)
    model = lg.SparseGGM(subjects="person").fit(frame[:1500])
    later, expected = frame[1500:], lg.SparseGGM().fit(chain(1500)).score(chain(1500))
    assert model.score(later) == pytest.approx(expected, abs=0.4)
    assert model.score(later.assign(person=later["person"] + 99)) > expected - 0.4
    filled = model.impute(later.assign(c=np.nan))
    assert (filled["c"] - later["c"]).std() < 0.7
    faulty = later.assign(c=later["c"] + 8 * (later["person"] == 3))
    alarms = model.anomalies(faulty)["alarm"].to_numpy()
    assert alarms[later["person"] == 3].all() and alarms.mean() < 0.1


def test_memory_does_not_grow_with_the_rows():
    short, long = (
        len(pickle.dumps(lg.SparseGGM(subjects="person", lags=1).partial_fit(diaries(20, n))))
        for n in (50, 500)
    )
    assert long < 1.05 * short


def test_what_cannot_be_done_is_named():
    frame = diaries(20, 5)
    with pytest.raises(ValueError, match=r"'person'.*no label for its subject.* row 7"):
        lg.SparseGGM(subjects="person").fit(frame.mask(frame.index.to_series() == 7, axis=0))
    with pytest.raises(ValueError, match="no subject in 'person' has 2 rows"):
        lg.SparseGGM(subjects="person").fit(frame[:20])
    with pytest.raises(ValueError, match="needs at least 3, but got 2"):
        _ = lg.SparseGGM(subjects="person").fit(frame.query("person < 2")).between_
    assert not hasattr(lg.SparseGGM().fit(frame), "between_")


def test_subjects_are_recognised_by_name_and_by_their_means():
    frame = diaries(100, 8)
    assert lg.diagnose(frame).settings == {"subjects": "person"}
    assert "subjects" not in lg.diagnose(frame.rename(columns={"person": "lipid"})).settings
    assert "subjects" not in lg.diagnose(chain(800).assign(person=frame["person"])).settings


@pytest.mark.parametrize("flags", [[], ["--subjects", "id"], ["--covariates", "id"]])
def test_fit_gives_both_graphs(flags, tmp_path):
    frame = diaries(300, 10).rename(columns={"person": "id"})
    frame.assign(age=frame["id"] % 41).to_csv(table := tmp_path / "table.csv", index=False)
    flags = flags or ["--out", str(tmp_path)]
    record = json.loads(CliRunner().invoke(main, ["fit", str(table), "--json", *flags]).stdout)
    assert record["settings"]["subjects"] == "id" and record["variables"] == NAMES
    for edges, expected in ((record["edges"], CHAIN), (record["between"]["edges"], BETWEEN)):
        assert {frozenset((edge["source"], edge["target"])) for edge in edges} == expected
    if "--out" in flags:
        assert len(pd.read_csv(tmp_path / "between_edges.csv")) == len(BETWEEN)
        assert "Between subjects" in (tmp_path / "graph.svg").read_text()
        assert "data:image/png" in (tmp_path / "report.html").read_text()


def test_the_report_of_a_latent_model_has_the_bootstrap_of_its_nodes_alone(tmp_path):
    frame = diaries(60, 20)
    frame.insert(0, "age", frame["person"] % 13)
    model = lg.LatentGGM(rank=0, subjects="person").fit(frame)
    result = lg.bootstrap(model, frame, 2, random_state=0)
    lg.plot.export(model, page := tmp_path / "report.html", bootstrap=result)
    data = json.loads(page.read_text().split('id="data">')[1].split("</script>")[0])
    strengths = [row[0] for row in data["bootstrap"]["measures"][0]["rows"]]
    assert_allclose(strengths, result.centrality["strength"][NAMES], rtol=1e-3)
