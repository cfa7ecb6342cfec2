"""The values of one phase, with what several analyses share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.errors import ModelError
from ...discretizations.schemes.grid import physical_times
from ...discretizations.schemes.interpolation import Places
from ..nlp.limits import ACTIVE
from ..nlp.program import Point
from .instants import Instants, Limits
from .layout import Layout
from .matrices import Matrices
from .pointwise import at_nodes, preference, response, right_inverse

Result = TypeVar("Result")
AnyPhase = TypeVar("AnyPhase", bound="Trajectory")


class Activity(NamedTuple):
    """Relative distances to limits: instants x constraints, and instants x columns."""

    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    @property
    def rows(self) -> Array:
        """Inequalities at a limit."""
        return np.minimum(self.row_lower, self.row_upper) <= ACTIVE

    @property
    def columns(self) -> Array:
        """Variables at a bound."""
        return np.minimum(self.lower, self.upper) <= ACTIVE


def kept_on_phase(analysis: Callable[[AnyPhase], Result]) -> Callable[[AnyPhase], Result]:
    """Run an analysis once a phase."""

    @wraps(analysis)
    def once(phase: AnyPhase) -> Result:
        if analysis not in phase.kept:
            with np.errstate(all="ignore"):
                phase.kept[analysis] = analysis(phase)
        return phase.kept[analysis]

    return once


class Trajectory:
    """One phase, solved or only guessed. Later changes to the model do not reach it."""

    def __init__(
        self,
        layout: Layout,
        point: Point,
        sizes: Array,
        table: Array,
        span: tuple[float, float] | None = None,
    ) -> None:
        """`table` is nodes x columns. `span` is the physical start and end, if it is known."""
        self.layout, self.grid, self.program = layout, layout.grid, layout.program
        self.kept: dict[Any, Any] = {}
        self.point, self.table = point, table
        self.variable_sizes, self.sizes = sizes, sizes.take(layout.representatives)
        start, end = span or layout.ends.at(point.x)
        if start is None or end is None:
            raise ModelError(
                f"The physical time of '{layout.name}' uses a Var or Param that has no value."
            )
        self.span = float(start), float(end)
        first, last = self.grid.breakpoints[0], self.grid.breakpoints[-1]
        self.stretch = (end - start) / (last - first)  # physical time per unit

    @cached_property
    def equations(self) -> tuple[Instants, Limits]:
        """At every node."""
        return at_nodes(self.layout, self.point, np.arange(len(self.table)))

    @cached_property
    def limits(self) -> Limits:
        """At every node. A value fixed at a breakpoint alone is a condition, not an input."""
        limits, starts = self.equations[1], self.grid.starts
        fixed = limits.fixed.copy()
        fixed[starts] &= fixed[np.where(starts > 0, starts - 1, 1)] | ~self.layout.present[starts]
        return limits._replace(fixed=fixed)

    @cached_property
    def values(self) -> Array:
        """Nodes x (constraints, then integrands)."""
        with np.errstate(all="ignore"):
            return self.equations[0].values(self.table)

    @cached_property
    def jacobian(self) -> Matrices:
        """Of `values`."""
        with np.errstate(all="ignore"):
            return self.equations[0].jacobian(self.table)

    @cached_property
    def magnitudes(self) -> Array:
        """The largest value of each column. One that is only noise has its typical size."""
        largest = np.nanmax(np.abs(self.table), axis=0)
        return np.where(largest > 1e-8 * self.sizes, largest, self.sizes)

    @cached_property
    def row_sizes(self) -> Array:
        """How much each expression changes, at most, when one column changes by its magnitude."""
        slopes = self.jacobian[self.grid.collocated, :, : len(self.sizes)]
        largest = slopes.scaled(columns=self.magnitudes).row_maxima().max(axis=0, initial=0.0)
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def involves(self) -> Any:
        """Constraints x columns."""
        return (
            self.jacobian[:, : len(self.layout.constraints.names), : len(self.sizes)].largest() > 0
        )

    @cached_property
    def differential_equations(self) -> Any:
        """Which constraints are differential equations."""
        return self.involves[:, self.layout.is_rate].any(axis=1) & self.limits.equalities.any(
            axis=0
        )

    @cached_property
    def state_only(self) -> Array:
        """Which constraints hold no free variable but states."""
        others = ~self.layout.is_state & ~self.limits.fixed[self.grid.collocated].all(axis=0)
        return ~self.involves[:, others].any(axis=1)

    @cached_property
    def groups(self) -> list[Array]:
        """The order in which path equations claim columns."""
        return preference(self.layout, self.bounded)

    @cached_property
    def bounded(self) -> Any:
        """Which columns have a bound somewhere."""
        limits = self.equations[1]
        return (np.isfinite(limits.lower) | np.isfinite(limits.upper)).any(axis=0)

    def slacks(self, columns: Array, values: Array, limits: Limits) -> Activity:
        """Distances to the inequalities and bounds, at any instants."""
        constraints = limits.row_lower.shape[1]
        rows = np.where(limits.equalities, np.nan, values[:, :constraints])
        free = np.where(limits.fixed, np.nan, columns)
        with np.errstate(invalid="ignore"):
            distances = (
                (rows - limits.row_lower) / self.row_sizes[:constraints],
                (limits.row_upper - rows) / self.row_sizes[:constraints],
                (free - limits.lower) / self.magnitudes,
                (limits.upper - free) / self.magnitudes,
            )
        return Activity(*(np.where(np.isnan(d), np.inf, d) for d in distances))

    @cached_property
    def activity(self) -> Activity:
        """At the nodes."""
        return self.slacks(self.table, self.values, self.limits)

    def inverse(self, jacobian: Matrices, limits: Limits, nodes: Array | None = None) -> Matrices:
        """`right_inverse` for the equations and, if `nodes` are given, the limits active there."""
        rows, movable = limits.equalities, ~limits.fixed
        if nodes is not None:
            on_bounds = self.activity.columns[nodes]
            if not self.layout.is_explicit and on_bounds.any():
                on_bounds = self._not_repeated(jacobian, limits, on_bounds)
            rows, movable = rows | self.activity.rows[nodes], movable & ~on_bounds
        return right_inverse(jacobian, rows, movable, self.groups, self.magnitudes)

    def _not_repeated(self, jacobian: Matrices, limits: Limits, on_bounds: Array) -> Array:
        """Without the bounds that only repeat others, as that of a flow repeats that of its valve.

        An equation whose every variable is on a bound still gives the most willing of them.
        """
        involves = abs(jacobian[:, : limits.equalities.shape[1], : len(self.sizes)])
        every, on_bounds = np.arange(len(self.sizes)), on_bounds.copy()
        free = np.isin(every, np.concatenate(self.groups)) & ~limits.fixed
        for group in self.groups:
            stuck = limits.equalities & ~(involves.times(1.0 * (free & ~on_bounds)) > 0)
            on_bounds &= ~((involves.T.times(1.0 * stuck) > 0) & np.isin(every, group))
        return on_bounds

    def interpolate(self, places: Places, table: Array | None = None) -> Array:
        """Every column between the nodes."""
        layout, table = self.layout, self.table if table is None else table
        columns = places.controls(table)
        columns[:, layout.states] = places.states(table[:, layout.states], table[:, layout.rates])
        return columns

    def physical(self, times: Array) -> Array:
        """Times of the set, in physical time."""
        return physical_times(self.grid, self.span, times)


class SolvedPhase(Trajectory):
    """A trajectory with the multipliers `y` of its Program's rows."""

    def __init__(
        self,
        layout: Layout,
        point: Point,
        y: Array,
        sizes: Array,
        table: Array,
        loose: Array,
        span: tuple[float, float] | None = None,
    ) -> None:
        """`loose` marks the entries of `table` that no equation determined."""
        super().__init__(layout, point, sizes, table, span)
        self.y, self.loose = y, loose

    def moved_to(self, x: Array, y: Array) -> SolvedPhase:
        """The same phase at other values and multipliers, over the same physical time."""
        layout, point = self.layout, self.point._replace(x=x)
        table = np.where(layout.present, layout.columns(x), self.table)
        return SolvedPhase(layout, point, y, self.variable_sizes, table, self.loose, self.span)

    @cached_property
    def integrand_weights(self) -> Array:
        """The factor of each integrand in the Lagrangian."""
        return self.y[self.program.constraint_count + np.array(self.layout.totals, dtype=int)]

    @cached_property
    def reactions(self) -> Array:
        """Nodes x columns: the multipliers of bounds and fixed values, from stationarity."""
        with np.errstate(all="ignore"):
            return self.layout.columns(
                self.program.rows.gradient(self.point.x, self.point.p, self.y), 0.0
            )

    def slopes(self, jacobian: Matrices, costates: Array) -> Array:
        """The gradient of L + costate . rate in (columns, statics), before any substitution."""
        gradient = jacobian[:, len(self.layout.constraints.names) :].T.times(self.integrand_weights)
        gradient[:, self.layout.rates] += costates
        return gradient

    def curvature(
        self, table: Array, costates: Array, inverse: Matrices, jacobian: Matrices
    ) -> Matrices:
        """Nodes x columns x columns: the Hessian of H in the directions `inverse` leaves free."""
        width = table.shape[1]
        multipliers = -inverse.T.times(self.slopes(jacobian, costates))
        running = np.broadcast_to(self.integrand_weights, (len(table), len(self.layout.totals)))
        with np.errstate(all="ignore"):
            hessian = self.equations[0].hessian(table, np.hstack([multipliers, running]))
        moves = response(jacobian, inverse)[:, :, :width].scaled(columns=~self.layout.is_state)
        moves = moves.entries(moves.data.any(axis=0))
        return moves.T @ (hessian @ moves)

    def hamiltonian_size(self, jacobian: Matrices, costates: Array) -> float:
        """How much the terms of H change when their variables change by their magnitudes."""
        slopes = self.slopes(jacobian, costates)[:, : len(self.sizes)]
        return float((np.abs(slopes) @ self.magnitudes).max()) or 1.0
