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
from ..problem.pointwise import at_nodes, right_inverse

_ROUNDING = 1e-9
_MARGIN = 1e-2  # of a state's size: more than the error of any mesh worth refining
_NEAR = 1e-3  # of a state's size: further from its bound, it needs no more room
_STRAIGHT = 0.1  # second difference over first, across the margin; more may mean a pole there
_SAMPLES = 48  # nodes at which to test the dynamics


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


def invariant_margins(layout: Layout, point: Point, sizes: Array) -> Array:
    """Lower and upper x columns: how far to move each bound that the dynamics cannot cross.

    That is Nagumo's condition: on the bound the rate points inwards, whatever the other variables
    are. It is sampled at the point, and at random within the other bounds.
    """
    margins, sizes = np.zeros((2, len(layout.names))), sizes[layout.index.max(axis=0)]
    table, inner = layout.columns(point.x, 0.0), np.flatnonzero(layout.grid.collocated)
    bounds = np.array([layout.columns(point.lower, -np.inf), layout.columns(point.upper, np.inf)])
    room = np.abs(table - bounds)[:, inner] / sizes
    tightest = np.array([bounds[0, inner].max(axis=0), bounds[1, inner].min(axis=0)])
    steady = ((bounds == tightest[:, None]) | np.isinf(bounds))[:, inner].all(axis=1)
    near = (room.min(axis=1) < _NEAR) & steady & layout.is_state
    if layout.constraints.equations.sum() > layout.is_rate.sum() or not near.any():  # or a DAE
        return margins
    spread = np.linspace(0, len(inner) - 1, _SAMPLES).astype(int)
    nodes = inner[np.union1d(spread, room.argmin(axis=1)[near])]
    equations, limits = at_nodes(layout, point, nodes)
    table, random = table[nodes], np.random.default_rng(0)
    groups = [np.flatnonzero(layout.is_rate), np.empty(0, dtype=int)]
    inverse = right_inverse(
        equations.jacobian(table), limits.equalities, ~limits.fixed, groups, sizes
    )
    tables = [table]
    for _ in range(3):
        scattered = (table + random.normal(size=table.shape) * sizes).clip(
            *np.where(steady[:, None], tightest[:, None], bounds[:, nodes])
        )
        tables.append(np.where(limits.fixed, table, scattered))

    def rates(columns: Array, state: int, value: float) -> Array:
        columns = columns.copy()
        columns[:, state] = value
        residuals = equations.values(columns)[:, : inverse.shape[2]]
        return (columns - inverse.times(residuals))[:, layout.rates]

    for side, column in zip(*np.nonzero(near), strict=True):
        bound, outward = tightest[side, column], (2 * side - 1) * _MARGIN * sizes[column]
        own = list(layout.states).index(column)
        pushes = [np.sign(outward) * rates(one, column, bound)[:, own] for one in tables]
        if (np.array(pushes) > _ROUNDING * sizes[layout.rates[own]]).any():
            continue
        a, b, c = (rates(table, column, bound + share * outward) for share in (0.0, 0.5, 1.0))
        allowed = _STRAIGHT * np.abs(c - a) + _ROUNDING * sizes[layout.rates]
        margins[side, column] = abs(outward) * (np.abs(a - 2 * b + c) <= allowed).all()
    return margins
