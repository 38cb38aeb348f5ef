import json
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.io.follow import follow
from latentgraph.io.ledger import Ledger
from latentgraph.io.records import Options
from latentgraph.io.text.decode import line_blocks
from tests.cli.conftest import CHAIN, NAMES, run, weights


def replay(output, edges=()):
    """The graph that the events add up to, and how often each edge changed."""
    edges, changes = set(edges), Counter()
    for event in map(json.loads, output.splitlines()):
        added = weights(event["added"]).keys()
        removed = {(edge["source"], edge["target"]) for edge in event["removed"]}
        assert removed <= edges
        assert not added & edges
        edges = (edges | added) - removed
        assert event["n_edges"] == len(edges)
        changes.update(added | removed)
    return edges, changes


@pytest.mark.parametrize("method", ["exact", "reason"])
def test_events_add_up_to_the_graph(method, table):
    result = run("watch", "--method", method, stdin=table.to_csv())
    assert replay(result.stdout)[0] == CHAIN


def test_a_change_of_graph_is_followed(table):
    order = list("acebdf")
    after = table.set_axis(order, axis=1)[NAMES]
    result = run("watch", "--halflife", 200, stdin=pd.concat([table, after]).to_csv(index=False))
    new_chain = {tuple(sorted(pair)) for pair in pairwise(order)}
    assert replay(result.stdout)[0] == new_chain


def test_an_edge_at_the_threshold_does_not_flicker():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], 10_000)
    model = lg.SparseGGM(0.2, halflife=200)
    present = [len(model.partial_fit(part).edges()) for part in np.split(rows, 100)]
    flips = np.count_nonzero(np.diff(present))
    text = pd.DataFrame(rows, columns=["a", "b"]).to_csv(index=False)
    result = run("watch", "--alpha", 0.2, "--halflife", 200, "--every", 100, stdin=text)
    assert 1 <= replay(result.stdout)[1]["a", "b"] <= flips / 4


def test_the_rank_is_announced():
    rows = run("simulate", "--graph", "chain", "--latent", 2, "-n", 3000, "--seed", 0).stdout
    events = run("watch", "--latent", "--every", 1000, stdin=rows).stdout.splitlines()
    assert json.loads(events[-1])["rank"] == 2


@pytest.mark.parametrize("form", ["csv", "json"])
def test_malformed_lines_are_reported_and_skipped(form, table):
    if form == "csv":
        lines = table.to_csv(index=False).encode().splitlines()
        bad = [
            b"1,2",
            b"1,2,x,4,5,6",
            b'"1,2,3,4,5,6',
            b"1,2,inf,4,5,6",
            b"\xff\xfe\0",
            b"1,2,3,4,5,-6",
        ]
    else:
        lines = table.to_json(orient="records", lines=True).encode().splitlines()
        bad = [b'{"a": 1', b'{"a": "x"}', b"7", b'{"typo": 2}', b"\xff", b'{"a": -1}']
    places = [2, 3, 5, 900, 1500, 1999]
    for place, line in zip(places, bad, strict=True):
        lines.insert(place - 1, line)
    result = run("watch", "--state", "s.npz", "--prepare", "log", stdin=b"\n".join(lines))
    assert all(f"skipped standard input, line {place}" in result.stderr for place in places)
    assert lg.load("s.npz").n_samples_seen_ == 2000
    assert_allclose(lg.load("s.npz").location_, np.log(table).mean())


def test_a_file_is_taken_up_where_it_was_left(table):
    words = ["watch", "one.csv", "--no-follow", "--state", "s.npz", "--prepare", "diff"]
    first = run(*words).stdout
    assert run(*words).stdout == ""
    table[700:].to_csv("one.csv", mode="a", header=False, index=False)
    replay(first + run(*words).stdout)
    model = lg.load("s.npz")
    assert model.n_samples_seen_ == 1999
    assert_allclose(model.location_, table.diff().mean(), atol=1e-12)


def test_following_a_file_that_grows_and_is_replaced():
    path, stop, options = Path("log.csv"), Event(), Options(live=True).silent()

    def lines(feed):
        ending = replace(options, ending=lambda: feed.ending)
        return line_blocks(feed.pieces(), "log.csv", ending)

    path.write_bytes(b"1,2\n3,")
    notices = []
    feeds = follow("log.csv", stop, Ledger(), wait=True, resumes=False, notify=notices.append)
    pieces = lines(next(feeds))
    assert [next(pieces), next(pieces)] == [b"1,2\n", b""]
    with path.open("ab") as file:
        file.write(b"4\n5")
    assert next(pieces) == b"3,4\n"
    path.write_bytes(b"7,8\n9")
    assert list(pieces) == []
    assert [notice.code for notice in notices] == ["rows_lost"]
    pieces = lines(next(feeds))
    assert next(pieces) == b"7,8\n"
    stop.set()
    assert list(pieces) == list(feeds) == []
