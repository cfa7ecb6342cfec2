"""Operations on SciPy's CSR arrays, for the places where the arrays are small and many.

SciPy's checks take longer than the work on some thousand entries, and were a tenth of a refinement.
So these call its compiled routines, which it does not make public, and which check nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import _sparsetools, csr_array

from ...discretizations.arrays import Array

Pattern = tuple[Array, Array]  # the row and the column of each entry
INDEX = np.intc  # IPOPT's type for positions in a matrix, and half the size of NumPy's
_BLANK = dict(vars(csr_array((np.empty(0), np.empty(0, INDEX), np.zeros(2, INDEX)), (1, 1))))


def ranges(starts: Array, counts: Array) -> Array:
    """`arange(start, start + count)` for each pair, joined."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (starts + counts - ends).repeat(counts)


def from_parts(data: Array, indices: Array, starts: Array, width: int) -> Any:
    """The CSR array that holds these."""
    matrix = object.__new__(csr_array)
    indices, starts = indices.astype(INDEX, copy=False), starts.astype(INDEX, copy=False)
    shape = len(starts) - 1, int(width)
    vars(matrix).update(_BLANK, data=data, indices=indices, indptr=starts, _shape=shape)
    return matrix


def _room(height: int, count: int, dtype: Any) -> tuple[Array, Array, Array]:
    return np.empty(height + 1, INDEX), np.empty(count, INDEX), np.empty(count, dtype)


def _within(positions: Array, size: int) -> Array:
    positions = np.ascontiguousarray(positions, INDEX)
    if positions.size and (unsigned := positions.view(np.uintc))[unsigned.argmax()] >= size:
        raise IndexError(f"A position lies outside an axis of length {size}.")
    return positions


def from_entries(rows: Array, columns: Array, data: Array, shape: tuple[int, int]) -> Any:
    """A CSR array in which entries at one position are added."""
    rows, columns = _within(rows, shape[0]), _within(columns, shape[1])
    assert len(rows) == len(columns) == len(data)
    starts, indices, values = _room(shape[0], len(data), data.dtype)
    _sparsetools.coo_tocsr(*shape, len(data), rows, columns, data, starts, indices, values)
    matrix = from_parts(values, indices, starts, shape[1])
    matrix.sum_duplicates()
    return matrix


def identity(size: int) -> Any:
    """As a CSR array."""
    return from_parts(np.ones(size), np.arange(size), np.arange(size + 1), size)


def _parts(matrix: Any) -> tuple[Array, Array, Array]:
    assert matrix.format == "csr"
    indices = matrix.indices.astype(INDEX, copy=False)
    return matrix.indptr.astype(INDEX, copy=False), indices, matrix.data


def take_rows(matrix: Any, rows: Array) -> Any:
    """`matrix[rows]`, for positions that are not negative."""
    firsts, indices, data = _parts(matrix)
    rows, starts = _within(rows, len(firsts) - 1), np.zeros(len(rows) + 1, INDEX)
    (firsts[1:].take(rows) - firsts.take(rows)).cumsum(out=starts[1:])
    columns, values = np.empty(starts[-1], INDEX), np.empty(starts[-1], data.dtype)
    _sparsetools.csr_row_index(len(rows), rows, firsts, indices, data, columns, values)
    return from_parts(values, columns, starts, matrix.shape[1])


def product(left: Any, right: Any) -> Any:
    """`left @ right`."""
    assert left.shape[1] == right.shape[0]
    shape, first, second = (left.shape[0], right.shape[1]), _parts(left), _parts(right)
    most = _sparsetools.csr_matmat_maxnnz(*shape, *first[:2], *second[:2])
    starts, indices, data = _room(shape[0], most, float)
    _sparsetools.csr_matmat(*shape, *first, *second, starts, indices, data)
    return from_parts(data[: starts[-1]], indices[: starts[-1]], starts, shape[1])


def weighted_sum(matrix: Any, weights: Array) -> Array:
    """`weights @ matrix`."""
    (height, width), found = matrix.shape, np.zeros(matrix.shape[1])
    assert matrix.format == "csr" and weights.shape == (height,)
    parts = matrix.indptr, matrix.indices, matrix.data
    _sparsetools.csc_matvec(width, height, *parts, weights, found)
    return found


class Product:
    """Multiplies one CSR array, with a factor on each of its rows, with vector after vector."""

    def __init__(self, matrix: Any, factors: Array) -> None:
        (self.height, self.width), (starts, indices, data) = matrix.shape, _parts(matrix)
        self._parts = starts, indices, data * factors.repeat(starts[1:] - starts[:-1])

    def times(self, vector: Array, onto: Array | None = None) -> Array:
        """`matrix @ vector`, as a new array or else added to `onto` in place."""
        found = np.zeros(self.height) if onto is None else onto
        assert len(vector) == self.width and len(found) == self.height
        _sparsetools.csr_matvec(self.height, self.width, *self._parts, vector, found)
        return found

    def weighted_sum(self, weights: Array) -> Array:
        """`weights @ matrix`."""
        found = np.zeros(self.width)
        assert len(weights) == self.height
        _sparsetools.csc_matvec(self.width, self.height, *self._parts, weights, found)
        return found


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
        self.rows, self.columns = (np.ascontiguousarray(part, INDEX) for part in (rows, columns))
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
