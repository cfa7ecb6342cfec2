"""One sparse matrix for each instant, all with the same pattern."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...discretizations.arrays import Array
from ..nlp.csr import ranges

_DENSE_SPEED_UP = 16  # about how many products BLAS forms while NumPy gathers one


def _run_starts(numbers: Array) -> Array:
    """Where each run of equal numbers starts."""
    is_new = np.ones(len(numbers), dtype=bool)
    is_new[1:] = numbers[1:] != numbers[:-1]
    return is_new.nonzero()[0]


@dataclass(frozen=True, eq=False)
class Matrices:
    """Stands for an array of instants x height x width, which `np.asarray` gives.

    An index with a whole number in it gives a dense array. Any other gives Matrices, and selects
    along each axis on its own.
    """

    rows: Array  # of the entries, which are distinct and in order of rows
    columns: Array
    data: Array  # instants x entries
    height: int
    width: int

    @classmethod
    def of(cls, rows: Array, columns: Array, data: Array, height: int, width: int) -> Matrices:
        """From entries in any order. Those at one position add."""
        keys = rows.astype(np.int64) * width + columns
        order = np.argsort(keys, kind="stable")
        keys, data = keys[order], data[:, order]
        firsts = _run_starts(keys)
        if len(firsts) < len(keys):
            keys, data = keys[firsts], np.add.reduceat(data, firsts, axis=1)
        return cls(*np.divmod(keys, max(width, 1)), data, height, width)

    @classmethod
    def identity(cls, instants: int, height: int, width: int) -> Matrices:
        """Ones on the diagonal."""
        diagonal = np.arange(min(height, width))
        return cls(diagonal, diagonal, np.ones((instants, len(diagonal))), height, width)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Instants, height and width."""
        return len(self.data), self.height, self.width

    def __len__(self) -> int:
        return len(self.data)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        dense = np.zeros(self.shape, dtype)
        dense[:, self.rows, self.columns] = self.data
        return dense

    def __getitem__(self, key: Any) -> Any:
        keys = (*(key if isinstance(key, tuple) else (key,)), slice(None), slice(None))[:3]
        single = tuple(k for k, part in enumerate(keys) if isinstance(part, (int, np.integer)))
        kept_axes: list[Any] = [[part] if k in single else part for k, part in enumerate(keys)]
        instants, *chosen = kept_axes
        places, sizes = [], []
        for size, part, old in zip(self.shape[1:], chosen, (self.rows, self.columns), strict=True):
            position, taken = np.full(size, -1), np.arange(size)[part]
            position[taken] = np.arange(len(taken))
            places.append(position[old])
            sizes.append(len(taken))
        kept = np.minimum(*places) >= 0
        found = Matrices.of(places[0][kept], places[1][kept], self.data[:, kept][instants], *sizes)
        return np.asarray(found).squeeze(single) if single else found

    def __abs__(self) -> Matrices:
        return replace(self, data=np.abs(self.data))

    def __neg__(self) -> Matrices:
        return replace(self, data=-self.data)

    def __add__(self, other: Matrices) -> Matrices:
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        return Matrices.of(rows, columns, np.hstack([self.data, other.data]), *self.shape[1:])

    def __sub__(self, other: Matrices) -> Matrices:
        return self + -other

    def __matmul__(self, other: Matrices) -> Matrices:
        starts = np.searchsorted(other.rows, np.arange(other.height + 1))
        counts, shape = np.diff(starts)[self.columns], (self.height, other.width)
        if counts.sum() * _DENSE_SPEED_UP > self.height * self.width * other.width > 0:
            rows, columns = np.nonzero(self.pattern(float) @ other.pattern(float))
            data = (np.asarray(self) @ np.asarray(other))[:, rows, columns]
            return Matrices(rows, columns, data, *shape)
        left = np.repeat(np.arange(len(counts)), counts)
        right = ranges(starts[self.columns], counts)
        data = self.data[:, left] * other.data[:, right]
        return Matrices.of(self.rows[left], other.columns[right], data, *shape)

    @cached_property
    def T(self) -> Matrices:
        """Each matrix transposed."""
        return Matrices.of(self.columns, self.rows, self.data, self.width, self.height)

    @cached_property
    def _row_starts(self) -> Array:
        return _run_starts(self.rows)

    def _by_row(self, reduction: np.ufunc, entries: Array) -> Array:
        found, starts = np.zeros((len(entries), self.height)), self._row_starts
        if len(starts):
            found[:, self.rows[starts]] = reduction.reduceat(entries, starts, axis=1)
        return found

    def times(self, vectors: Array) -> Array:
        """Each matrix times its instant's vector, or times one vector for all."""
        return self._by_row(np.add, self.data * vectors.take(self.columns, axis=-1))

    def row_maxima(self) -> Array:
        """Instants x height: the largest absolute entry of each row."""
        return self._by_row(np.maximum, np.abs(self.data))

    def diagonal(self) -> Array:
        """Instants x the entries of the diagonal."""
        found, own = np.zeros((len(self), min(self.shape[1:]))), self.rows == self.columns
        found[:, self.rows[own]] = self.data[:, own]
        return found

    def entries(self, kept: Array) -> Matrices:
        """With only some of the entries."""
        return Matrices(self.rows[kept], self.columns[kept], self.data[:, kept], *self.shape[1:])

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Matrices:
        """With rows and columns multiplied by a vector, or by each instant's own."""
        data = self.data if rows is None else self.data * rows[..., self.rows]
        return replace(self, data=data if columns is None else data * columns[..., self.columns])

    def pattern(self, dtype: Any = bool) -> Array:
        """Height x width: where there is an entry."""
        found = np.zeros(self.shape[1:], dtype)
        found[self.rows, self.columns] = 1
        return found

    def largest(self) -> Array:
        """Height x width: the largest absolute value of each entry, over the instants."""
        found = np.zeros(self.shape[1:])
        found[self.rows, self.columns] = np.abs(self.data).max(axis=0, initial=0.0)
        return found

    def block_diagonal(self) -> Any:
        """One SciPy CSC array, with the instants in turn along its diagonal."""
        each = np.arange(len(self))[:, None]
        places = (
            (each * self.height + self.rows).ravel(),
            (each * self.width + self.columns).ravel(),
        )
        shape = len(self) * self.height, len(self) * self.width
        return sparse.csc_array((self.data.ravel(), places), shape=shape)


class Gatherer:
    """Makes Matrices from values at given places, again and again. Those at one place add."""

    def __init__(
        self, instants: Array, rows: Array, columns: Array, shape: tuple[int, ...]
    ) -> None:
        self.instants, self.height, self.width = shape
        keys = rows.astype(np.int64) * self.width + columns
        present = np.zeros(self.height * self.width, dtype=bool)
        present[keys] = True
        distinct = np.flatnonzero(present)
        self.pattern = np.divmod(distinct, max(self.width, 1))
        self.places = instants * len(distinct) + np.searchsorted(distinct, keys)

    def __call__(self, values: Array) -> Matrices:
        shape = self.instants, len(self.pattern[0])
        data = np.bincount(self.places, values, shape[0] * shape[1]).astype(float, copy=False)
        return Matrices(*self.pattern, data.reshape(shape), self.height, self.width)
