"""Banded matrices: a basis evaluated at samples, or any other local operator."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray: TypeAlias = NDArray[np.float64]
AnyArray: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Band:
    """An (n, columns) matrix whose row ``i`` is ``values[i]``, from column ``first[i]`` on."""

    first: NDArray[np.intp]  # (n,)
    values: FloatArray  # (n, width)
    columns: int

    def __len__(self) -> int:
        return len(self.first)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def window(self, start: int, stop: int) -> tuple[int, int]:
        """The range of columns under rows ``start:stop``."""
        first = self.first[start:stop]
        return int(first.min()), int(first.max()) + self.width

    def cut(self, start: int, stop: int) -> "Band":
        """Rows ``start:stop``, with only the columns of their window."""
        low, high = self.window(start, stop)
        return Band(self.first[start:stop] - low, self.values[start:stop], high - low)

    def indices(self) -> NDArray[np.intp]:
        """The column of each entry of ``values``."""
        return self.first[:, None] + np.arange(self.width)

    def dense(self) -> FloatArray:
        matrix = np.zeros((len(self), self.columns))
        matrix[np.arange(len(self))[:, None], self.indices()] = self.values
        return matrix

    def sparse(self) -> Any:
        """The same matrix as a SciPy CSR array."""
        starts = np.arange(len(self) + 1) * self.width
        entries = (self.values.ravel(), self.indices().ravel(), starts)
        return sparse.csr_array(entries, shape=(len(self), self.columns))

    def gram_diagonals(self) -> FloatArray:
        """``B'B`` as LAPACK stores a lower band: (width, columns), the main diagonal first."""
        diagonals = np.zeros((self.width, self.columns))
        for offset in range(self.width):
            for j in range(self.width - offset):
                products = self.values[:, j] * self.values[:, j + offset]
                diagonals[offset] += np.bincount(self.first + j, products, self.columns)
        return diagonals

    def gram(self) -> FloatArray:
        """``B'B``, dense, (columns, columns)."""
        gram = np.zeros((self.columns, self.columns))
        for offset, diagonal in enumerate(self.gram_diagonals()):
            rows = np.arange(self.columns - offset)
            gram[rows, rows + offset] = gram[rows + offset, rows] = diagonal[: len(rows)]
        return gram

    def times(self, dense: FloatArray) -> FloatArray:
        """``B @ dense`` for a vector or a matrix."""
        product: FloatArray = self.sparse() @ dense
        return product
