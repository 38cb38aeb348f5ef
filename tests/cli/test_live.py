"""``watch --out``: its files, and its page in a real browser beside a running process."""

import json
import subprocess
import sys
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.support.wait import WebDriverWait

import latentgraph as lg
from latentgraph.cli import live_files, live_folder, outputs
from latentgraph.io.atomic import sole_writer
from latentgraph.monitoring.timeline import MOST_COUNTS, MOST_EVENTS, Timeline
from latentgraph.plot._live import LiveGraph
from tests.cli.conftest import CHAIN, refused, run, weights
from tests.plot import browser
from tests.plot.samples import AWKWARD
from tests.plot.test_report import Page

LIVE_FILES = {"live.html", "live-status.js", "live-data.js"}


def written(name):
    return json.loads(Path(f"out/live-{name}.js").read_text()[len("receive(") : -len(");\n")])


def drawn_edges():
    graph = written("data")["graph"]
    return {(graph["nodes"][i][1], graph["nodes"][j][1]): r for i, j, r in graph["edges"]}


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(outputs, "FILES", ("edges.csv",))


def test_the_folder_ends_with_the_final_model_and_the_printed_lines_stay_the_same(no_figures):
    words = ["watch", "all.csv", "--no-follow", "--every", 300, "--method", "reason"]
    for leftover in (".outputs-killed/edges.csv", ".0.draft.live-data.js", "loadings.csv"):
        Path("out", leftover).parent.mkdir(exist_ok=True, parents=True)
        Path("out", leftover).touch()
    assert run(*words, "--out", "out", "--state", "out/model.npz").stdout == run(*words).stdout
    names = {path.name for path in Path("out").iterdir()}
    assert names == {*LIVE_FILES, "edges.csv", "ranked_edges.csv", "model.npz"}
    model = lg.load("out/model.npz")
    assert model.n_samples_seen_ == written("status")["rows"] == 2000
    assert written("status")["stopped"] == "ended"
    assert drawn_edges().keys() == CHAIN
    assert drawn_edges() == pytest.approx(weights(model.edges()), abs=1e-3)
    assert weights(pd.read_csv("out/edges.csv")) == pytest.approx(weights(model.edges()))


def test_an_error_is_shown_and_a_second_writer_is_refused():
    Path("empty.csv").write_text("")
    refused("watch", "empty.csv", "--no-follow", "--out", "out")
    assert written("status")["stopped"] == "error"
    with sole_writer("out/model.npz"):
        assert "in use" in refused("watch", "all.csv", "--no-follow", "--out", "out")


def test_a_full_disk_does_not_stop_the_stream(monkeypatch):
    def write_script(path, data, usual=live_files.write_script):
        if "graph" in data:
            raise OSError(28, "No space left on device", str(path))
        usual(path, data)

    monkeypatch.setattr(live_files, "write_script", write_script)
    result = run("watch", "all.csv", "--no-follow", "--out", "out", "--state", "s.npz", status=2)
    assert result.stderr.count("the stream goes on") == 1
    assert lg.load("s.npz").n_samples_seen_ == 2000


def test_a_task_takes_only_its_share_of_a_busy_stream(monkeypatch):
    now = 0.0
    monkeypatch.setattr(live_folder, "monotonic", lambda: now)
    allowance, spent = live_folder.Allowance(0.05, credit=1), 0
    while now < 10_000:
        now += 1
        if allowance.is_due:
            allowance.begin()
            now, spent = now + 3, spent + 3
            allowance.end()
    assert 0.04 < spent / now <= 0.05


def test_the_timeline_is_bounded():
    timeline = Timeline()
    for row in range(0, 50_000, 10):
        timeline.add_count(row, row % 20)
        timeline.add_alarm(row, {"alarm": "start", "variables": ["a"]})
        timeline.add_alarm(row + 5, {"alarm": "end", "variables": ["b"]})
    data = timeline.take_data()
    assert (len(data["counts"]), len(data["events"])) == (MOST_COUNTS, MOST_EVENTS)
    assert data["start"] == 50_000 - 10 * MOST_EVENTS
    assert (data["events"][-1]["end"], data["events"][-1]["variables"]) == (49_995, ["b"])


def test_a_factor_keeps_its_name_when_another_overtakes_it():
    rng, drawing = np.random.default_rng(0), LiveGraph("auto")
    for sizes in ([2, 1], [1, 2]):
        rows = (rng.normal(size=(1000, 2)) * sizes).repeat(6, axis=1) + rng.normal(size=(1000, 12))
        drawing.update(lg.LatentGGM(alpha=0.2, rank=2).fit(rows), [])
        drawing.lay_out()
        assert [node[3] for node in drawing.data()["nodes"][:12]] == ["F1"] * 6 + ["F2"] * 6


@pytest.fixture
def page(tmp_path):
    if (driver := browser.start(tmp_path / "profile")) is None:
        pytest.skip(browser.ABSENT)
    yield Page(driver, tmp_path / "out" / "live.html")
    driver.quit()


@pytest.fixture
def process():
    words = ["watch", "--out", "out", "--alarms", "1e-5", "--halflife", "150", "--save-every", "99"]
    command = [sys.executable, "-m", "latentgraph", *words]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as started:
        yield started
        started.kill()


def test_the_page_follows_a_running_watch(process, page):
    names = AWKWARD[:4]
    rng = np.random.default_rng(0)

    def send(count, first, second, shift=0, header=False):
        rows = rng.normal(size=(count, 4))
        rows[:, second] = 0.6 * rows[:, first] + 0.8 * rows[:, second]
        rows[:, 1] += shift
        process.stdin.write(
            pd.DataFrame(rows, columns=names).to_csv(index=False, header=header).encode()
        )
        process.stdin.flush()

    def wait_for(condition):
        WebDriverWait(page.driver, 120, 0.05).until(lambda _: condition())

    def says(selector, text):
        return any(text in each for each in page.texts(selector))

    wait_for(page.path.exists)
    page.driver.get(page.path.as_uri())
    wait_for(lambda: says("#state", "no row has come"))
    send(600, 0, 1, header=True)
    wait_for(lambda: says("#summary", "4 variables · 1 edge · 600 rows") and page.strokes() == 1)
    page.find("#search").send_keys("img")
    page.find("#zoom-out").click()
    page.mouse().click(page.node(3)).move_to_element(page.find("h1")).perform()
    assert page.texts("#status") == [f"0 edges at {names[2]}"]
    places = [page.place(k) for k in (1, 2, 3, 4)]

    page.driver.execute_script(
        "window.seen = new Set(); new MutationObserver(() => document.querySelectorAll('.trace')"
        ".forEach(e => seen.add(e.classList[1]))).observe(byId('network'), arguments[0])",
        {"childList": True, "subtree": True},
    )
    send(2000, 2, 3)
    wait_for(lambda: page.driver.execute_script("return seen.has('arrived') && seen.has('left')"))
    send(30, 2, 3, shift=50)
    wait_for(lambda: says("#banner", f"Alarm since row 2,600: {names[1]}"))
    halo = page.find("#network .halo.alarm").rect
    assert (
        abs(complex(halo["x"] + halo["width"] / 2, halo["y"] + halo["height"] / 2) - places[1]) < 1
    )
    assert says("#timeline .alarm", "row 2,600")
    assert [page.place(k) for k in (1, 2, 3, 4)] == places
    assert page.texts("#status") == [f"1 edge at {names[2]}"]
    assert page.find("#search").get_attribute("value") == "img"
    assert page.driver.execute_script("return window.ran") is None

    wait_for(lambda: all(Path("out", name).exists() for name in outputs.FILES))
    assert says("#state", "Live · last row at")
    process.kill()
    # The page's clock is sped up, so that the silence is soon long enough.
    page.driver.execute_script(
        "const now = Date.now; Date.now = () => now() + 10 * performance.now()"
    )
    wait_for(lambda: says("#state", "killed"))
    assert page.driver.get_log("browser") == []

    status_file = Path("out/live-status.js")
    live_files.write_script(status_file, written("status") | {"written": time.time() - 60})
    handler = partial(SimpleHTTPRequestHandler, directory="out")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        page.driver.get(f"http://127.0.0.1:{server.server_port}/live.html")
        wait_for(lambda: says("#state", "killed") and says("#network text", names[0]))
        status = written("status") | {"written": time.time(), "stopped": "ended"}
        live_files.write_script(status_file, status)
        wait_for(lambda: says("#state", "Stopped · last row at"))
        server.shutdown()


def test_a_sudden_change_is_printed_once_and_put_on_the_timeline(no_figures):
    rows = lg.simulate.walk_summable("chain", 6, random_state=0).sample(3000)
    rows[1500:, 2] *= -1
    dates = pd.date_range("2024-01-01", periods=3000, freq="min")
    frame = pd.DataFrame(rows, dates, list("abcdef")).rename_axis("time")
    words = ["watch", "log.csv", "--no-follow", "--halflife", "auto", "--state", "s.npz"]
    frame[:2500].to_csv("log.csv")
    lines = map(json.loads, run(*words, "--out", "out").stdout.splitlines())
    (change,) = [line for line in lines if "change" in line]
    assert (change["change"], change["variables"][0]) == (1, "c")
    assert abs(change["row"] - 1500) < 150
    assert change["time"] == dates[change["row"]].isoformat()
    (event,) = written("data")["timeline"]["events"]
    assert (event["at"], event["variables"]) == (change["row"], change["variables"])
    frame[2500:].to_csv("log.csv", header=False, mode="a")
    assert '"change"' not in run(*words).stdout
