"""Symmetric matrices that are zero outside a pattern, held as the vector of their entries in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel

#: A dense factor is multiplied this many rows at a time, so that the product stays in cache.
_PANEL = 32


@dataclass(frozen=True)
class Pattern:
    """The diagonal and some pairs. Both triangles are listed, so norms are the whole matrix's."""

    size: int
    #: The entries' places in the flattened matrix, ascending.
    places: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        """The pattern of the non-zero entries."""
        return cls(len(matrix), np.flatnonzero(matrix != 0))

    @cached_property
    def rows(self) -> np.ndarray:
        return self.places // self.size

    @cached_property
    def columns(self) -> np.ndarray:
        return self.places - self.size * self.rows

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where the diagonal entries stand in a vector."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each row starts, each entry's column, and where its mirror image stands."""
        starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        return starts, self.columns, np.argsort(self.columns, kind="stable")

    def take(self, matrix: float | np.ndarray) -> np.ndarray:
        """The pattern's entries of a matrix, or of one that holds a single number."""
        return (
            np.take(matrix, self.places) if np.ndim(matrix) else np.full(len(self.places), matrix)
        )

    def matrix(self, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        result = np.full((self.size, self.size), elsewhere)
        result.ravel()[self.places] = values
        return result

    def compressed(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.columns, self._layout[0]), shape=(self.size, self.size))

    def moved(self, values: np.ndarray, source: "Pattern") -> np.ndarray:
        """A vector of another pattern, all of whose non-zero entries are in this one."""
        result, used = np.zeros(len(self.places)), values != 0
        result[np.searchsorted(self.places, source.places[used])] = values[used]
        return result

    def plus_transpose(self, values: np.ndarray) -> np.ndarray:
        return values + values[self._layout[2]]

    def outer(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.rows] * vector[self.columns]

    def between_dense(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """The pattern's entries of ``outer @ inner @ outer``, for a dense symmetric ``outer``."""
        return _between_dense(*self._layout, outer, inner)

    def between_sparse(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """The same for an ``outer`` that is itself a vector of the pattern."""
        return _between_sparse(*self._layout, outer, inner)


@kernel
def _between_dense(
    starts: np.ndarray,
    columns: np.ndarray,
    mirrors: np.ndarray,
    outer: np.ndarray,
    inner: np.ndarray,
) -> np.ndarray:
    p, result = len(outer), np.zeros(len(inner))
    panel, turned = np.empty((_PANEL, p)), np.empty((p, _PANEL))
    for top in range(0, p, _PANEL):
        height = min(_PANEL, p - top)
        for k in range(height):  # these rows of inner @ outer
            product = panel[k]
            product[:] = 0.0
            for entry in range(starts[top + k], starts[top + k + 1]):
                row, value = outer[columns[entry]], inner[entry]
                for j in range(p):
                    product[j] += value * row[j]
        for j in range(p):
            for k in range(height):
                turned[j, k] = panel[k, j]
        for i in range(p):
            left = outer[i, top : top + height]
            for entry in range(starts[i], starts[i + 1]):
                if columns[entry] > i:
                    break
                right, total = turned[columns[entry]], 0.0
                for k in range(height):
                    total += left[k] * right[k]
                result[entry] += total
    for entry in range(len(result)):
        if mirrors[entry] < entry:
            result[mirrors[entry]] = result[entry]
    return result


@kernel
def _between_sparse(
    starts: np.ndarray,
    columns: np.ndarray,
    mirrors: np.ndarray,
    outer: np.ndarray,
    inner: np.ndarray,
) -> np.ndarray:
    result, product = np.empty(len(inner)), np.empty(len(starts) - 1)
    for i in range(len(product)):
        product[:] = 0.0
        for entry in range(starts[i], starts[i + 1]):
            k, value = columns[entry], outer[entry]
            for other in range(starts[k], starts[k + 1]):
                product[columns[other]] += value * inner[other]
        for entry in range(starts[i], starts[i + 1]):
            j, total = columns[entry], 0.0
            if j > i:
                break
            for other in range(starts[j], starts[j + 1]):
                total += product[columns[other]] * outer[other]
            result[entry] = result[mirrors[entry]] = total
    return result
