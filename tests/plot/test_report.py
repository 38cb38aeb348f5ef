import copy
import json

import networkx as nx
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from latentgraph import plot
from tests.plot import browser
from tests.plot.samples import AWKWARD, clustered, triangle


class Page:
    def __init__(self, driver, path):
        self.driver, self.path = driver, path

    def open(self, source, **options):
        plot.export(source, self.path, **options)
        self.driver.get("about:blank")
        self.driver.get_log("performance")
        self.driver.get(self.path.as_uri())

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        browser.next_frame(self.driver)
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.driver.execute_script(script, selector)

    def column(self, number):
        return self.texts(f"#edges td:nth-child({number})")

    def node(self, number):
        return self.find(f".node:nth-child({number})")

    def place(self, number):
        browser.next_frame(self.driver)
        box = self.node(number).rect
        return complex(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    def strokes(self):
        script = "return [...document.querySelectorAll('.edge')].map(e => e.getAttribute('d'))"
        return "".join(self.driver.execute_script(script)).count("M")

    def mouse(self):
        return ActionChains(self.driver, duration=0)


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    started = browser.start(tmp_path_factory.mktemp("profile"))
    if started is None:
        pytest.skip(browser.ABSENT)
    yield started
    started.quit()


@pytest.fixture
def page(driver, tmp_path):
    """Every test also checks that the console stayed empty and that nothing else was fetched."""
    opened = Page(driver, tmp_path / "report.html")
    yield opened
    assert driver.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    urls = {
        e["params"]["request"]["url"] for e in events if e["method"].endswith("requestWillBeSent")
    }
    assert urls - {"data:,"} == {opened.path.as_uri()}


def test_names_stay_text(page, model):
    model = copy.copy(model)
    notices = [*AWKWARD[:2], "/home/me/<b>.csv: set aside a column."]
    model.provenance.update(sources=["/home/me/<b>.csv"], prepare="log", notices=notices)
    page.open(model, groups=dict.fromkeys(AWKWARD, AWKWARD[0]))
    page.mouse().move_to_element(page.node(2)).perform()
    assert page.texts("#tooltip b") == [AWKWARD[1]]
    assert page.driver.execute_script("return [window.ran, document.images.length]") == [None, 0]
    assert page.column(1) == list(model.edges()["source"])
    assert page.texts("#loadings td:first-child") == AWKWARD
    assert AWKWARD[0] in page.texts("#legend span")
    assert "/home/me" not in page.path.read_text(encoding="utf-8")
    account = page.texts("#account li")
    assert account[0] == "3,000 rows of 12 variables, from <b>.csv."
    assert {*AWKWARD[:2], "The penalty is 0.03, as given.", "2 hidden factors, as given."} < {
        *account
    }


def test_the_table_gives_each_edges_own_test(page, model):
    page.open(model)
    tests = model.edge_tests().set_index(["source", "target"])
    rows = list(zip(*map(page.column, (1, 2, 5, 6)), strict=True))
    assert len(rows) == len(model.edges()) > 5
    for source, target, interval, q_value in rows:
        test = tests.loc[source, target]
        ends = [float(end) for end in interval.split(" to ")]
        assert ends == pytest.approx([test["ci_low"], test["ci_high"]], abs=6e-4)
        assert float(q_value.strip("< ")) == pytest.approx(test["q_value"], abs=6e-4)
    assert len(page.texts(".card")) == 2
    page.find("#show-factors").click()
    assert page.strokes() == len(rows)


def test_search(page):
    page.open(triangle())
    page.find("#search").send_keys("C")
    assert list(zip(page.column(1), page.column(2), strict=True)) == [("b", "c"), ("a", "c")]
    assert [page.node(k).get_attribute("class") for k in (3, 4)] == ["node match", "node faded"]
    page.find("#search").send_keys("(")
    assert page.texts("#status") == ["0 of 3 edges · 0 matching nodes"]
    page.find("#reset").click()
    assert len(page.column(1)) == 3


def test_slider(page):
    page.open(triangle())
    assert page.strokes() == 3
    page.find("#strength").click()  # the middle: just over 0.3
    page.find("#strength").send_keys(Keys.LEFT * 30)
    assert (page.column(3), page.strokes()) == (["0.600", "-0.300"], 2)
    page.find("#strength").send_keys(Keys.END)
    assert (page.column(3), page.strokes()) == ([], 0)


def test_sorting(page):
    page.open(triangle())
    assert page.column(3) == ["0.600", "-0.300", "0.100"]
    page.find("#edges th:nth-child(3)").click()
    assert page.column(3) == ["-0.300", "0.100", "0.600"]
    page.find("#edges th:nth-child(3)").click()
    assert page.column(3) == ["0.600", "0.100", "-0.300"]
    page.find("#edges th:nth-child(1)").click()
    assert page.column(1) == ["a", "a", "b"]


def test_zoom_drag_and_click(page):
    page.open(triangle())
    first, second = page.place(1), page.place(2)
    page.mouse().scroll_from_origin(ScrollOrigin.from_element(page.node(1)), 0, -200).perform()
    assert abs(page.place(2) - page.place(1)) > 1.2 * abs(second - first)
    assert page.place(1) == pytest.approx(first, abs=3)
    page.find("#reset").click()
    assert page.place(2) == pytest.approx(second, abs=1)
    page.mouse().drag_and_drop_by_offset(page.node(1), 40, 15).perform()
    assert [page.place(1), page.place(2)] == pytest.approx([first + 40 + 15j, second], abs=2)
    page.mouse().click(page.node(2)).perform()
    assert page.texts("#status") == ["2 of 3 edges · at b"]


def test_no_edges(page):
    page.open(nx.empty_graph(["one", "two"]))
    assert page.texts("#network text") == ["one", "two"]
    assert page.texts("#status") == ["0 of 0 edges"]


def test_a_large_network_is_paged_and_searchable(page):
    graph = clustered(2000)
    page.open(graph)
    assert len(page.column(1)) == 200
    page.find("#edges .more").click()
    assert len(page.column(1)) == 600
    page.find("#search").send_keys("v1234")
    assert len(page.column(1)) == graph.degree["v1234"] > 0
    assert set(page.texts("#network text")) >= {"v1234"}


def test_a_bootstrap_adds_frequencies_centralities_and_ranks(page, model, resampled):
    page.open(model)
    assert not page.find("#bootstrap").is_displayed()
    assert not page.find("#lagged").is_displayed()
    page.open(model, bootstrap=resampled)
    edges = resampled.edges[: len(model.edges())]
    assert page.column(7) == [f"{share:.0%}" for share in edges["frequency"]]
    ends = [[float(end) for end in text.split(" to ")] for text in page.column(8)]
    assert ends == pytest.approx(edges[["lower", "upper"]].to_numpy(), abs=6e-4)
    table = resampled.centrality.sort_values("strength", ascending=False)
    assert page.texts("#centrality td:first-child") == list(table.index)
    shown = [float(text.split()[0]) for text in page.texts("#centrality td:nth-child(5)")]
    assert shown == pytest.approx(list(table["predictability"]), abs=6e-3)
    assert "Hidden factors: 2 in 100% of the resamples." in page.texts("#resampling li")


def test_lagged_edges_are_arrows_and_a_table(page, lagged):
    page.open(lagged)
    assert len(page.texts(".arrow")) == 2
    assert page.texts("#lagged-edges td:nth-child(-n+2)") == [AWKWARD[k] for k in (0, 1, 3, 2)]
    head = page.driver.find_elements("css selector", ".arrow :last-child")[-1].rect
    tip = complex(head["x"], head["y"])
    assert abs(tip - page.place(2)) < 40 < abs(tip - page.place(1))
    page.node(3).click()
    assert page.texts("#lagged-edges td:first-child") == [AWKWARD[3]]
    page.find("#show-lagged").click()
    assert page.texts(".arrow") == []


def test_a_comparison_shows_its_groups_as_text_and_marks_the_difference(page, comparison):
    page.open(comparison, links={AWKWARD[2]: "groups/first/report.html"})
    assert page.texts("#panels h3") == list(comparison.models) == page.texts("#edges th")[2:5]
    assert page.find("#panels a").get_attribute("href").endswith("/groups/first/report.html")
    assert page.driver.execute_script("return [window.ran, document.images.length]") == [None, 0]
    assert len(page.texts(".mark")) == 3
    source, target, *numbers, _ = page.texts("#edges td")
    assert [source, target] == AWKWARD[:2]
    assert list(map(float, numbers)) == pytest.approx(list(comparison.edges.iloc[0, 2:6]), abs=6e-4)
    page.find("#all-pairs").click()
    assert len(page.column(1)) == 10
    page.find(".node:last-of-type").click()
    assert (len(page.column(1)), page.texts(".mark")) == (4, [])
