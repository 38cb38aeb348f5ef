"""What holds for every setting: chunks, checkpoints and Dask leave no trace."""

import pickle
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from tests.preprocessing.tables import CHAIN, NAMES, chain, graph_of, messy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ALL = {"robust": True, "copula": True, "missing": "em", "time_series": True}
ALL |= {"covariates": "site", "segments": "subject", "period": 6, "trend": True, "lags": 1}
SETTINGS = [
    {"robust": True},
    {"robust": True, "alpha": "cv", "halflife": 600},
    {"copula": True},
    {"copula": True, "missing": "em", "alpha": "cv"},
    {"missing": "em", "time_series": True, "halflife": 300},
    {"missing_values": {"g": 500}, "prepare": "diff", "segments": "subject"},
    {"covariates": ["site", "subject"], "period": [6, 7.5], "trend": True, "alpha": "cv"},
    {"lags": 2, "segments": "subject", "prepare": "diff"},
    {"trend": "steps", "halflife": 600, "copula": True, "lags": 1, "covariates": "subject"},
    {"trend": "steps"},
    {"halflife": "auto", "covariates": "site", "alpha": "cv"},
    {"subjects": "subject", "prepare": "diff"},
    {"subjects": "site", "segments": ["subject", "site"], "lags": 2, "robust": True},
    {"subjects": "subject", "covariates": "site", "lags": 1, "halflife": 900},
    ALL,
]
each_setting = pytest.mark.parametrize("settings", SETTINGS, ids=lambda s: " ".join(s))


def table_for(settings, n, *, complete=False):
    frame = messy(n)
    used = str([settings.get("covariates"), settings.get("segments"), settings.get("subjects")])
    frame = frame[[*NAMES, *(name for name in ("site", "subject") if name in used)]]
    return frame.fillna(dict.fromkeys(NAMES, 0.1)) if complete else frame


def assert_same(model, expected):
    assert model.n_samples_seen_ == expected.n_samples_seen_
    assert model.n_effective_ == pytest.approx(expected.n_effective_, rel=1e-6)
    assert_allclose(model.partial_correlation_, expected.partial_correlation_, atol=1e-5)
    assert_allclose(model.covariance_, expected.covariance_, rtol=1e-4, atol=1e-5)
    assert_allclose(model.location_, expected.location_, atol=1e-7)


@each_setting
def test_chunks_reads_and_checkpoints_change_nothing(settings, tmp_path):
    frame, weights = table_for(settings, 7300), np.random.default_rng(0).exponential(size=7300)
    weights[::9] = 0
    model = lg.SparseGGM(**settings)
    for start, stop in pairwise([0, 1, 2, 40, 40, 700, 4001, 4030, 5000, 7300]):
        model.partial_fit(frame[start:stop], sample_weight=weights[start:stop])
        if stop in (700, 4030):
            before = model.precision_
            model.save(tmp_path / "model")
            model = lg.load(tmp_path / "model")
            assert_allclose(model.precision_, before, atol=1e-9)
    assert_same(model, lg.SparseGGM(**settings).fit(frame, sample_weight=weights))


@pytest.mark.parametrize("complete", [False, True])
@each_setting
def test_dask_gives_the_single_process_answer(settings, complete):
    frame, weights = table_for(settings, 900, complete=complete), np.arange(900) % 5
    spread = lg.SparseGGM(**settings).partial_fit(frame[:100], sample_weight=weights[:100])
    spread.partial_fit(dd.from_pandas(frame[100:], npartitions=3), sample_weight=weights[100:])
    assert_same(spread, lg.SparseGGM(**settings).fit(frame, sample_weight=weights))


@pytest.mark.parametrize(
    "settings", [{"robust": True, "missing": "em", "alpha": "cv"}, {"copula": True}]
)
def test_blocks_that_go_side_by_side_give_the_same_sums(settings):
    from threadpoolctl import threadpool_limits

    frame = table_for(settings, 20_000)
    expected = lg.SparseGGM(**settings).fit(frame)
    with threadpool_limits(2):
        assert_same(lg.SparseGGM(**settings).fit(frame), expected)


@pytest.mark.parametrize("name", ["SparseGGM", "LatentGGM", "OnlineSparseGGM", "OnlineLatentGGM"])
def test_every_model_finds_the_chain_with_all_settings_at_once(name):
    frame = messy(3000)
    model = getattr(lg, name)(**ALL).fit(frame)
    assert graph_of(model) == CHAIN
    assert list(model.feature_names_in_) == list(frame)
    assert model.variables_ == tuple(NAMES)
    assert np.isfinite(model.score(frame))
    assert not model.impute(frame).isna().any(axis=None)


def test_memory_does_not_grow_with_the_rows():
    frame = messy(12_000).assign(site="one")
    short, long = (
        len(pickle.dumps(lg.SparseGGM(**ALL).partial_fit(frame[:n]))) for n in (6000, 12_000)
    )
    assert long < 1.05 * short


def test_a_checkpoint_holds_rows_only_where_a_setting_needs_them(tmp_path):
    frame = chain(4700)

    def holds(row, **settings):
        lg.SparseGGM(**settings).fit(frame).save(tmp_path / "model")
        return frame.to_numpy()[row].tobytes() in (tmp_path / "model").read_bytes()

    assert not holds(-2, missing="em", trend=True)
    assert holds(-2, time_series=True) and not holds(-200, time_series=True)
    assert holds(4001, robust=True) and not holds(3998, robust=True)


def test_a_refused_chunk_leaves_every_step_as_it_was():
    frame = np.exp(chain(400)).assign(site="one", subject=1)
    model = lg.SparseGGM(**ALL, prepare="logdiff").partial_fit(frame)
    before, later = pickle.dumps(model), frame.assign(site="two", subject=2)
    for bad, weights, cause in [
        (later.assign(c=later["c"].mask(later.index == 7, 0)), None, "'c'.*no logarithm.* row 7"),
        (later.assign(subject=later["subject"].mask(later.index == 9)), None, "'subject'.* row 9"),
        (later.drop(columns="site"), None, "missing: 'site'"),
        (later, -np.ones(400), "sample_weight.* -1.0 at row 0"),
        (later, np.ones(3), "sample_weight.* 400 rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(bad, sample_weight=weights)
        assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="robust cannot change"):
        model.set_params(robust=False).partial_fit(later)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"covariates": "sit"}, "covariates.*no column 'sit'.*Did you mean 'site'"),
        ({"covariates": "site", "segments": 99}, "segments.*no column 99"),
        ({"covariates": [*NAMES, "site"]}, "No column is left"),
        ({"period": 1.5}, "period.*at least 2"),
        ({"period": "day", "covariates": "site"}, "needs dates"),
        ({"period": [23, 24], "covariates": "site"}, "45 regressors.* 40"),
        ({"lags": -1}, "lags"),
        ({"lags": 50, "covariates": "site"}, "none has 50 before it"),
        ({"missing": "mean"}, "missing must be"),
        ({"missing_values": "NA"}, "missing_values"),
        ({"prepare": "rank"}, "prepare must be"),
        ({"robust": "yes"}, "robust"),
        ({"copula": True, "assume_centered": True}, "no meaning"),
    ],
)
def test_a_bad_setting_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        lg.SparseGGM(**settings).fit(chain(40).assign(site="one"))


def test_moments_cannot_stand_in_for_rows_that_a_setting_needs():
    with pytest.raises(ValueError, match="copula needs rows"):
        lg.SparseGGM(copula=True).fit(lg.Moments().update(chain(50)))
