"""Products of sparse matrices and vectors, for the loops in which they are small and many.

The checks of SciPy's `@` take longer than a product with some thousand entries, so these call its
compiled routines, which it does not make public. Those check nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import _sparsetools

from ...discretizations.arrays import Array

Pattern = tuple[Array, Array]  # the row and the column of each entry


def times(matrix: Any, vector: Array, plus: Array | None = None) -> Array:
    """`matrix @ vector + plus` for a CSR array, as a new array."""
    height, width = matrix.shape
    found = np.zeros(height) if plus is None else plus.copy()
    assert matrix.format == "csr" and vector.shape == (width,) and len(found) == height
    _sparsetools.csr_matvec(
        height, width, matrix.indptr, matrix.indices, matrix.data, vector, found
    )
    return found


class Entries:
    """Where the entries of a matrix stand, in any order. Those at one position add."""

    def __init__(self, rows: Array, columns: Array, height: int, width: int) -> None:
        self.rows, self.columns = (np.ascontiguousarray(part, np.intc) for part in (rows, columns))
        self.height, self.width = height, width

    def transposed(self) -> Entries:
        """The same entries, in the same order."""
        return Entries(self.columns, self.rows, self.width, self.height)

    def times(self, values: Array, vector: Array) -> Array:
        """The product of the matrix that has these values with a vector."""
        found = np.zeros(self.height)
        assert len(values) == len(self.rows) and len(vector) == self.width
        _sparsetools.coo_matvec(len(values), self.rows, self.columns, values, vector, found)
        return found


def largest(numbers: Array) -> float:
    """The largest of some numbers and zero, or NaN if there is one; quicker than `max`."""
    found = numbers.item(numbers.argmax()) if numbers.size else 0.0
    return 0.0 if found < 0 else found
