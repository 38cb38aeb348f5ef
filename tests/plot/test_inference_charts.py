"""The figures of a bootstrap, of a comparison, and of lagged edges."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import FancyArrowPatch
from numpy.testing import assert_allclose

from latentgraph import plot
from latentgraph.plot._style import MARK, NEGATIVE, POSITIVE
from tests.plot.samples import AWKWARD


def texts(labels):
    return [label.get_text() for label in labels]


def test_centralities_are_in_order_under_their_names_with_their_intervals(model, resampled):
    figure = plot.centrality(resampled, measures=["predictability", "strength"], max_variables=5)
    figure.canvas.draw()
    table = resampled.centrality.nlargest(5, "predictability")
    bars, dots = figure.axes[1].collections
    assert_allclose(dots.get_offsets()[:, 0], table["strength"])
    assert_allclose(
        np.array(bars.get_segments())[..., 0], table[["strength_lower", "strength_upper"]]
    )
    assert texts(figure.axes[0].get_yticklabels()) == [
        name.replace("\n", " ") for name in table.index
    ]
    assert "the top 5 of 12 variables" in figure.get_supxlabel()
    assert len(plot.centrality(model).axes) == 4
    with pytest.raises(ValueError, match="measures must be among"):
        plot.centrality(model, measures="betweenness")


def test_edge_intervals_show_the_models_edges(model, resampled):
    ax = plot.edge_intervals(resampled)
    ax.figure.canvas.draw()
    edges = resampled.edges[: len(model.edges())].sort_values(
        "partial_correlation", ascending=False
    )
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], edges[["lower", "upper"]])
    assert texts(ax.child_axes[0].get_yticklabels()) == [
        f"{share:.0%}" for share in edges["frequency"]
    ]


def test_groups_share_a_layout_and_the_difference_is_marked_in_each(comparison):
    layout = plot.layout(*comparison.models.values())
    figure = plot.differences(comparison, layout=layout)
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == [
        f"{name} (600 rows)" for name in comparison.models
    ]
    for ax in figure.axes:
        lines = [each for each in ax.collections if isinstance(each, LineCollection)]
        ((mark,),) = [
            c.get_segments() for c in lines if to_rgba(MARK) in map(tuple, c.get_colors())
        ]
        assert_allclose(mark[[0, -1]], [layout[name] for name in AWKWARD[:2]], atol=1e-9)


def test_lagged_edges_are_arrows_beside_the_graph_without_the_loops(lagged):
    layout = plot.layout(lagged)
    for left in (lagged.plot(layout=layout), plot.network(lagged, layout=layout)):
        assert not left.findobj(FancyArrowPatch)
        arrows = left.figure.axes[1].findobj(FancyArrowPatch)
        assert [arrow.get_edgecolor()[:3] for arrow in arrows] == [
            to_rgba(c)[:3] for c in (NEGATIVE, POSITIVE)
        ]
        expected = [[layout[AWKWARD[k]] for k in ends] for ends in ((3, 2), (0, 1))]
        assert_allclose([arrow._posA_posB for arrow in arrows], expected, atol=1e-9)
    assert len(plot.network(lagged.lagged_networkx()).findobj(FancyArrowPatch)) == 2
