"""Close in with nodes on the instants at which a state touches its limit.

What looks like an arc on a limit of high order is mostly a row of touches, with tiny humps between.

The limit is held at the nodes alone, so the state dips through it between them, and the multiplier
acts at the wrong time. The objective gains the multiplier times the depth of the dip. As it is
stationary, the states are off by about the square root of that gain: far more than the dip.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.grid import Grid
from ...discretizations.schemes.polynomials import interpolation_matrix
from ..optimality.junctions import junctions
from ..optimality.limits import Limit, binds, orders_of, other_limits, switching_controls
from ..problem.trajectory import SolvedPhase
from .mesh import Mesh

_HIGH_ORDER = 3  # derivatives until a control appears; with fewer, a state can stay on its limit
_BESIDE = 3  # nodes each side of a dip, within which a state that only touches has left its limit
_CLEAR = 3.0  # times the dip: how far the state must leave its limit each side, unlike a ripple
_ROUNDING = 1e-14  # of a relative slack
LEAST_ERROR = 5e-9  # of the states: with dips at that level, splines were met to 3e-9 at best
_NARROWEST = 1 / 8  # of a dip's width: about how well the multipliers place its touch
_MARGIN = 3.0  # how far below the target a touch is aimed, since the errors of several add up
_POINTS = 3  # in the short element each side of a touch
_SPREAD = 3.0  # the states' error over the root of the gain, as measured on a heated rod
_APART = 0.4  # of the short elements' length: a breakpoint that is nearer already serves
_SHORT = 0.2  # of the element that it is cut from: a part that needs only those few points
_FRACTIONS = np.union1d(
    np.linspace(0, 1, 17), [f for k in range(5, 15) for f in (0.5**k, 1 - 0.5**k)]
)


class Touch(NamedTuple):
    """In times of the set."""

    name: str  # of the limit
    time: float  # the centre of the multipliers
    doubt: float  # how far that may be off
    width: float  # of the dip
    error: float


class Dips(NamedTuple):
    """Those of one phase. Their errors are of the whole solution, and not only of an element."""

    of_high_order: list[str]  # the limits that a state cannot stay on
    touches: list[Touch]
    ripples: Array  # each element's error from dips that its nodes cannot yet tell apart

    @property
    def worst(self) -> float:
        """The largest error."""
        return max([float(self.ripples.max()), *(touch.error for touch in self.touches)])


@cache
def _sampling(points: tuple[float, ...]) -> Array:
    """Gaps x fractions x nodes: an element's polynomial between each node and the next."""
    nodes = np.array(points)
    where = nodes[:-1, None] + np.diff(nodes)[:, None] * _FRACTIONS
    return interpolation_matrix(nodes, where.ravel()).reshape(*where.shape, -1)


def _depths(grid: Grid, slack: Array) -> tuple[Array, Array]:
    """How far the slack is negative between each node and the next, and when it is least."""
    depths, fractions = np.zeros((2, len(slack) - 1))
    for rule, _, nodes, _ in grid.batches:
        nodes = nodes[np.isfinite(slack[nodes]).all(axis=1)]
        values = np.einsum("gfn,en->egf", _sampling(tuple(rule.points)), slack[nodes])
        at_nodes = values[:, :, [0, -1]].min(axis=2).clip(max=0)  # what the solver left
        depths[nodes[:, :-1]] = (at_nodes - values.min(axis=2) - _ROUNDING).clip(0)
        fractions[nodes[:, :-1]] = _FRACTIONS[values.argmin(axis=2)]
    return depths, grid.times[:-1] + fractions * np.diff(grid.times)


def _touch(name: str, grid: Grid, forces: Array, gap: int, lowest: float, error: float) -> Touch:
    near = np.arange(max(gap - 1, 0), min(gap + 3, len(forces)))
    centre = float(np.average(grid.times[near], weights=forces[near]))
    width = 2 * np.abs(grid.times[gap : gap + 2] - lowest).min()
    return Touch(name, centre, max(abs(lowest - centre), _NARROWEST * width), width, error)


def _limits_to_search(phase: SolvedPhase) -> Iterator[tuple[Limit, int]]:
    """Those of high order, and those of second order that are only touched."""
    activity, layout = phase.activity, phase.layout
    reached = (
        activity.rows[:, phase.state_only].any() or activity.columns[1:-1, layout.states].any()
    )
    if not (reached and phase.program.has_objective):
        return
    for limit in other_limits(phase, switching_controls(phase)):
        if limit.on_states and binds(phase, limit):
            orders = orders_of(phase, limit.name)
            controls = set(orders) - set(layout.labels(layout.states))
            order = min((orders[name] for name in controls), default=0)
            times = [one.time for one in junctions(phase)[1] if one.name == limit.name]
            if order >= _HIGH_ORDER or (order > 1 and 0 < len(times) == 2 * len(set(times))):
                yield limit, order


def dips_of(phase: SolvedPhase, cost_size: float, of_states: bool) -> Dips:
    """With the errors that they cause in the states, or else in the objective and feasibility."""
    grid, found, ripples = phase.grid, list[Touch](), np.zeros(len(phase.grid.times) - 1)
    for limit, _ in (limits := list(_limits_to_search(phase))):
        slack, forces = np.minimum(limit.lower, limit.upper), np.abs(limit.pressure)
        depths, times = _depths(grid, slack)
        gains = depths * (forces[:-1] + forces[1:]) / cost_size
        errors = np.maximum(depths, _SPREAD * np.sqrt(gains) if of_states else gains)
        for gap in np.flatnonzero(gains).tolist():
            before, after = slack[max(gap - _BESIDE, 0) : gap + 1], slack[gap + 1 :][: _BESIDE + 1]
            if min(before.max(), after.max()) < _CLEAR * depths[gap]:
                ripples[gap] = max(ripples[gap], errors[gap])
            elif errors[gap] == errors[max(gap - 1, 0) : gap + 2].max():
                found.append(_touch(limit.name, grid, forces, gap, times[gap], errors[gap]))
    high = [limit.name for limit, order in limits if order >= _HIGH_ORDER]
    return Dips(high, found, np.maximum.reduceat(ripples, grid.starts[:-1]))


def closing_in(mesh: Mesh, found: Sequence[Touch], target: float) -> Mesh:
    """With a short element each side of every touch whose error is not well below `target`.

    The earlier ones stay, since a touch still moves as the rest of the solution does.
    """
    aim = target / _MARGIN
    for touch in (touch for touch in found if touch.error > 2 * aim):
        # The error falls as the dip narrows. Nodes closer than need be make dependent rows.
        width = max(touch.doubt, touch.width * aim / touch.error)
        new = touch.time + width * np.array([-1.0, 0.0, 1.0])
        new = new[np.abs(new[:, None] - mesh.breakpoints).min(axis=1) > _APART * width]
        new = new[(mesh.pinned[0] < new) & (new < mesh.pinned[-1])]
        before, mesh = mesh, mesh.on(np.union1d(mesh.breakpoints, new))
        parents = before.lengths[before.element_of(mesh.breakpoints[:-1] + mesh.lengths / 2)]
        counts = np.where(
            mesh.lengths < _SHORT * parents, mesh.counts.clip(max=_POINTS), mesh.counts
        )
        mesh = replace(mesh, counts=counts, at_touches=np.union1d(mesh.at_touches, new))
    return mesh
