"""Bounds that the equations already imply. They add nothing, but an interior-point method stalls.

Bounds of 1 on the parts of a unit vector touch its sphere, where the constraints are dependent.
A concentration that the kinetics keep positive may be far smaller than the error of its
polynomial, so that its bound leaves no interior, or no feasible point at all.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.functions import joined
from ..nlp.program import Point
from ..problem.layout import Layout
from ..problem.matrices import Matrices
from ..problem.pointwise import at_nodes, balance, preference, right_inverse

_ROUNDING = 1e-9
_MARGIN = 1e-2  # of a state's size: more than the error of any mesh worth refining
_NEAR = 1e-3  # of a state's size: further from its bound, it needs no more room
_STRAIGHT = 0.1  # second difference over first, across the margin; more may mean a pole there
_SAMPLES, _SCATTERS = 48, 3  # nodes at which to test the dynamics, and random trials at each


def implied_by_norm(layout: Layout, point: Point) -> Array:
    """The variables of a constraint such as u1**2 + u2**2 == 1 whose bounds it implies.

    On each axis the row is at or past its limit where the bound is, and further out off the axis.
    """
    program, found = layout.program, []
    for rows in layout.constraints.rows.T:
        rows = rows[rows >= 0]
        if not len(rows) or np.diff(program.rows.linear.indptr)[rows].any():
            continue
        middle = rows[[len(rows) // 2]]
        variables = np.unique(program.rows.variables_in(middle)[1])
        ends = np.array([point.lower[variables], point.upper[variables]])
        boxed = np.isfinite(ends).all(axis=0) & (ends[0] < 0) & (ends[1] > 0)
        if len(variables) < 2 or not boxed.all() or (layout.node_of[variables] < 0).any():
            continue
        row, x = program.rows.take(middle), point.x.copy()
        trials = [np.zeros(len(variables))]
        for end, off_axis in product(ends, (0.0, 0.3, -0.3)):
            trials += list(np.where(np.eye(len(end), dtype=bool), end, off_axis * end))
        values = np.empty(len(trials))
        for k, trial in enumerate(trials):
            x[variables] = trial
            values[k] = row.values(x, point.p)[0]
        side = np.sign(values[1] - values[0])
        limit = (point.row_upper if side > 0 else point.row_lower)[middle[0]]
        if side and (side * (values[1:] - limit) >= -_ROUNDING * abs(limit - values[0])).all():
            index = layout.index[:, layout.column_of[variables]]
            found.append(index[index >= 0])
    return joined(found)


class _Trials:
    """A phase's equations at some nodes: at the point, and at random within the bounds."""

    def __init__(
        self, layout: Layout, point: Point, nodes: Array, bounds: Array, sizes: Array
    ) -> None:
        self.layout, self.bounds, self.sizes = layout, bounds, sizes
        self.equations, self.limits = at_nodes(layout, point, nodes)
        self.groups = preference(layout, np.isfinite(bounds).max(axis=(0, 1)))
        table, random = layout.columns(point.x, 0.0)[nodes], np.random.default_rng(0)
        self.first = self._inverse(table)
        self.follows = self.first.row_maxima().any(axis=0)  # the columns that equations give
        moved = ~self.limits.fixed & ~self.follows
        self.tables = [table] + [
            np.where(moved, (table + random.normal(size=table.shape) * sizes).clip(*bounds), table)
            for _ in range(_SCATTERS)
        ]

    def _inverse(self, table: Array) -> Matrices:
        jacobian, limits = self.equations.jacobian(table), self.limits
        return right_inverse(jacobian, limits.equalities, ~limits.fixed, self.groups, self.sizes)

    def settled(self, table: Array, column: int, value: float) -> Array:
        """With one column at a value, and the rates and algebraic variables that go with it."""
        table, is_explicit = table.copy(), self.layout.is_explicit
        table[:, column] = value
        inverse = (lambda _: self.first) if is_explicit else self._inverse
        return balance(self.equations.values, inverse, table, self.sizes, is_explicit)

    def on_bound(self, column: int, value: float) -> Array:
        """Tables x nodes x columns."""
        return np.array([self.settled(table, column, value) for table in self.tables])

    def excess(self, tables: Array) -> Array:
        """Lower and upper x tables x nodes x columns: how far each bound is passed, relatively."""
        return np.array([self.bounds[0] - tables, tables - self.bounds[1]]) / self.sizes

    def is_straight(self, column: int, bound: float, outward: float) -> bool:
        """Whether the rates are nearly linear across the margin."""
        rates = self.layout.rates
        a, b, c = (
            self.settled(self.tables[0], column, bound + share * outward)[:, rates]
            for share in (0.0, 0.5, 1.0)
        )
        allowed = _STRAIGHT * np.abs(c - a) + _ROUNDING * self.sizes[rates]
        return bool((np.abs(a - 2 * b + c) <= allowed).all())


def invariant_margins(layout: Layout, point: Point, sizes: Array) -> Array:
    """Lower and upper x columns: how far to move each bound that the dynamics cannot cross.

    For a state that is Nagumo's condition: on the bound the rate points inwards, whatever the other
    variables are. An algebraic variable's bound is moved if it only repeats another's: no trial
    passes it, and all are exactly on it when that other variable is on its own.
    """
    margins, sizes = np.zeros((2, len(layout.names))), sizes[layout.index.max(axis=0)]
    table, inner = layout.columns(point.x, 0.0), np.flatnonzero(layout.grid.collocated)
    bounds = np.array([layout.columns(point.lower, -np.inf), layout.columns(point.upper, np.inf)])
    room = np.abs(table - bounds)[:, inner] / sizes
    tightest = np.array([bounds[0, inner].max(axis=0), bounds[1, inner].min(axis=0)])
    steady = ((bounds == tightest[:, None]) | np.isinf(bounds))[:, inner].all(axis=1)
    near = (room.min(axis=1) < _NEAR) & steady & ~layout.is_rate
    is_dae = layout.constraints.equations.sum() > layout.is_rate.sum()
    if not (near & (layout.is_state | is_dae)).any():
        return margins
    spread = np.linspace(0, len(inner) - 1, _SAMPLES).astype(int)
    nodes = inner[np.union1d(spread, room.argmin(axis=1)[near])]
    bounds = np.where(steady[:, None], tightest[:, None], bounds[:, nodes])
    trials = _Trials(layout, point, nodes, bounds, sizes)
    repeats, passed = np.zeros((2, *margins.shape), dtype=bool)
    doubtful = (near & trials.follows).any()
    for side, column in zip(*np.nonzero(near & ~trials.follows), strict=True):
        if not (layout.is_state[column] or doubtful):
            continue
        bound, outward = tightest[side, column], (2 * side - 1) * _MARGIN * sizes[column]
        tables = trials.on_bound(column, bound)
        excess = trials.excess(tables)
        distances = np.abs(excess)  # NaN where a trial leaves the domain of the equations
        repeats |= np.fmax.reduce(distances, axis=(1, 2)) <= _ROUNDING
        passed |= (excess > _ROUNDING).any(axis=(1, 2))
        if layout.is_state[column]:
            rate = layout.rates[list(layout.states).index(column)]
            allowed = ~(excess[..., trials.follows] > _ROUNDING).any(axis=(0, 3))
            pushes = np.sign(outward) * tables[allowed, rate] > _ROUNDING * sizes[rate]
            if allowed.any() and not pushes.any() and trials.is_straight(column, bound, outward):
                margins[side, column] = abs(outward)
    return np.where(near & trials.follows & repeats & ~passed, _MARGIN * sizes, margins)
