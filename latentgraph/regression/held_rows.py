"""The first rows of a stream, held so that they can be searched in several passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

#: A row counts as at least this many values, which covers its target and its bookkeeping.
_LEAST_ROW_SIZE = 256


@dataclass(frozen=True)
class HeldRows:
    """Blocks of features and targets, each stored in sparse form if most of its values are zero.

    ``size`` counts nonzero values, so that dense and sparse input reach a limit at the same row.
    """

    blocks: tuple[tuple[Any, np.ndarray], ...] = ()
    size: int = 0

    def rows_to_fill(self, X: Any, limit: int) -> int:
        """Count the rows of ``X`` that bring the size up to the limit; all, if they fall short."""
        sizes = self.size + np.cumsum(np.maximum(_nonzeros_per_row(X), _LEAST_ROW_SIZE))
        return min(int(np.searchsorted(sizes, limit)) + 1, len(sizes))

    def with_rows(self, X: Any, y: np.ndarray) -> "HeldRows":
        """Return the held rows followed by a copy of these."""
        nonzeros = _nonzeros_per_row(X)
        if issparse(X) or 2 * nonzeros.sum() < X.size:
            X = csr_array(X, copy=True)
            X.sum_duplicates()
            X.eliminate_zeros()
        else:
            X = X.copy()
        size = self.size + int(np.maximum(nonzeros, _LEAST_ROW_SIZE).sum())
        return HeldRows((*self.blocks, (X, y.copy())), size)

    def table(self) -> tuple[Any, np.ndarray]:
        """Return all the rows as ``(X, y)``."""
        if len(self.blocks) == 1:
            return self.blocks[0]
        tables, targets = zip(*self.blocks, strict=True)
        any_sparse = any(map(issparse, tables))
        X = vstack([*map(csr_array, tables)], format="csr") if any_sparse else np.vstack(tables)
        return X, np.concatenate(targets)


def dense_columns(X: Any, y: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return a dense table of these features, with the target as the last column."""
    block = X[:, features].toarray() if issparse(X) else X[:, features]
    return np.column_stack([block, y])


def _nonzeros_per_row(X: Any) -> np.ndarray:
    return (X != 0).sum(axis=1) if issparse(X) else np.count_nonzero(X, axis=1)
