"""Sparsity patterns of symmetric matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array


@dataclass(frozen=True)
class Pattern:
    """The diagonal of a symmetric matrix and some pairs, each listed in both triangles.

    A matrix that is zero elsewhere is held as the vector of these entries, row by row.
    """

    size: int
    #: The entries' indices in the flattened matrix, ascending.
    places: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray | csr_array) -> Self:
        """The pattern of a matrix's non-zero entries."""
        size = matrix.shape[0]
        if isinstance(matrix, np.ndarray):
            return cls(size, (matrix != 0).ravel().nonzero()[0])
        rows, columns = matrix.nonzero()
        return cls(size, np.sort(rows * np.int64(size) + columns))

    @classmethod
    def of_pairs(cls, first: np.ndarray, second: np.ndarray, size: int) -> Self:
        """The pattern of the diagonal and these distinct pairs."""
        return cls(size, np.arange(size) * (size + 1)).with_pairs(first, second)

    def with_pairs(self, first: np.ndarray, second: np.ndarray) -> Self:
        """This pattern and some distinct pairs that it does not have yet."""
        places = self.places, first * self.size + second, second * self.size + first
        return type(self)(self.size, np.sort(np.concatenate(places)))

    @cached_property
    def rows(self) -> np.ndarray:
        return self.places // self.size

    @cached_property
    def columns(self) -> np.ndarray:
        return self.places - self.size * self.rows

    @cached_property
    def starts(self) -> np.ndarray:
        """The position in a vector at which each row starts, and then the vector's length."""
        return self.rows.searchsorted(np.arange(self.size + 1))

    @cached_property
    def degrees(self) -> np.ndarray:
        """The number of entries off the diagonal in each row."""
        return self.starts[1:] - self.starts[:-1] - 1

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal entries in a vector."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def mirrors(self) -> np.ndarray:
        """For each entry (i, j), the position of the entry (j, i)."""
        return np.argsort(self.columns, kind="stable")

    def take(self, matrix: np.ndarray | csr_array) -> np.ndarray:
        """The vector of a matrix's entries in the pattern."""
        return matrix[self.rows, self.columns]

    def vector(self, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The vector that has these values for these pairs of the pattern, and zeros elsewhere."""
        result = np.zeros(len(self.places))
        positions = np.searchsorted(self.places, second * self.size + first)
        result[positions] = result[self.mirrors[positions]] = values
        return result

    def compressed(self, values: np.ndarray) -> csr_array:
        """The matrix of a vector, in compressed rows that store no zero."""
        kept = np.flatnonzero(values)
        parts = values[kept], self.columns[kept], np.searchsorted(kept, self.starts)
        return csr_array(parts, shape=(self.size, self.size))
