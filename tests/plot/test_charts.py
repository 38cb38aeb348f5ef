import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from latentgraph import plot


def ticks(labels):
    return [label.get_text() for label in labels]


def test_matrices_show_the_decomposition_in_cluster_order():
    block = np.arange(9) % 3
    scale = np.outer(*[np.arange(1.0, 10)] * 2)
    sparse = np.where(block[:, None] == block, -0.2, 0) + 1.2 * np.eye(9)
    axes = plot.matrices(
        sparse * scale, 0.01 * scale, names=[f"{k}{i}" for i, k in enumerate(block)]
    )
    order = [int(name[1]) for name in ticks(axes[0].get_yticklabels())]
    assert np.count_nonzero(np.diff(block[order])) == 2
    off = ~np.eye(9, dtype=bool)
    for ax, expected in zip(axes, (sparse - 0.01, sparse, np.full((9, 9), 0.01)), strict=True):
        shown = ax.images[0].get_array()
        np.testing.assert_allclose(shown[off], expected[np.ix_(order, order)][off])


def test_a_lone_entry_of_a_large_matrix_stays_visible():
    precision = np.eye(1100)
    precision[3, 900] = precision[900, 3] = -0.4
    (ax,) = plot.matrices(precision)
    assert ax.images[0].get_array().min() == -0.4
    assert "1,100 variables" in ax.get_ylabel()


def test_loadings_are_sorted_by_factor_and_thinned_fairly():
    table = pd.DataFrame([[0.1, 0.3], [0.7, 0], [-0.9, 0.1], [0, 0.2], [0.6, 0]], list("abcde"))
    assert ticks(plot.loadings(table).get_yticklabels()) == list("cbead")
    ax = plot.loadings(table, max_variables=2)
    assert ticks(ax.get_yticklabels()) == ["c", "a"]
    assert "2 of 5" in ax.get_xlabel()
    assert plot.loadings(np.empty((5, 0))).texts[0].get_text() == "no hidden factors"


def test_a_models_loadings_do_not_depend_on_units(model):
    assert model.loadings_.abs().max(axis=None) > 1e4
    assert 0.2 < np.abs(plot.loadings(model).images[0].get_array()).max() <= 1


def test_selection_has_a_curve_for_each_rank_and_marks_the_choice():
    candidates = {
        "alpha": [0.1, 0.2, 0.2, 0.1, 0.05],
        "rank": [0, 0, 1, 1, 1],
        "n_edges": [9, 4, 2, 5, 7],
        "score": [30.0, 50.0, 12.0, 10.0, np.inf],
        "chosen": [False, False, False, True, False],
    }
    curves = [line.get_xydata().tolist() for line in plot.selection(candidates).lines]
    assert curves == [[[0.1, 20], [0.2, 40]], [[0.1, 0], [0.2, 2]], [[0.1, 0]]]
    by_rank = plot.selection(pd.DataFrame(candidates).query("alpha == 0.1"))
    assert by_rank.lines[0].get_xydata().tolist() == [[0, 20], [1, 0]]


def test_path_names_the_strongest_edges():
    stack = np.tile(np.eye(3), (2, 1, 1))
    stack[:, 0, 2], stack[:, 0, 1] = [-0.2, -0.5], [0, 0.1]
    ax = plot.path([0.5, 0.1], stack, names="abc", chosen=0.2)
    assert ax.lines[0].get_xydata().tolist() == [[0.5, -0.2], [0.1, -0.5]]
    labels = ticks(ax.get_legend().get_texts())
    assert labels == ["a \N{EN DASH} c", "a \N{EN DASH} b", "alpha = 0.2"]


def test_convergence_draws_an_online_models_history():
    rows = lg.simulate.walk_summable("chain", 8, random_state=0).sample(2000)
    model = lg.OnlineSparseGGM().fit(rows)
    radius = plot.convergence(model).lines[0]
    assert radius.get_xydata().tolist() == [[r["epoch"], r["radius"]] for r in model.history_]


def test_bad_input_names_its_cause(model):
    for call, message in [
        (lambda: plot.convergence(model), "LatentGGM has no history_"),
        (lambda: plot.convergence([]), "empty"),
        (lambda: plot.selection({"score": [1]}), "lack 'alpha', 'rank'"),
        (lambda: plot.matrices(np.ones((2, 3))), "square"),
        (lambda: plot.matrices(np.eye(2), np.eye(3)), "low_rank has shape"),
        (lambda: plot.loadings([[np.nan]]), "finite"),
        (lambda: plot.path([1, 2], np.ones((3, 2, 2))), "2 alphas"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
