"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import latentgraph as lg

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix(): page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S)


@pytest.mark.filterwarnings(
    "ignore::latentgraph.DataWarning", "ignore::latentgraph.SelectionWarning"
)
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if python_blocks(page)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(python_blocks(PAGES[name]), start=1):
        exec(compile(block, f"{name}, block {number}", "exec"), namespace)
    plt.close("all")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tutorial_shows_what_it_prints_and_never_warns(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"^```.*", "", PAGES["docs/tutorial.md"].read_text("utf-8"), flags=re.M)
    session = doctest.DocTestParser().get_doctest(text, {}, "tutorial", "docs/tutorial.md", 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(session)
    plt.close("all")
    assert attempted > 0
    assert failed == 0


def test_every_cited_source_is_in_the_references():
    listed = PAGES["docs/references.md"].read_text("utf-8")
    sources = re.findall(r"^- (.+?) \((\d{4})\)", listed, flags=re.M)
    known = {(name, year) for authors, year in sources for name in re.findall(r"\w+", authors)}
    citation = r"\b([A-Z][a-z]\w+)(?:'s)?(?:\s+and\s+others)?(?:,\s+|\s+\()((?:18|19|20)\d\d)[);]"
    files = [*PAGES.values(), *(ROOT / "latentgraph").rglob("*.py")]
    cited = {found for file in files for found in re.findall(citation, file.read_text("utf-8"))}
    assert ("Willsky", "2012") in cited
    assert sorted(cited - known) == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = "\n".join(page.read_text("utf-8") for page in PAGES.values())
    listed = re.findall(r"^::: latentgraph\.(\w+)$", text, flags=re.M)
    assert sorted(listed) == sorted(lg.__all__)


def public_objects(owner=lg, path="lg"):
    """Each public module, function, class, method and property that this package defines."""
    names = owner.__all__ if inspect.ismodule(owner) else dir(owner)
    for name in names:
        member = inspect.getattr_static(owner, name) if owner is not lg else getattr(lg, name)
        for wrapped in ("fget", "func", "__func__"):
            member = getattr(member, wrapped, member)
        home = member.__name__ if inspect.ismodule(member) else getattr(member, "__module__", "")
        if not name.startswith("_") and (home or "").startswith("latentgraph"):
            yield f"{path}.{name}", member, owner
            if inspect.ismodule(member) or inspect.isclass(member):
                yield from public_objects(member, f"{path}.{name}")


def entries(documented, section):
    """The names that a numpydoc section of the object's docstring describes."""
    text = inspect.getdoc(documented) or ""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)", text, flags=re.M | re.S)
    heads = re.findall(r"^(\S.*?)(?: : .*)?$", body[1] if body else "", flags=re.M)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def test_every_public_name_is_described():
    def described(name, member, owner):
        heirs = inspect.getmro(owner) if inspect.isclass(owner) else ()
        return member.__doc__ or any(name in entries(kind, "Attributes") for kind in heirs)

    found = list(public_objects())
    assert {"lg.SparseGGM.precision_", "lg.plot.network"} <= {path for path, *_ in found}
    assert [p for p, *rest in found if not described(p.split(".")[-1], *rest)] == []


def test_a_parameters_section_matches_the_signature():
    wrong = {}
    for path, member, _ in public_objects():
        is_estimator = inspect.isclass(member) and hasattr(member, "fit")
        if (described := entries(member, "Parameters")) or is_estimator:
            wrong[path] = described ^ set(inspect.signature(member).parameters) - {"self", "cls"}
    assert {path: names for path, names in wrong.items() if names} == {}
