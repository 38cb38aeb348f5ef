"""Every public name has a complete numpydoc docstring that agrees with its signature."""

import ast
import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import latentgraph as lg
from latentgraph.estimators.docstrings import with_shared_entries
from tests.test_docs import public_objects

CHECKS = {"GL06", "GL07", "GL08", "SS01", "RT01", "RT03", "EX01"}
CHECKS |= {"PR01", "PR02", "PR03", "PR04", "PR07", "PR10"}
MODELS = [lg.SparseGGM, lg.LatentGGM, lg.OnlineSparseGGM, lg.OnlineLatentGGM, lg.JointGGM]


def surface():
    """The path and the object of each public name, with the checks that apply to it."""
    for path, member, owner in public_objects(lg, "latentgraph"):
        if not inspect.ismodule(member):  # numpydoc fails on a module that only imports
            yield path, member, CHECKS if inspect.ismodule(owner) else CHECKS - {"EX01"}
    # The manual also lists the classes of results. Users never construct these.
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    text = "\n".join(page.read_text("utf-8") for page in pages)
    for path in re.findall(r"^::: (latentgraph\.\w+\.[\w.]+)$", text, flags=re.M):
        result = resolve_name(path)
        yield path, result, CHECKS - {"EX01", "PR01"}
        for name, member, _ in public_objects(result, path):
            yield name, member, CHECKS - {"EX01"}


def test_the_docstrings_pass_numpydocs_validation():
    found = list(surface())
    paths = {path for path, *_ in found}
    assert {"latentgraph.SparseGGM.fit", "latentgraph.fitted.Bootstrap.account"} <= paths
    errors = [
        f"{path}: {code} {message}"
        for path, _, checks in found
        for code, message in validate(path)["errors"]
        if code in checks
    ]
    assert not errors, "\n".join(errors)


def documented_defaults(member):
    """The value after each ``default=`` in the Parameters section."""
    entries = NumpyDocString(inspect.getdoc(member) or "")["Parameters"]
    stated = {entry.name: entry.type.partition("default=")[2] for entry in entries}
    return {name: ast.literal_eval(text) for name, text in stated.items() if text}


def test_each_default_is_stated_and_is_that_of_the_signature():
    errors = []
    for path, member, checks in surface():
        is_warning = inspect.isclass(member) and issubclass(member, Warning)
        if callable(member) and "PR01" in checks and not is_warning:
            arguments = inspect.signature(member).parameters.values()
            actual = {p.name: p.default for p in arguments if p.default is not p.empty}
            if (stated := documented_defaults(member)) != actual:
                errors.append(f"{path} states {stated}, but has {actual}")
    assert not errors, "\n".join(errors)


@pytest.mark.parametrize("model", MODELS)
def test_a_models_help_describes_every_parameter_and_attribute_itself(model):
    sections = NumpyDocString(model.__doc__)
    assert [entry.name for entry in sections["Parameters"]] == [
        *inspect.signature(model).parameters
    ]
    fitted = {name for name in dir(model) if name.endswith("_") and not name.startswith("_")}
    assert fitted <= {entry.name for entry in sections["Attributes"] if entry.type and entry.desc}
    assert "as for :class:" not in " ".join(model.__doc__.lower().split())


def test_a_class_may_override_a_shared_entry():
    @with_shared_entries
    class Model:
        """A model.

        Parameters
        ----------
        lags : int, default=1
            Its own words.
        """

        def __init__(self, robust=False, lags=1): ...

    assert documented_defaults(Model) == {"robust": False, "lags": 1}


def test_a_class_whose_docstring_was_stripped_is_left_alone():
    """As under ``python -OO``."""
    assert with_shared_entries(type("Model", (), {})).__doc__ is None
