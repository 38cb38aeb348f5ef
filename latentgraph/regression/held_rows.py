"""The first rows of a stream, held so that they can be searched again and again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

#: A row counts as at least this many values, which covers its target and its bookkeeping.
_LEAST_ROW_SIZE = 256


@dataclass(frozen=True)
class HeldRows:
    """Its size counts nonzero values, so that dense and sparse input fill it at the same row."""

    blocks: tuple[tuple[Any, np.ndarray], ...] = ()
    size: int = 0

    def rows_to_fill(self, X: Any, limit: int) -> int:
        """How many rows of ``X`` bring the size to the limit, or all of them."""
        sizes = self.size + np.cumsum(np.maximum(_row_values(X), _LEAST_ROW_SIZE))
        return min(int(np.searchsorted(sizes, limit)) + 1, len(sizes))

    def with_rows(self, X: Any, y: np.ndarray) -> "HeldRows":
        values = _row_values(X)
        if issparse(X) or 2 * values.sum() < X.size:
            X = csr_array(X, copy=True)
            X.sum_duplicates()
            X.eliminate_zeros()
        else:
            X = X.copy()
        size = self.size + int(np.maximum(values, _LEAST_ROW_SIZE).sum())
        return HeldRows((*self.blocks, (X, y.copy())), size)

    def table(self) -> tuple[Any, np.ndarray]:
        """All the rows as ``(X, y)``."""
        if len(self.blocks) == 1:
            return self.blocks[0]
        tables, targets = zip(*self.blocks, strict=True)
        any_sparse = any(map(issparse, tables))
        X = vstack([*map(csr_array, tables)], format="csr") if any_sparse else np.vstack(tables)
        return X, np.concatenate(targets)


def columns(X: Any, y: np.ndarray, features: np.ndarray) -> np.ndarray:
    """A dense table of these features, with the target last."""
    block = X[:, features].toarray() if issparse(X) else X[:, features]
    return np.column_stack([block, y])


def _row_values(X: Any) -> np.ndarray:
    return (X != 0).sum(axis=1) if issparse(X) else np.count_nonzero(X, axis=1)
