import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import latentgraph as lg
from latentgraph.communities import find_communities


@pytest.mark.parametrize(("n_factors", "n_items"), [(3, 10), (5, 5), (25, 3)])
def test_communities_are_the_scales_whatever_the_order_of_the_columns(n_factors, n_items):
    truth = lg.simulate.inventory(n_factors, n_items, random_state=0)
    table = pd.DataFrame(truth.sample(2000)).add_prefix("q")
    found = lg.SparseGGM().fit(table).communities()
    assert adjusted_rand_score(truth.scales, found) == 1
    shuffled = lg.SparseGGM().fit(table.sample(frac=1, axis=1, random_state=0)).communities()
    assert adjusted_rand_score(found, shuffled[found.index]) == 1


def test_a_long_ring_of_cliques_is_not_merged_in_pairs():
    ends = np.array(nx.ring_of_cliques(30, 5).edges)
    assert find_communities(150, ends, np.ones(len(ends))).tolist() == list(np.arange(150) // 5)


@pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")
def test_communities_are_numbered_by_size_and_a_lone_node_has_its_own():
    graph = nx.empty_graph(6)
    graph.add_edges_from([(1, 2), (3, 4), (4, 5), (3, 5)])
    truth = lg.simulate.walk_summable(graph, random_state=0)
    model = lg.SparseGGM().fit(lg.Moments.from_covariance(truth.covariance, 1000))
    assert model.communities().tolist() == [3, 2, 2, 1, 1, 1]
    empty = lg.SparseGGM().fit(lg.Moments.from_covariance(np.eye(3), 1000))
    assert empty.communities().tolist() == [1, 2, 3]
