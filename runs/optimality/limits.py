"""A phase's inequalities in one form, and the controls that H is linear in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...discretizations.arrays import Array
from ..problem.instants import Limits
from ..problem.pointwise import response
from ..problem.trajectory import ACTIVE, SolvedPhase, kept_on_phase
from .costates import costates_of

LOWER, FREE, UPPER, SINGULAR = -1, 0, 1, 2
NEARLY = 1e-4  # a control of low degree follows a curved limit only so closely
_FLAT = 1e-11  # a relative curvature that is rounding, with room for ill-conditioned equations
_DETERMINED = 1e-6  # the share in solving the path equations above which a variable is not free
_FELT = 1e-7  # against the costates: more than the barrier leaves, less than any node's weight
_ABRUPT = 3  # elements: the discrete costates take one or two to follow a jump
_MOSTLY = 0.95  # of the nodes; at the others a control may be passing through a jump


class Limit(NamedTuple):
    """A path constraint or the bounds of a column, at every node."""

    name: str
    lower: Array  # relative slacks
    upper: Array
    on_states: bool
    pressure: Array  # its multiplier, per relative slack; positive against the lower side
    columns: Array  # those that it holds

    @property
    def sides(self) -> Array:
        """LOWER, UPPER or FREE at each node."""
        return np.where(self.lower <= ACTIVE, LOWER, np.where(self.upper <= ACTIVE, UPPER, FREE))


class LinearControl(NamedTuple):
    """A control that H is linear in, so that it jumps between bounds or is singular."""

    column: int  # -1 for the magnitude of a vector, which only a constraint expresses
    limit: Limit
    constraints: list[int]  # the constraints that are only bounds on it
    sources: dict[int, tuple[str, int]]  # for each side, what sets it: a name and that one's side


@kept_on_phase
def _curved_rows(phase: SolvedPhase) -> Array:
    """The inequalities, such as on a norm, that hold several controls and are curved in them."""
    layout, point, found = phase.layout, phase.point, []
    several = phase.involves[:, layout.controls].sum(axis=1) > 1
    for k in np.flatnonzero(several & ~phase.limits.equalities.any(axis=0)):
        rows = layout.constraints.rows[phase.grid.collocated, k]
        rows = rows[rows >= 0]
        hessian = phase.program.rows.take(rows).hessian(point.x, point.p, np.ones(len(rows)))
        if (np.abs(layout.columns(hessian.diagonal(), 0.0)[:, layout.controls]) > 0).any():
            found.append(k)
    return np.array(found, dtype=int)


def _with_surfaces(phase: SolvedPhase) -> Limits:
    """The limits, with each curved inequality that binds on one side all along as an equation.

    The controls then move on its surface, where H has curvature even if it is linear in them.
    """
    limits, nodes = phase.limits, phase.grid.collocated
    lower, upper = limits.row_lower.copy(), limits.row_upper.copy()
    for k in _curved_rows(phase):
        if (phase.activity.row_upper[nodes, k] <= NEARLY).mean() > _MOSTLY:
            lower[:, k] = upper[:, k]
        elif (phase.activity.row_lower[nodes, k] <= NEARLY).mean() > _MOSTLY:
            upper[:, k] = lower[:, k]
    return limits._replace(row_lower=lower, row_upper=upper)


@kept_on_phase
def linear_controls(phase: SolvedPhase) -> list[LinearControl]:
    """The free controls in which H has no curvature."""
    layout, limits, nodes = phase.layout, phase.limits, phase.grid.collocated
    if not phase.program.has_objective or not len(layout.states):
        return []
    inverse = phase.inverse(phase.jacobian, _with_surfaces(phase))
    constraints, width = len(layout.constraints.names), len(phase.sizes)
    slopes = phase.jacobian[:, :constraints]
    determined = (
        np.abs((inverse @ slopes[:, :, :width]).diagonal())[nodes].max(axis=0) > _DETERMINED
    )
    candidates = ~layout.is_state & ~determined & ~limits.fixed[nodes].any(axis=0) & ~layout.held
    if not candidates.any():
        return []
    costates = costates_of(phase).values
    hessian = phase.curvature(np.nan_to_num(phase.table), costates, inverse, phase.jacobian)[nodes]
    curved = np.abs(hessian.diagonal()).max(axis=0) * phase.magnitudes**2
    found = []
    for column in np.flatnonzero(
        candidates & (curved <= _FLAT * phase.hamiltonian_size(phase.jacobian, costates))
    ):
        size, name = phase.magnitudes[column], layout.names[column]
        slacks = {LOWER: phase.activity.lower[:, column], UPPER: phase.activity.upper[:, column]}
        sources, own, pressure = (
            {side: (name, side) for side in slacks},
            [],
            phase.reactions[:, column].copy(),
        )
        for k in np.flatnonzero(slopes[:, :, column].any(axis=0) & ~limits.equalities.any(axis=0)):
            slope = slopes[nodes, k, column]
            if np.count_nonzero(slopes[nodes, k].any(axis=0)) > 1 or np.ptp(slope) > 0:
                continue  # a limit that moves with other variables, or a curved one
            for side, slack in (
                (LOWER, phase.activity.row_lower[:, k]),
                (UPPER, phase.activity.row_upper[:, k]),
            ):
                ours, slack = (
                    side * int(np.sign(slope[0])),
                    slack * phase.row_sizes[k] / abs(slope[0] * size),
                )
                if slack[nodes].min() < slacks[ours][nodes].min():
                    sources[ours] = layout.constraints.names[k], side
                slacks[ours] = np.minimum(slacks[ours], slack)
            pressure -= phase.y[layout.constraints.rows[:, k]] * slopes[:, k, column]
            own.append(int(k))
        pressure *= phase.program.sense * size
        limit = Limit(name, slacks[LOWER], slacks[UPPER], False, pressure, np.array([column]))
        found.append(LinearControl(int(column), limit, own, sources))
    return found


def _is_flat_across(phase: SolvedPhase, row: int) -> bool:
    """Whether the controls can change this constraint along a line on which H has no curvature."""
    nodes, controls = phase.grid.collocated, phase.layout.controls
    inverse, costates = phase.inverse(phase.jacobian, phase.limits), costates_of(phase).values
    hessian = phase.curvature(np.nan_to_num(phase.table), costates, inverse, phase.jacobian)
    slopes = (
        phase.jacobian[:, [row]][:, :, : len(phase.sizes)] @ response(phase.jacobian, inverse)
    )[:, 0]
    sizes = phase.magnitudes[controls] * ~phase.limits.fixed[nodes][:, controls].any(axis=0)
    hessian = (
        np.nan_to_num(np.asarray(hessian[nodes][:, controls][:, :, controls]))
        * sizes
        * sizes[:, None]
    )
    curvatures, directions = np.linalg.eigh(hessian)
    flat = np.abs(curvatures) <= 1e3 * _FLAT * phase.hamiltonian_size(phase.jacobian, costates)
    across = np.einsum("nc,ncd->nd", slopes[nodes][:, controls] * sizes, directions) ** 2
    return bool(((across * flat).sum(axis=1) > _DETERMINED * across.sum(axis=1)).mean() > _MOSTLY)


@kept_on_phase
def switching_controls(phase: SolvedPhase) -> list[LinearControl]:
    """The linear controls, and each vector's magnitude that H is linear in and that has two limits.

    Those may be the sides of one constraint, or two constraints on the same variables.
    """
    found, layout, activity = list(linear_controls(phase)), phase.layout, phase.activity
    if not phase.program.has_objective or not len(layout.states):
        return found
    groups: dict[bytes, list[int]] = {}
    for k in _curved_rows(phase).tolist():
        if not phase.involves[k, [control.column for control in linear_controls(phase)]].any():
            groups.setdefault(phase.involves[k].tobytes(), []).append(k)
    slacks = {LOWER: activity.row_lower, UPPER: activity.row_upper}
    for rows in groups.values():
        ends = [(k, side) for k in rows for side in slacks if np.isfinite(slacks[side][:, k]).any()]
        if len(ends) != 2 or not _is_flat_across(phase, rows[0]):
            continue
        (low, low_side), (high, high_side) = ends if ends[0][1] == LOWER else ends[::-1]
        sources = {
            LOWER: (layout.constraints.names[low], low_side),
            UPPER: (layout.constraints.names[high], high_side),
        }
        pressures, signs = _row_pressures(phase), {low: -low_side, high: high_side}
        limit = Limit(
            layout.constraints.names[high],
            slacks[low_side][:, low],
            slacks[high_side][:, high],
            False,
            pressures[:, list(signs)] @ list(signs.values()),
            np.flatnonzero(phase.involves[high]),
        )
        found.append(LinearControl(-1, limit, rows, sources))
    return found


def _row_pressures(phase: SolvedPhase) -> Array:
    """Nodes x constraints: the multipliers, as in `Limit.pressure`."""
    rows = phase.layout.constraints.rows
    return -phase.program.sense * phase.y[rows] * (rows >= 0) * phase.row_sizes[: rows.shape[1]]


def other_limits(phase: SolvedPhase, linear: list[LinearControl]) -> list[Limit]:
    """The limits that bind somewhere, apart from the bounds of linear controls."""
    layout, activity, nodes = phase.layout, phase.activity, phase.grid.collocated
    rows = set(np.flatnonzero(activity.rows[nodes].any(axis=0))).difference(
        *(c.constraints for c in linear)
    )
    columns = set(np.flatnonzero(activity.columns[nodes].any(axis=0))) - {c.column for c in linear}
    sense, on_rows = phase.program.sense, _row_pressures(phase)
    on_columns = sense * phase.reactions * ~phase.equations[1].fixed * phase.magnitudes
    found = [
        Limit(
            layout.constraints.names[k],
            activity.row_lower[:, k],
            activity.row_upper[:, k],
            phase.state_only[k],
            on_rows[:, k],
            np.flatnonzero(phase.involves[k]),
        )
        for k in sorted(rows)
    ]
    found += [
        Limit(
            layout.names[k],
            activity.lower[:, k],
            activity.upper[:, k],
            layout.is_state[k],
            on_columns[:, k],
            np.array([k]),
        )
        for k in sorted(columns)
    ]
    typical = np.setdiff1d(np.flatnonzero(nodes), phase.grid.starts)
    return [
        limit
        for limit in found
        if not len(typical) or np.isfinite(np.minimum(limit.lower, limit.upper)[typical]).any()
    ]


def binds(phase: SolvedPhase, limit: Limit) -> bool:
    """Whether a limit has a multiplier anywhere. A trace species is near its bound with none."""
    costates = np.nan_to_num(costates_of(phase).values) * phase.magnitudes[phase.layout.states]
    force = np.abs(costates).max(initial=0.0)
    return bool(np.abs(limit.pressure[phase.grid.collocated]).max() > _FELT * force)


def has_idle_arc(phase: SolvedPhase) -> bool:
    """Whether a linear control is off its limits on an element that the objective does not feel.

    The costates and the Lagrangian's curvature vanish there, so the control can move the states at
    no cost. Those that fade slowly, as under a discount, still decide it.
    """
    layout, point, starts = phase.layout, phase.point, phase.grid.starts[:-1]
    with np.errstate(all="ignore"):
        bends = layout.columns(phase.program.rows.hessian(point.x, point.p, phase.y).diagonal())
    slopes = costates_of(phase).values * phase.magnitudes[layout.states]
    felt = np.abs(np.nan_to_num(np.hstack([slopes, bends * phase.magnitudes**2])))
    forces = np.maximum.reduceat(felt[1:].max(axis=1), starts)
    nearby = sliding_window_view(np.pad(forces, _ABRUPT), 2 * _ABRUPT + 1).max(axis=1)
    free = (
        np.logical_and.reduceat(c.limit.sides[1:] == FREE, starts)
        for c in switching_controls(phase)
    )
    return any((forces < _FELT * nearby)[elements].any() for elements in free)


@kept_on_phase
def _drives(phase: SolvedPhase) -> Array:
    """States x columns: which variables each state's rate depends on."""
    moves = response(phase.jacobian, phase.inverse(phase.jacobian, phase.limits))
    moves = moves[:, phase.layout.rates, : len(phase.sizes)].largest() * phase.magnitudes
    return moves > 1e-9 * moves.max(axis=1, keepdims=True)


def orders_of(phase: SolvedPhase, name: str) -> dict[str, int]:
    """For a limit on states: after how many derivatives each control first appears in it."""
    layout, names = phase.layout, phase.layout.constraints.names
    if name in names and phase.state_only[names.index(name)]:
        reached = phase.involves[names.index(name)]
    else:
        reached = layout.is_state & (np.array(layout.names) == name)
    drives = _drives(phase)
    orders: dict[str, int] = {}
    for order in range(1, len(layout.states) + 1):
        reached = drives[reached[layout.states]].any(axis=0)
        orders = dict.fromkeys(layout.labels(np.flatnonzero(reached)), order) | orders
    return orders


def shares_of(control: LinearControl) -> Array:
    """The control from 0 at its lower bound to 1 at its upper; NaN if it lacks one."""
    width = control.limit.lower + control.limit.upper
    return np.divide(
        control.limit.lower,
        width,
        out=np.full(len(width), np.nan),
        where=np.isfinite(width) & (width > 0),
    )
