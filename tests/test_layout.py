"""Imports run one way."""

import ast
from pathlib import Path

import latentgraph

PACKAGE = Path(latentgraph.__file__).parent
LAYERS = [
    {"solvers", "moments"},
    {"selection", "graph", "plot", "io", "simulate", "metrics"},
    {"estimators"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_module_imports_from_a_layer_above_it():
    upward = [
        (path.name, ".".join(name))
        for path in PACKAGE.rglob("*.py")
        if (part := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) != "__init__"
        for name in imports(path)
        if name[0] == "latentgraph" and name[1:] and LEVEL.get(name[1], 0) > LEVEL.get(part, 0)
    ]
    assert upward == []


def test_solvers_know_nothing_of_estimators_frames_or_graphs():
    used = {name[0] for path in (PACKAGE / "solvers").glob("*.py") for name in imports(path)}
    assert "numpy" in used
    assert not used & {"sklearn", "pandas", "pyarrow", "networkx", "matplotlib"}
