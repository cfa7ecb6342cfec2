"""A Reduction at one Point, scaled: the functions that IPOPT calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from .csr import Entries, Product
from .presolve import Reduction
from .program import Kept, Point, Program, Scaling

_INFINITE = 1e19  # IPOPT's own threshold, applied before scaling moves it
_LAST: Kept[tuple[Any, ScaledProblem] | None] = Kept()


class ScaledProblem:
    """Implements `ipopt_library.Problem`."""

    def __init__(self, reduction: Reduction, point: Point, scaling: Scaling) -> None:
        self.reduction, self.terms = reduction, reduction.rows.terms
        free, kept = reduction.free, reduction.kept_rows
        self.sizes, self.factors = scaling.variables[free], scaling.factors[kept]
        self.factors[-1] *= reduction.program.sense
        shift, offset = reduction.offsets(point)
        self._offset = offset * self.factors
        rows, limits = kept[:-1], np.array([point.row_lower, point.row_upper]) - shift
        limits = np.hstack([[point.lower[free], point.upper[free]], limits[:, rows]])
        # The lower and the upper limit of each variable, then of each constraint.
        self.all_limits = np.where(
            np.abs(limits) >= _INFINITE,
            np.copysign(np.inf, limits),
            limits * np.concatenate([1 / self.sizes, self.factors[:-1]]),
        )
        self.equality = self.all_limits[0] == self.all_limits[1]
        self.limited = np.isfinite(self.all_limits) & ~self.equality
        # A row's multiplier is its scaled one times the first; a bound's is divided by the second.
        self.on_rows = self.factors[:-1] / self.factors[-1]
        self.on_bounds = self.sizes * self.factors[-1]
        (lower, upper), count = np.ascontiguousarray(self.all_limits), len(free)
        self.limits = lower[:count], upper[:count], lower[count:], upper[count:]
        rows, columns = reduction.jacobian_rows, reduction.jacobian_columns
        self.split = int(np.searchsorted(rows, len(kept) - 1))
        self.jacobian_pattern = rows[: self.split], columns[: self.split]
        self.hessian_pattern = reduction.hessian_rows, reduction.hessian_columns
        self._sources = np.ones(reduction.jacobian_map.shape[1])
        self._transposed = Entries(columns, rows, len(self.equality), len(kept))
        self._linear = Product(reduction.linear, self.factors)
        self._mixing = Product(reduction.mixing, self.factors)
        self._jacobian = Product(reduction.jacobian_map, self.factors[rows] * self.sizes[columns])
        first, second = self.hessian_pattern
        self._hessian = Product(reduction.hessian_map, self.sizes[first] * self.sizes[second])
        self._start_at(point)

    def _start_at(self, point: Point) -> ScaledProblem:
        self.x, self.p = point.x.copy(), point.p
        self._values: Array | None = None
        self._entries: Array | None = None
        return self

    @classmethod
    def of(cls, program: Program, point: Point, scaling: Scaling) -> ScaledProblem:
        """A new one, which shares the arrays of the last if its limits and scaling are the same."""
        key = point.limits_key, scaling.variables.tobytes(), scaling.factors.tobytes()
        last = _LAST.get(program)
        if last is None or last[0] != key:
            last = key, cls(Reduction.of(program, point), point, scaling)
            _LAST.put(program, last)
        new = object.__new__(cls)  # `copy` takes several times as long
        vars(new).update(vars(last[1]))
        return new._start_at(point)

    @staticmethod
    def forget(program: Program) -> None:
        """Free what `of` keeps."""
        _LAST.put(program, None)

    def move_to(self, x: Array) -> None:
        """Make x, in scaled free variables, the point of later evaluations."""
        self.x[self.reduction.free] = x * self.sizes
        self._values = self._entries = None

    def _values_from(self, terms: Array) -> Array:
        return self._mixing.times(terms, self._linear.times(self.x, self._offset.copy()))

    def _entries_from(self, gradients: Array) -> Array:
        self._sources[:-1] = gradients
        return self._jacobian.times(self._sources)

    def values(self) -> Array:
        """The constraints, then the objective."""
        if self._values is None:
            self._values = self._values_from(self.terms.values(self.x, self.p))
        return self._values

    def violation(self) -> float:
        """The sum of the amounts by which the constraints miss their limits."""
        rows = self.values()[:-1]
        return float(np.abs(rows - rows.clip(*self.limits[2:])).sum())

    def entries(self) -> Array:
        """The nonzeros of the Jacobian of `values`."""
        if self._entries is None:
            self._entries = self._entries_from(self.terms.gradients(self.x, self.p))
        return self._entries

    def gradient(self) -> Array:
        """Of the objective."""
        gradient = np.zeros(len(self.sizes))
        gradient[self.reduction.jacobian_columns[self.split :]] = self.entries()[self.split :]
        return gradient

    def conditions(self, weights: Array) -> Array:
        """The gradient of `weights @ values`, then the constraints."""
        terms, gradients = self.terms.values_and_gradients(self.x, self.p)
        self._values, self._entries = self._values_from(terms), self._entries_from(gradients)
        found = self._transposed.times(self._entries, weights)
        found[len(self.sizes) :] = self._values[:-1]
        return found

    def jacobian(self) -> Array:
        """Of the constraints."""
        return self.entries()[: self.split]

    def hessian(self, weights: Array) -> Array:
        """Of `weights @ values`."""
        on_terms = self._mixing.weighted_sum(weights)
        return self._hessian.times(self.terms.hessians(self.x, self.p, on_terms))
