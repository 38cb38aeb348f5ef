"""A clean table, and ways to write it."""

import io

import numpy as np
import pandas as pd

from tests.reading.conftest import read

VALUES = np.round(np.random.default_rng(0).normal(20, 3, (40, 3)), 3)
CLEAN = pd.DataFrame(VALUES, columns=["a", "b", "c"])
DAYS = pd.date_range("2024-01-01", periods=len(CLEAN)).astype(str)
SITES = ["North field", "East", "South"] * 13 + ["East"]


def lines(key=None, name="key", table=CLEAN):
    """The header and the rows of a table, with a key in front."""
    table = table if key is None else pd.concat([pd.Series(list(key), name=name), table], axis=1)
    return table.to_csv(index=False).splitlines()


def read_lines(found, **options):
    return read(io.StringIO("\n".join(found) + "\n"), **options)
