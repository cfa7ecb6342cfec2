"""A phase's expressions and limits at single instants, as functions of each one's columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.functions import Functions
from ..nlp.program import Point
from .matrices import Gatherer, Matrices


class Instants:
    """Expressions of a Program, one set for each instant, as functions of its columns.

    Equations are shifted to read `= 0`. Absent expressions are zero.
    """

    def __init__(
        self, functions: Functions, expressions: Array, index: Array, statics: Array
    ) -> None:
        self.index, self.given, self.has_expression = index, index >= 0, expressions >= 0
        self._variables = index[self.given]
        self.functions = functions.view(expressions[self.has_expression])
        instants, kinds = np.nonzero(self.has_expression)
        rows, variables, _, _ = self.functions.entries
        instant_of, column_of = np.full((2, functions.linear.shape[1]), -1)
        instant_of[self._variables], column_of[self._variables] = np.nonzero(self.given)
        static_of = np.full(len(instant_of), -1)
        static_of[statics[statics >= 0]] = index.shape[1] + np.flatnonzero(statics >= 0)
        own = instant_of[variables] == instants[rows]
        columns = np.where(own, column_of[variables], static_of[variables])
        self.instant_of, self.column_of, self.kept = instant_of, column_of, columns >= 0
        rows, shape = rows[self.kept], (*expressions.shape, index.shape[1] + len(statics))
        self.gather = Gatherer(instants[rows], kinds[rows], columns[self.kept], shape)

    def bind(self, x: Array, p: Array, targets: Array) -> Instants:
        """Set the values of everything but the columns, and the equations' right-hand sides."""
        self.x, self.p, self.targets = x.copy(), p, targets
        return self

    def _at(self, columns: Array) -> Array:
        self.x[self._variables] = columns[self.given]
        return self.x

    def values(self, columns: Array) -> Array:
        """Instants x expressions."""
        found = np.zeros(self.has_expression.shape)
        found[self.has_expression] = self.functions.values(self._at(columns), self.p)
        return found - self.targets

    def jacobian(self, columns: Array) -> Matrices:
        """Instants x expressions x (columns, then statics). A slope that is infinite is 0."""
        entries = self.functions.entry_values(self._at(columns), self.p)[self.kept]
        entries[~np.isfinite(entries)] = 0.0
        return self.gather(entries)

    def hessian(self, columns: Array, weights: Array) -> Matrices:
        """Instants x columns x columns, of the weighted sum of each instant's expressions."""
        weights = weights[self.has_expression]
        first, second, values = self.functions.hessian_entries(self._at(columns), self.p, weights)
        instants, shape = self.instant_of[first], (*self.index.shape, self.index.shape[1])
        own = (instants >= 0) & (instants == self.instant_of[second])
        places = self.column_of[first[own]], self.column_of[second[own]]
        found = Gatherer(instants[own], *places, shape)(values[own])
        found.data[~np.isfinite(found.data)] = 0.0
        return found


class Limits(NamedTuple):
    """Instants x constraints, and instants x columns. Absent limits are infinite."""

    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    fixed: Array

    @classmethod
    def of(cls, point: Point, rows: Array, index: Array) -> Limits:
        """From a Point; -1 in `rows` or `index` means absent."""
        return cls(
            np.where(rows >= 0, point.row_lower[rows], -np.inf),
            np.where(rows >= 0, point.row_upper[rows], np.inf),
            np.where(index >= 0, point.lower[index], -np.inf),
            np.where(index >= 0, point.upper[index], np.inf),
            (index < 0) | point.fixed[index],
        )

    @property
    def equalities(self) -> Array:
        """Which rows are equations."""
        return self.row_lower == self.row_upper

    def targets(self, integrands: int) -> Array:
        """The right-hand sides of the equations, and zero for every other expression."""
        others = np.zeros((len(self.row_lower), integrands))
        return np.hstack([np.where(self.equalities, self.row_lower, 0.0), others])

    def take(self, instants: Array) -> Limits:
        """Some instants."""
        return Limits(*(array[instants] for array in self))


class Sampled(NamedTuple):
    """A phase's path constraints and integrands at some places between its nodes."""

    functions: Functions
    expressions: Array  # places x (constraints, integrands), as rows of `functions`; or -1
    variables: Array  # places x columns: positions in `x`
    statics: Array  # the position in `x` of each of the Layout's statics; or -1
    x: Array
    p: Array
    limits: Limits
    steady: bool  # whether they are the same all over each element

    def instants(self, places: Array) -> Instants:
        """At some of the places."""
        limits = self.limits.take(places)
        targets = limits.targets(self.expressions.shape[1] - limits.row_lower.shape[1])
        found = Instants(
            self.functions, self.expressions[places], self.variables[places], self.statics
        )
        return found.bind(self.x, self.p, targets)
