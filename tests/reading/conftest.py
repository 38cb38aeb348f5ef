import warnings

import pandas as pd
import pytest

import latentgraph as lg
from latentgraph.io import sources


def read(source, **options):
    """The whole table, with the notices in its attrs."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = pd.concat(list(lg.read_chunks(source, **options)))
    assert all(warning.category is lg.DataWarning for warning in caught)
    table.attrs["notices"] = "\n".join(str(warning.message) for warning in caught)
    return table


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut files into many blocks, as long ones are."""
    monkeypatch.setattr(sources, "PIECE_BYTES", 257)
    monkeypatch.setattr("latentgraph.io.text.delimited._BLOCK_ROWS", 8)
