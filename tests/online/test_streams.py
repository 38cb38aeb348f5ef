"""The schedule of steps, checkpoints, and the parameters of the online models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from tests.core.reference import assert_valid

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::latentgraph.SelectionWarning"
)


@pytest.fixture(params=[lg.OnlineSparseGGM, lg.OnlineLatentGGM])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def rows():
    return lg.simulate.walk_summable("chain", 12, n_latent=1, random_state=0).sample(4000)


def column(model, name):
    return np.array([record[name] for record in model.history_])


def test_epochs_double_and_the_radius_shrinks_unless_it_binds(kind, rows):
    model = kind(max_iter=0).fit(rows)
    assert column(model, "n_samples").tolist() == [128, 384, 896, 1920, 3968]
    assert model.n_iter_ == 5 * model.steps_per_epoch
    radius, bound = column(model, "radius"), column(model, "n_bound")
    assert bound[0] > 0
    assert_allclose(radius[1:] / radius[:-1], 4.0 ** bound[1:] / np.sqrt(2))
    scaled = column(model, "alpha") * np.sqrt(column(model, "n_samples"))
    assert_allclose(scaled, scaled[-1], rtol=0.02)


def test_forgetting_stops_the_epochs_growing_and_the_radius_shrinking(kind, rows):
    model = kind(halflife=300).fit(rows)
    assert set(np.diff(column(model, "n_samples"))[1:]) == {300}
    assert (np.diff(column(model, "radius"))[2:] >= 0).all()


@pytest.mark.parametrize("cut", [3, 700])
@pytest.mark.parametrize(
    "options", [{}, {"halflife": 500}, {"gradient": "sample", "step": "linear", "restart": True}]
)
def test_a_checkpoint_continues_as_an_unbroken_run(kind, rows, options, cut, tmp_path):
    kind(**options).partial_fit(rows[:cut]).save(tmp_path / "model.npz")
    resumed = lg.load(tmp_path / "model.npz").partial_fit(rows[cut:])
    unbroken = kind(**options).fit(rows)
    assert_allclose(resumed.precision_, unbroken.precision_, atol=1e-8)
    pd.testing.assert_frame_equal(pd.DataFrame(resumed.history_), pd.DataFrame(unbroken.history_))


def test_a_start_is_in_the_units_and_under_the_names_of_the_data(kind, rows):
    frame = pd.DataFrame(rows[:10] * 100, columns=list("abcdefghijkl"))
    start = pd.DataFrame(np.diag(np.arange(1.0, 13)), frame.columns, frame.columns)
    model = kind(start=start.iloc[::-1, ::-1], max_iter=0).fit(frame)
    assert_allclose(getattr(model, "sparse_", model.precision_), start)


def test_parameters_may_change_in_the_middle_of_a_stream(kind, rows):
    model = kind(0.3).partial_fit(rows[:2000])
    model.set_params(alpha=0.1, epoch_length=10, steps_per_epoch=2).partial_fit(rows[2000:])
    assert model.n_samples_seen_ == len(rows)
    assert_allclose(model.precision_, kind(0.1).fit(rows).precision_, atol=0.02)


@pytest.mark.parametrize("step", ["prox", "linear"])
@pytest.mark.parametrize("gradient", ["running", "sample"])
@pytest.mark.parametrize("radius", ["adaptive", "taylor", 1e3])
def test_every_variant_gives_a_definite_result_on_awkward_rows(kind, rows, radius, gradient, step):
    awkward = np.c_[rows[:300], rows[:300, 0], np.ones(300)]
    awkward[::7, 3] = np.nan
    options = {"radius": radius, "gradient": gradient, "step": step, "max_iter": 40}
    with pytest.warns(lg.DataWarning, match="Constant"):
        model = kind(rho="theory", rho_x=0, restart=True, epoch_length=6, **options).fit(awkward)
    assert_valid(model)
    assert model.to_networkx().degree[13] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": "cv"},
        {"radius": 0},
        {"gradient": "full"},
        {"step": None},
        {"restart": 1},
        {"epoch_length": 2.5},
        {"epoch_growth": 0.5},
        {"steps_per_epoch": 0},
        {"rho": "big"},
        {"rho_x": -1},
        {"tau": 0},
        {"tol": 0},
        {"max_iter": -1},
        {"start": np.eye(3)},
        {"start": -np.eye(12)},
        {"start": np.full((12, 12), np.nan)},
        {"start": np.eye(12) + 0.1 * np.eye(12, k=1)},
        {"entry_bound": 0},
        {"projections": "none"},
        {"dual_every": 100},
        {"stop_radius": -1},
    ],
)
def test_an_impossible_setting_is_named(rows, options):
    model = lg.OnlineLatentGGM(**options)
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        model.partial_fit(rows)
    assert not hasattr(model, "n_features_in_")


def test_the_sample_gradient_refuses_moments(kind, rows):
    with pytest.raises(ValueError, match="needs rows"):
        kind(gradient="sample").fit(lg.Moments().update(rows))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_steps_wait_for_the_ends_of_blocks():
    rows = lg.simulate.walk_summable("chain", 8, random_state=0).sample(5500)
    model = lg.OnlineSparseGGM(robust=True).fit(rows)
    counts = {record["n_samples"] for record in model.history_}
    assert counts
    assert counts <= set(range(1000, 5001, 1000))
    assert len(model.history_) == len(lg.OnlineSparseGGM().fit(rows[:5000]).history_)
