"""A Griffe extension for the parts of numpydoc's style that mkdocstrings would misread."""

import pkgutil
import re

import griffe

ROLE = re.compile(r":(?:class|func|meth|attr):`([\w.]+)`")
PARAMETERS = re.compile(r"(?<=^Parameters\n----------\n).*?(?=\n\n\S|\Z)", re.M | re.S)
ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?((?:\n +.*)*)$", re.M)


class Numpydoc(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            if obj.is_class and any("with_shared_entries" in str(d.value) for d in obj.decorators):
                # Griffe reads the source, but these docstrings are completed at import.
                obj.docstring.value = pkgutil.resolve_name(obj.path).__doc__
            text = PARAMETERS.sub(lambda part: ENTRY.sub(_one_each, part[0]), obj.docstring.value)
            obj.docstring.value = ROLE.sub(_link, text)


def _one_each(entry):
    """Names that share an entry would all get the first one's type and default."""
    names, kind, text = entry.groups()
    # The zero-width space keeps a type such as `"auto" or int` from being parsed as Python.
    kind = f" : \N{ZERO WIDTH SPACE}{kind}" if kind else ""
    return "\n".join(name + kind + text for name in names.split(", "))


def _link(role):
    name = role[1].removeprefix("latentgraph.")
    return f'<autoref identifier="latentgraph.{name}" optional><code>{name}</code></autoref>'
