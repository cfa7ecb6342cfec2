"""The KKT system with its multipliers eliminated, factored by Cholesky's method.

With a small damping D on the multipliers, what is left is the augmented Hessian `H + J' J / D`. For
a small enough D that is positive definite exactly if H is so along the constraints (see "A note on
the augmented Hessian when the reduced Hessian is semidefinite"). So the factors need no pivoting,
and that they exist proves a strict minimum. The price is accuracy, which Newton's method can spare.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from ...discretizations.arrays import Array
from .csr import INDEX, Entries, Pattern, largest, ranges, times
from .functions import ONE, joined, sparse_matrix

_DAMPING = 1e-8  # the root of the rounding: both then leave about the same error in a solution
_MARGIN = 2e-15  # of the diagonal, which is taken off so that rounding cannot pass a saddle
_LEAST_PIVOT = 1e-12  # against its diagonal entry; a smaller one is mostly rounding
_HELD = 1e200  # on the diagonal, it leaves a variable out
# The damping's error grows with the square of the horizon's length, and beyond this costs steps.
_MOST_VARIABLES = 1500
_CROWDED = 8  # times the mean: a variable in that many more rows, as a free duration is
_MOST_CROWDED = 16
_SMOOTHINGS = 6  # of moving each variable and row amid its neighbours; more narrows the band little
# Beyond these MUMPS is quicker.
_WIDEST_BAND, _MOST_PRODUCTS = 100, 150  # the second counts those of J' J, per variable
_FULL = 1 / 8  # of J: with a fifth the dense factors took a third as long, with 6% twice as long


def _in_time_order(
    shape: tuple[int, int], hessian: Pattern, jacobian: Pattern
) -> tuple[Array, int]:
    """The variables, with neighbours close together and the crowded last; and how many are."""
    height, width = shape
    uses = np.bincount(jacobian[1], minlength=width)
    crowded = uses > _CROWDED * max(uses.mean(), 1)
    first, second = joined([width + jacobian[0], hessian[0]]), joined([jacobian[1], hessian[1]])
    is_local = np.append(~crowded, np.ones(height, dtype=bool))
    kept = is_local[first] & is_local[second]
    links = sparse_matrix([(first[kept], second[kept], 1.0)], (sum(shape),) * 2)
    links = links + links.T
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    position = np.argsort(order).astype(float)
    # That may have started in the middle of the horizon, and then it ended at one of its ends.
    labels = connected_components(links, directed=False)[1]
    end = order[np.argmax(labels[order] == np.bincount(labels).argmax())]
    reached = breadth_first_order(links, end, return_predecessors=False)
    position[reached] = -np.arange(1, len(reached) + 1)
    counts = times(links, np.ones(len(position))).clip(1)
    for _ in range(_SMOOTHINGS):
        position = times(links, position) / counts
    return np.lexsort((position[:width], crowded)), int(crowded.sum())


class Condensed(ABC):
    """The patterns are as for `KKTSystem`, with the entries of J distinct and in order of rows."""

    def __init__(self, position: Array, jacobian: Entries) -> None:
        """`position` is that of each variable in the factors, and so in `jacobian`."""
        self._position, self._order = position.astype(int), np.argsort(position)
        self._jacobian, self._transposed = jacobian, jacobian.transposed()
        self._rows = jacobian.rows.astype(int)
        self._scale: Array | None = None

    @abstractmethod
    def _cholesky(self, hessian: Array, diagonal: Array) -> float:
        """Factor, and return the largest ratio of a diagonal entry to its pivot, or infinity."""

    @abstractmethod
    def _solve(self, known: Array) -> Array:
        """With the variables in the order of the factors."""

    def factor(self, hessian: Array, jacobian: Array, diagonal: Array, scale: Array) -> bool:
        """Whether the matrix is clearly positive definite, so that `solve` may be called.

        The arguments are as for `KKTSystem.factor`, but the multipliers have no diagonal. Pass a
        new array `scale` when it changes.
        """
        count = len(self._order)
        if scale is not self._scale:
            self._scale, self._is_free = scale, scale[:count] != 0
            self._weights = np.square(scale[count:]) / _DAMPING
            self._on_entries = self._weights.take(self._rows)
        self._slopes, self._weighted = jacobian, jacobian * self._on_entries
        loss = self._cholesky(hessian, np.where(self._is_free, diagonal[:count], _HELD))
        return loss < 1 / _LEAST_PIVOT

    def solve(self, right: Array) -> tuple[Array, float]:
        """The variables and multipliers for one vector, and the norm of the scaled rows' error."""
        on_rows = right[len(self._order) :]
        known = right.take(self._order) + self._transposed.times(self._weighted, on_rows)
        found = self._solve(known)
        missed = self._jacobian.times(self._slopes, found) - on_rows
        multipliers = self._weights * missed
        error = math.sqrt(_DAMPING * multipliers.dot(missed))
        return np.concatenate([found.take(self._position) * self._is_free, multipliers]), error


class Banded(Condensed):
    """A band, bordered by the few variables that belong to no one time."""

    @classmethod
    def of(cls, shape: tuple[int, int], hessian: Pattern, jacobian: Pattern) -> Banded | None:
        """None if the matrix is large, or has no narrow band."""
        (rows, columns), count = jacobian, shape[1]
        lengths = np.bincount(rows, minlength=shape[0])
        if (
            not 0 < count <= _MOST_VARIABLES
            or (lengths * (lengths + 1) // 2).sum() > _MOST_PRODUCTS * count
        ):
            return None
        order, border = _in_time_order(shape, hessian, jacobian)
        position = np.empty(count, INDEX)
        position[order] = np.arange(count)
        # Each entry of J meets itself and those before it in its row.
        starts = (np.cumsum(lengths) - lengths)[rows]
        partners = np.arange(len(rows)) - starts + 1
        pairs = np.repeat(np.arange(len(rows)), partners), ranges(starts, partners)
        placed, every = position[columns], np.arange(count, dtype=INDEX)
        first, second = (
            joined([placed[pair], position[part], position[every]], INDEX)
            for pair, part in zip(pairs, hessian, strict=True)
        )
        low, high = np.maximum(first, second), np.minimum(first, second)
        band = int((low - high)[low < count - border].max(initial=0))
        if band > _WIDEST_BAND or border > _MOST_CROWDED:
            return None
        return cls(position, Entries(rows, placed, *shape), pairs, (low, high), band, border)

    def __init__(
        self,
        position: Array,
        jacobian: Entries,
        pairs: Pattern,
        places: Pattern,
        band: int,
        border: int,
    ) -> None:
        """`places` are those in the lower triangle of the products of `pairs`, H and a diagonal."""
        (rows, columns), count, entries = places, len(position), len(jacobian.rows)
        super().__init__(position, jacobian)
        self._inner, self._border, self._height = count - border, border, band + 1
        self._end = self._inner * self._height  # of the band, in LAPACK's form; the border follows
        flat = np.where(
            rows < self._inner,
            columns * band + rows,
            self._end + (rows - self._inner) * count + columns,
        )
        others = np.arange(len(rows) - len(pairs[0]))
        self._sources = joined([pairs[0], entries + others])
        partners = joined([pairs[1], np.full(len(others), entries)], INDEX)
        self._assembly = Entries(flat, partners, self._end + border * count, entries + 1)
        self._diagonal = flat[-count:][self._order].astype(int)

    def _cholesky(self, hessian: Array, diagonal: Array) -> float:
        count, inner = len(self._order), self._inner
        sources = np.concatenate([self._weighted, hessian, diagonal]).take(self._sources)
        flat = self._assembly.times(sources, np.concatenate([self._slopes, ONE]))
        flat[self._diagonal] = before = flat.take(self._diagonal) * (1 - _MARGIN)
        band = flat[: self._end].reshape(inner, self._height).T
        self._band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        pivots = self._band[0]
        if self._border and not failed:
            self._side, corner = np.hsplit(flat[self._end :].reshape(-1, count), [inner])
            self._reach = lapack.dpbtrs(self._band, self._side.T, lower=1)[0]
            self._corner, failed = lapack.dpotrf(corner - self._side @ self._reach, lower=1)
            pivots = np.append(pivots, self._corner.diagonal())
        return np.inf if failed else largest(before / np.square(pivots))

    def _solve(self, known: Array) -> Array:
        found = lapack.dpbtrs(self._band, known[: self._inner], lower=1)[0]
        if not self._border:
            return found
        last = lapack.dpotrs(self._corner, known[self._inner :] - self._side @ found, lower=1)[0]
        return np.append(found - self._reach @ last, last)


class Dense(Condensed):
    """A full matrix, as under one polynomial of high degree."""

    @staticmethod
    def suits(shape: tuple[int, int], jacobian: Pattern) -> bool:
        """Whether J has enough entries for this to be quicker than MUMPS."""
        is_full = len(jacobian[0]) > _FULL * shape[0] * shape[1]
        return is_full and _WIDEST_BAND < shape[1] <= _MOST_VARIABLES

    def __init__(self, shape: tuple[int, int], hessian: Pattern, jacobian: Pattern) -> None:
        super().__init__(np.arange(shape[1]), Entries(*jacobian, *shape))
        self._hessian = np.maximum(*hessian), np.minimum(*hessian)

    def _cholesky(self, hessian: Array, diagonal: Array) -> float:
        pattern, count = self._jacobian, len(diagonal)
        rooted = np.zeros((pattern.height, count))
        rooted[pattern.rows, pattern.columns] = self._slopes * np.sqrt(self._on_entries)
        matrix = blas.dsyrk(1.0, rooted.T, lower=1)
        np.add.at(matrix, self._hessian, hessian)
        # Rounding grows with the root of the number of terms in each sum.
        before = (matrix.diagonal() + diagonal) * (1 - _MARGIN * math.sqrt(count))
        np.fill_diagonal(matrix, before)
        self._factors, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
        return np.inf if failed else largest(before / np.square(self._factors.diagonal()))

    def _solve(self, known: Array) -> Array:
        return lapack.dpotrs(self._factors, known, lower=1)[0]
