"""Where a point stands against the limits of a Program: at them, beyond them, or undefined."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from .functions import largest_by, rows_of
from .presolve import Reduction
from .program import Point, Program

# The relative distance within which a limit counts as reached. Polishing leaves 1e-9 or less.
ACTIVE = 1e-6
# The same for a point that was not polished: a barrier stops about sqrt(mu) short of a limit.
NEARLY_ACTIVE = 1e-4
WEAK = 1e-6  # a multiplier below this, against the forces beside it, does not surely bind
_CONSTANT_ROW_TOL = 1e-8  # relative; IPOPT's default tolerance, since it never sees these rows


class Active(NamedTuple):
    """The rows that hold as equations, and the variables that cannot move."""

    rows: Array  # equations, and inequalities at a limit
    variables: Array  # fixed, or at a bound


def row_norms(jacobian: Any, sizes: Array) -> Array:
    """The most that each row of a CSR array changes when one variable changes by its size."""
    slopes = np.abs(jacobian.data) * sizes[jacobian.indices]
    norms = largest_by(rows_of(jacobian), slopes, jacobian.shape[0])
    return np.where(norms > 0, norms, 1.0)


def sides(values: Array, lower: Array, upper: Array, sizes: Array) -> Array:
    """-1 where a value has reached its lower limit, 1 where its upper, and else 0."""
    below, above = values - lower, upper - values
    return np.where(below <= above, -1, 1) * (np.minimum(below, above) <= ACTIVE * sizes)


def active_limits(
    program: Program, point: Point, sizes: Array, norms: Array | None = None
) -> Active:
    """What binds at a point, given the variables' `sizes`, and `row_norms` if they are at hand."""
    if norms is None:
        norms = row_norms(program.rows.jacobian(point.x, point.p), sizes)
    values = program.rows.values(point.x, point.p)
    return Active(
        point.equalities | (sides(values, point.row_lower, point.row_upper, norms) != 0),
        point.fixed | (sides(point.x, point.lower, point.upper, sizes) != 0),
    )


@np.errstate(all="ignore")
def undefined_rows(program: Program, point: Point) -> Array:
    """The rows whose value, or derivative in a free variable, is not a finite number."""
    rows, columns, _, _ = program.rows.entries
    bad = ~np.isfinite(program.rows.values(point.x, point.p))
    slopes = program.rows.entry_values(point.x, point.p)
    bad[rows[~np.isfinite(slopes) & ~point.fixed[columns]]] = True
    return np.flatnonzero(bad)


@np.errstate(all="ignore")
def contradicted_rows(reduction: Reduction, point: Point) -> Array:
    """The rows that no free variable can change, and that do not hold."""
    program, rows = reduction.program, reduction.constant_rows
    if not len(rows) or rows[0] == len(program.rows) - 1:  # they are in order
        return rows[:0]
    shift, _ = reduction.offsets(point)
    values = program.rows.values(point.x, point.p) - shift
    size = abs(reduction.constant_combination) @ (
        abs(program.rows.linear) @ np.abs(point.x) + np.abs(shift)
    )
    found = reduction.constant_combination @ values + shift[rows]
    slack = _CONSTANT_ROW_TOL * np.maximum(1.0, size)
    holds = (found >= point.row_lower[rows] - slack) & (found <= point.row_upper[rows] + slack)
    return rows[~holds & (rows < len(values) - 1)]
