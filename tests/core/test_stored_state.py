"""A loaded or unpickled model has every public result of the model that was saved."""

import dataclasses
import inspect
import json
import pickle
from itertools import pairwise
from tempfile import TemporaryDirectory

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

import latentgraph as lg
from tests.core import saved_by_release
from tests.core.saved_by_release import slow_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ESTIMATORS = [name for name in lg.__all__ if hasattr(getattr(lg, name), "save")]
#: The public methods that change a model, or that only draw or describe its results.
NOT_RESULTS = ("fit", "partial_fit", "set_", "save", "plot", "get_metadata_routing")

#: The values to draw for each parameter, of which an estimator gets those that it has.
CHOICES = {
    "alpha": ["auto", 0.1],
    "rank": ["auto", 1],
    "standardize": [True, False],
    "assume_centered": [False, False, True],
    "halflife": [None, 60, 400, "auto"],
    "time_series": [True, False],
    "robust": [False, False, True],
    "copula": [False, False, True],
    "missing": ["pairwise", "em"],
    "missing_values": [None, 500],
    "prepare": [None, None, "diff", "clr"],
    "covariates": [None, None, "site"],
    "segments": [None, None, "run"],
    "subjects": [None, None, "person"],
    "sources": [None, None, ["a", "b"]],
    "trend": [False, False, True, "steps"],
    "period": [None, None, None, 6, "day"],
    "lags": [0, 0, 1],
    "ordered": [False, True],
    "restart": [False, True],
    "fit_intercept": [True, False],
    "max_held": [64_000_000, 20_000],
}
#: Few rows, an unfinished first block, and later blocks.
LENGTHS = st.sampled_from([3, 40, 300, 600, 1100, 1700, 4300]).flatmap(
    lambda most: st.integers(most * 2 // 3, most)
)


def results(model, arguments):
    """Every public attribute, and what every public method gives or why it refuses."""
    found = {}
    for name in dir(model):
        if name.startswith(("_", *NOT_RESULTS)):
            continue
        try:
            value = getattr(model, name)
            if inspect.ismethod(value):
                wanted = inspect.signature(value).parameters.keys() & arguments.keys()
                value = value(**{key: arguments[key] for key in wanted})
        except ValueError as error:
            value = f"refused: {error}"
        found[name] = value
    return found


def flattened(value, arguments, path=""):
    """The arrays, numbers and texts within a result, each with the way to it."""
    if isinstance(value, BaseEstimator):
        value = results(value, arguments)
    elif isinstance(value, pd.DataFrame):
        value = {"index": value.index, "attrs": value.attrs, "columns": dict(value.items())}
    elif isinstance(value, nx.Graph):
        value = [value.graph, dict(value.nodes(data=True)), nx.to_dict_of_dicts(value)]
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, str) and hasattr(value, "code"):
        value = [str(value), value.code, value.columns, value.category]
    if isinstance(value, dict | list | tuple):
        yield path, np.array(len(value))
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flattened(item, arguments, f"{path}/{key}")
    else:
        yield path, np.asarray(value)


def assert_same_results(found, expected):
    assert found.keys() == expected.keys()
    for path, value in expected.items():
        if value.dtype.kind == "f":
            assert_allclose(found[path], value, rtol=1e-7, atol=1e-10, err_msg=path)
        else:
            assert repr(found[path].tolist()) == repr(value.tolist()), path


def copies(model):
    with TemporaryDirectory() as folder:
        model.save(f"{folder}/model.npz")
        return lg.load(f"{folder}/model.npz"), pickle.loads(pickle.dumps(model))


def draw_stream(draw, name, parameters, n):
    """The method that takes the data, its arguments for n observations, and 30 more to score."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    if name == "OnlineLasso":
        X = rng.standard_normal((n + 30, draw(st.sampled_from([8, 270]))))
        return "partial_fit", {"X": X, "y": 2 * X[:, 0] - X[:, 5] + rng.standard_normal(n + 30)}
    if name == "OnlineDecomposition" and draw(st.booleans()):
        mean = np.ones((9, 7)) + 3 * np.eye(9, 7, k=4)
        return "partial_fit", {"X": mean + 0.3 * rng.standard_normal((n + 30, 9, 7))}
    X = slow_series(n + 30, rng, gaps_from=int(n * draw(st.sampled_from([0, 0.4, 0.8, 2]))))
    if draw(st.booleans()):
        X["a"], X["b"] = np.exp(X["a"]), X["b"].round()
        X.iloc[rng.integers(n, size=2), 2] = 500
    if name == "OnlineDecomposition":
        return "partial_fit_rows", {"X": X}
    if parameters.get("prepare") == "clr":
        X = (3 * X.abs()).round()
    rows = np.arange(n + 30)
    for column, labels in {"site": rows % 3, "run": rows // 170, "person": rows % 7}.items():
        if column in parameters.values():
            X[column] = labels.astype(str)
    data = {"X": X, "sample_weight": rng.integers(4, size=n + 30)}
    if name == "JointGGM":
        data["y"] = np.where(rows % 20 < 10, "north", "south")
    return "partial_fit", data if draw(st.booleans()) else data | {"sample_weight": np.ones(n + 30)}


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=8, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_a_copy_has_every_result_of_the_saved_model(name, data):
    model, draw = getattr(lg, name)(), data.draw
    choices = CHOICES | (
        {"alpha": ["auto", 0.1, "cv"]} if hasattr(type(model), "candidates_") else {}
    )
    parameters = {
        key: draw(st.sampled_from(values), key)
        for key, values in choices.items()
        if key in model.get_params()
    }
    if parameters.get("copula"):
        parameters["assume_centered"] = False
    model.set_params(**parameters)
    n = draw(LENGTHS, "rows")
    method, stream = draw_stream(draw, name, parameters, n)
    arguments = {key: values[n:] for key, values in stream.items()} | {"alphas": [0.2]}

    pause = int(n * draw(st.sampled_from([0.95, 0.85, 0.5]), "pause"))
    for start, stop in pairwise([0, pause, n]):
        getattr(model, method)(**{key: values[start:stop] for key, values in stream.items()})
        if draw(st.booleans(), f"read at row {stop}"):
            results(model, arguments)
        if stop < n and draw(st.booleans(), "carry on from a checkpoint"):
            model = copies(model)[0]

    loaded, unpickled = copies(model)
    expected = dict(flattened(model, arguments))
    assert {"/n_samples_seen_", "/get_params"} < expected.keys()
    assert_same_results(dict(flattened(loaded, arguments)), expected)
    assert_same_results(dict(flattened(unpickled, arguments)), expected)


@pytest.mark.parametrize("case", saved_by_release.CASES)
@pytest.mark.parametrize("earlier_read", [False, True])
def test_unfinished_blocks_and_earlier_reads_change_no_copy(case, earlier_read):
    name, parameters, gaps_from = saved_by_release.CASES[case]
    rows = slow_series(600, np.random.default_rng(1), gaps_from)
    rows.iloc[450, 0] = 40
    model, later = getattr(lg, name)(**parameters), rows[-30:]
    for part in (rows[:570], later):
        saved_by_release.feed(model, part)
        if earlier_read and part is not later:
            saved_by_release.summary(model, later)
    twins, expected = copies(model), dict(flattened(saved_by_release.summary(model, later), {}))
    for twin in twins:
        assert_same_results(dict(flattened(saved_by_release.summary(twin, later), {})), expected)


@pytest.mark.parametrize("case", saved_by_release.CASES)
def test_a_file_of_format_2_has_the_results_of_the_model_that_wrote_it(case):
    folder = saved_by_release.FOLDER
    expected = json.loads((folder / "results.json").read_text())[case]
    later = slow_series(30, np.random.default_rng(1), 30)
    found = saved_by_release.summary(lg.load(folder / f"{case}.npz"), later)
    assert (found["edges"], found["findings"]) == (expected["edges"], expected["findings"])
    # Rows of an unfinished block are summed again, by methods that may have improved since.
    assert found["n_effective"] == pytest.approx(expected["n_effective"], rel=0.02)
    if case == "copula":  # that release's charts were blind; the file's rows calibrate today's
        name, parameters, gaps_from = saved_by_release.CASES[case]
        rows = slow_series(600, np.random.default_rng(0), gaps_from)
        expected = saved_by_release.summary(getattr(lg, name)(**parameters).fit(rows), later)
    assert found["threshold"] == pytest.approx(expected["threshold"], rel=0.02)


def test_time_series_may_be_switched_on_just_before_a_save():
    rows = slow_series(600, np.random.default_rng(0), 600)
    model = lg.SparseGGM(robust=True).partial_fit(rows).set_params(time_series=True)
    for twin in copies(model):
        assert twin.n_effective_ == pytest.approx(model.n_effective_)


def test_listing_a_models_attributes_starts_no_solve():
    model = lg.SparseGGM("cv").partial_fit(np.eye(2, 3))  # too few rows for a solve
    assert "precision_" in dir(model)
