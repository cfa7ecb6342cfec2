"""Find when a control switches, and when a limit starts or stops binding."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from ...discretizations.arrays import Array
from ..problem.trajectory import ACTIVE, SolvedPhase, kept_on_phase
from .limits import (
    FREE,
    LOWER,
    SINGULAR,
    UPPER,
    Limit,
    binds,
    other_limits,
    shares_of,
    switching_controls,
)

_WORDS = {LOWER: "lower", FREE: "free", UPPER: "upper", SINGULAR: "singular"}
_RIPPLE = 0.05  # of a control's range: what a polynomial does beside a jump
_SLACK_RIPPLE = 1e-3  # the slack that a state's polynomial may show between nodes of its arc
_BRIEF = 2  # nodes or cells: a run of no more is a switch or a touch, since a jump falls in two
_REACHED = ACTIVE / 100  # a limit that binds is met this closely somewhere on its arc
# The discrete form of a point mass rings over a few nodes. Those beyond give the density.
_RINGING, _DENSITY_NODES = 5, 7
_NARROW = 1e-3  # of an arc: it also spreads over all the nodes that crowd this close to it
_DISTINCT = 3  # times the density's own share: what is taken for a point mass
_BEARING = 1e-4  # of the largest multiplier in a run of nodes: less is what the barrier leaves
_SPREAD = 1.2  # the least ratio of successive slacks from which to extrapolate
_MOST_FITTED = 8  # nodes, since extrapolation at a higher degree magnifies their noise


class Junction(NamedTuple):
    """A change of arc, at a time of the set."""

    time: float
    name: str
    before: int
    after: int
    binds: bool = True  # false if the limit has no multiplier there, so that nothing bends


def runs_of(labels: Array) -> list[tuple[int, int, int]]:
    """Each run of equal labels: the label, its first position, and the one after its last."""
    ends = np.cumsum([0, *(len(list(run)) for _, run in groupby(labels.tolist()))])
    return [(int(labels[a]), int(a), int(b)) for a, b in zip(ends, ends[1:], strict=False)]


def _interior_arcs(pinned: Array, edges: Array) -> list[tuple[int, float]]:
    """Off its bounds, a linear control is singular unless another limit decides it."""
    runs = [(flag, a) for flag, a, b in runs_of(pinned) if b - a > _BRIEF]
    runs = runs or [(2 * pinned.sum() >= len(pinned), 0)]
    return [(FREE if flag else SINGULAR, edges[a if k else 0]) for k, (flag, a) in enumerate(runs)]


def bang_arcs(
    sides: Array, shares: Array, edges: Array, pinned: Array, ripple: float = 0.0
) -> list[tuple[int, float]]:
    """Each arc of a linear control and when it starts, from its values on cells.

    `shares` run from 0 at the lower bound to 1 at the upper. A short run between bounds stands
    for a switch, at the time that gives the control the same integral. A longer one is singular,
    unless it is `pinned` by another limit. A departure from a bound within `ripple` is ignored.
    """
    sides = sides.copy()
    for side, a, b in runs_of(sides):
        beside = set(sides[max(a - 1, 0) : b + 1].tolist()) - {FREE}
        if (
            side == FREE
            and len(beside) == 1
            and (np.abs(shares[a:b] - (UPPER in beside)) < ripple).all()
        ):
            sides[a:b] = beside.pop()
    for k in range(2, len(sides) - 2):
        if not sides[[k - 2, k - 1, k + 1, k + 2]].any():
            sides[k] = FREE  # a singular control that grazes a bound
    runs, arcs = runs_of(sides), list[tuple[int, float]]()
    for k, (side, a, b) in enumerate(runs):
        if side != FREE or b - a > _BRIEF or len(runs) == 1 or not np.isfinite(shares[a:b]).all():
            arcs += [(side, edges[a])] if side else _interior_arcs(pinned[a:b], edges[a:b])
            continue
        before = runs[k - 1][0] if k else -runs[k + 1][0]
        after = runs[k + 1][0] if k + 1 < len(runs) else -before
        spent = float(np.diff(edges[a : b + 1]) @ (shares if before == UPPER else 1 - shares)[a:b])
        if before == after:  # a pulse
            arcs += [(-before, edges[a] + spent / 2), (after, edges[b] - spent / 2)]
        else:
            arcs += [(before, edges[a]), (after, edges[a] + spent)]
    return [next(run) for _, run in groupby(arcs, key=lambda arc: arc[0])]


def _pinned_cells(limits: list[Limit], count: int) -> Array:
    """Where any of these limits binds. A state must be on its limit at the node before, too."""
    pinned = np.zeros(count, dtype=bool)
    for limit in limits:
        on = limit.sides != FREE
        pinned |= on & np.append(True, on[:-1]) if limit.on_states else on
    return pinned


def root_near(times: Array, values: Array, near: float, slope: bool = False) -> float:
    """The root nearest `near` of the polynomial through the points, or of its slope."""
    curve = Polynomial.fit(times, values, len(times) - 1)
    roots = (curve.deriv() if slope else curve).trim(1e-13 * np.abs(values).max()).roots()
    roots = roots[np.abs(roots.imag) <= 1e-9 * np.ptp(times)].real
    return float(roots[np.abs(roots - near).argmin()]) if len(roots) else np.nan


def _point_mass(phase: SolvedPhase, masses: Array, arc: Array, beyond: Array) -> float:
    """The centre of the multiplier's point mass at one end of an arc; NaN if there is none.

    `arc` runs inwards from that end, and `beyond` outwards.
    """
    times, weights = phase.grid.times, phase.grid.weights
    half = arc[: max(len(arc) // 2, 1)]
    peak = int(masses[half].argmax())
    close = np.abs(times[half[peak:]] - times[half[peak]]) <= _NARROW * np.ptp(times[arc])
    ringing = max(_RINGING, int(close.sum()))
    near, far = (
        np.concatenate([beyond[:2], half[: peak + ringing]]),
        arc[peak + ringing :][:_DENSITY_NODES][: max(len(half) - peak - 3, 0)],
    )
    density = masses[far].sum() / weights[far].sum() if len(far) else 0.0
    excess = masses[near] - density * weights[near] * np.isin(near, half[peak + 1 :])
    if not len(far) or excess.sum() <= _DISTINCT * density * weights[near].sum():
        return np.nan
    return float(excess @ times[near] / excess.sum())


def _contact(phase: SolvedPhase, limit: Limit, slack: Array, free: Array, arc: Array) -> float:
    """When the slack reaches zero. `free` and `arc` are the nodes either side, nearest first."""
    times = phase.grid.times
    if limit.on_states and not np.isnan(
        centre := _point_mass(phase, np.abs(limit.pressure), arc, free)
    ):
        return centre
    # With no point mass, a state meets its limit at a tangent.
    clear, distance = (
        (free[slack[free] > ACTIVE], np.sqrt(slack.clip(0))) if limit.on_states else (free, slack)
    )
    middle = times[[free[0], arc[0]]].mean()
    apart = clear[:1].tolist()  # nodes that crowd together cannot say where a far root is
    for node in clear[1:]:
        if distance[node] >= _SPREAD * distance[apart[-1]]:
            apart.append(node)
    if len(apart) < 2:
        return middle
    elements = phase.grid.element_of(times[apart])
    own = np.array(apart)[elements == elements[0]]
    chosen = own[:_MOST_FITTED] if len(own) >= 3 else np.array(apart[:4])
    root = root_near(times[chosen], distance[chosen], middle)
    straight = root_near(times[chosen[:2]], distance[chosen[:2]], middle)
    last = times[arc[min(1 + 2 * limit.on_states, len(arc) - 1)]]
    reach = [times[clear[0]], last]
    if limit.on_states and np.isfinite(straight):  # it may look active well before it is
        reach.append(np.clip(2 * straight - times[clear[0]], *sorted(times[arc[[0, -1]]])))
    return root if min(reach) <= root <= max(reach) else middle


def _touch(phase: SolvedPhase, limit: Limit, slack: Array, around: Array) -> float:
    """When a state touches its limit. `around` are the nodes that do, and one either side."""
    times, masses = phase.grid.times[around], np.abs(limit.pressure)[around]
    centre = float(masses @ times / masses.sum()) if masses.sum() > 0 else float(times.mean())
    if len(around) > 3:
        return centre
    element = phase.grid.element_of(times[1:2])[0]
    nodes = np.arange(phase.grid.starts[element], phase.grid.starts[element + 1] + 1)
    nodes = nodes[np.isfinite(slack[nodes])]
    nodes = nodes[np.abs(nodes - around[1]).argsort()[:10]] if len(nodes) > 2 else around
    lowest = root_near(phase.grid.times[nodes], slack[nodes], centre, slope=True)
    return lowest if times[0] < lowest < times[-1] else centre


def _bearing(limit: Limit, first: int, last: int, nodes: Array) -> tuple[int, int]:
    """A run of `nodes` on a limit, less those at its ends that are only near it."""
    masses = np.abs(limit.pressure[nodes[first:last]])
    bearing = np.flatnonzero(masses >= _BEARING * masses.max())
    return first + bearing[0], first + bearing[-1] + 1


def limit_junctions(phase: SolvedPhase, limit: Limit) -> list[Junction]:
    """The ends of the arcs on which one limit binds. A touch is an arc of no length."""
    nodes = np.flatnonzero(phase.grid.collocated | limit.on_states)
    sides, times = limit.sides[nodes], phase.grid.times
    for side, slack in ((LOWER, limit.lower), (UPPER, limit.upper)) if limit.on_states else ():
        for k, (label, a, b) in enumerate(
            runs := runs_of(sides)
        ):  # ripples along an arc are not exits
            enclosed = 0 < k < len(runs) - 1 and runs[k - 1][0] == runs[k + 1][0] == side
            if label == FREE and enclosed and slack[nodes[a:b]].max() < _SLACK_RIPPLE:
                sides[a:b] = side
    runs, found = runs_of(sides), []
    for k, (side, a, b) in enumerate(runs):
        slack = limit.lower if side == LOWER else limit.upper
        if side == FREE or slack[nodes[a:b]].min() > _REACHED:  # near a limit is not on it
            continue
        first, last = _bearing(limit, a, b, nodes)
        is_inside = 0 < a and b < len(nodes)
        if limit.on_states and (last - first <= _BRIEF + 1 if is_inside else b - a <= _BRIEF):
            if is_inside:
                touch = _touch(phase, limit, slack, nodes[first - 1 : last + 1])
                found += [
                    Junction(touch, limit.name, FREE, side),
                    Junction(touch, limit.name, side, FREE),
                ]
            continue
        if k and runs[k - 1][0] == FREE:
            time = _contact(phase, limit, slack, nodes[runs[k - 1][1] : a][::-1], nodes[a:b])
            found.append(Junction(time, limit.name, FREE, side))
        if k + 1 < len(runs):
            after, _, end = runs[k + 1]
            time = (
                _contact(phase, limit, slack, nodes[b:end], nodes[a:b][::-1])
                if after == FREE
                else float(times[nodes[b - 1 : b + 1]].mean())
            )
            found.append(Junction(time, limit.name, side, after))
    return [junction._replace(binds=binds(phase, limit)) for junction in found]


@kept_on_phase
def junctions(phase: SolvedPhase) -> tuple[list[Junction], list[Junction]]:
    """The switches of the linear controls, and the junctions of every other limit."""
    grid, linear = phase.grid, switching_controls(phase)
    limits, nodes = other_limits(phase, linear), grid.collocated
    edges = grid.times[0] + np.append(0.0, np.cumsum(np.abs(grid.weights[nodes])))
    nearest = (
        grid.breakpoints[np.abs(edges[:, None] - grid.breakpoints).argmin(axis=1)]
        if linear and len(edges) < 5000
        else edges
    )
    edges = np.where(np.abs(edges - nearest) <= 1e-12 * np.ptp(grid.times), nearest, edges)
    pinned = _pinned_cells([one for one in limits if binds(phase, one)], len(nodes))[nodes]
    switches = []
    for control in linear:
        arcs = bang_arcs(
            control.limit.sides[nodes], shares_of(control)[nodes], edges, pinned, _RIPPLE
        )
        switches += [
            Junction(float(time), control.limit.name, before, after)
            for (before, _), (after, time) in zip(arcs, arcs[1:], strict=False)
        ]
    others = [junction for limit in limits for junction in limit_junctions(phase, limit)]
    for k, junction in enumerate(others):  # a limit that a switch meets, or leaves, does so then
        reach = grid.lengths[grid.element_of(np.array([junction.time]))[0]] / 2
        close = [switch.time for switch in switches if abs(switch.time - junction.time) <= reach]
        others[k] = junction._replace(
            time=min(close, key=lambda t: abs(t - junction.time), default=junction.time)
        )
    return switches, others


def switch_table(phase: SolvedPhase) -> pd.DataFrame:
    """Every junction, in order of physical time."""
    switches, others = junctions(phase)
    found = sorted([*switches, *others], key=lambda junction: junction.time)
    return pd.DataFrame(
        {
            "time": phase.physical(np.array([junction.time for junction in found], dtype=float)),
            "name": pd.Series([junction.name for junction in found], dtype=str),
            "before": pd.Series([_WORDS[junction.before] for junction in found], dtype=str),
            "after": pd.Series([_WORDS[junction.after] for junction in found], dtype=str),
        }
    )
