"""The limits that a trajectory reaches, in a form that can be drawn."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.interpolation import Places
from ..problem.trajectory import ACTIVE, SolvedPhase

_LINEAR = 1e-9  # the relative misfit of a straight line, which allows for rounding alone


class Reached(NamedTuple):
    """Only limits that are active at some node are here."""

    levels: dict[str, dict[str, Array]]  # by variable and limit: its value at the nodes, or NaN
    arcs: list[tuple[str, list[str], float, float]]  # of other limits: name, variables, start, end


def _as_bound(variable: Array, values: Array, limit: Array) -> Array | None:
    """The variable's value at which a constraint on it alone is met, if that is linear."""
    written = np.isfinite(limit) & np.isfinite(variable)
    x, y = variable[written], values[written]
    if np.ptp(x) <= ACTIVE * np.abs(x).max():  # it is on the limit throughout
        return np.where(written, variable, np.nan)
    low, high = x.argmin(), x.argmax()
    slope = (y[high] - y[low]) / (x[high] - x[low])
    if not np.abs(y - y[low] - slope * (x - x[low])).max() < _LINEAR * np.ptp(y):
        return None
    return np.where(written, x[low] + (limit - y[low]) / slope, np.nan)


def _intervals(phase: SolvedPhase, active: Array) -> list[tuple[float, float]]:
    """The physical times of each run of active nodes. Only collocated nodes can end a run."""
    nodes = np.flatnonzero(phase.grid.collocated)
    edges = np.flatnonzero(np.diff(active[nodes], prepend=False, append=False))
    times = phase.physical(phase.grid.times)
    ends = np.concatenate([times[:1], times[nodes[1:-1]], times[-1:]])
    return [(float(ends[first]), float(ends[last - 1])) for first, last in edges.reshape(-1, 2)]


def reached_limits(phase: SolvedPhase) -> Reached:
    """The active bounds and path inequalities of a phase."""
    layout, limits, slacks = phase.layout, phase.equations[1], phase.activity
    found = Reached({}, [])
    for side, bounds, room in (
        ("lb", limits.lower, slacks.lower),
        ("ub", limits.upper, slacks.upper),
    ):
        for k in np.flatnonzero((room <= ACTIVE).any(axis=0) & ~layout.is_rate):
            name, level = layout.names[k], np.where(np.isfinite(bounds[:, k]), bounds[:, k], np.nan)
            found.levels.setdefault(name, {})[f"{name}.{side}"] = level
    for side, bounds, room in (
        ("lb", limits.row_lower, slacks.row_lower),
        ("ub", limits.row_upper, slacks.row_upper),
    ):
        for k in np.flatnonzero((room <= ACTIVE).any(axis=0)):
            name, involved = layout.constraints.names[k], phase.involves[k].copy()
            if involved.sum() == 1 and not involved[layout.is_rate].any():
                column = int(involved.argmax())
                bound = _as_bound(phase.table[:, column], phase.values[:, k], bounds[:, k])
                if bound is not None:
                    found.levels.setdefault(layout.names[column], {})[f"{name}.{side}"] = bound
                    continue
            involved[layout.states] |= involved[
                layout.rates
            ]  # a limit on a rate shows on its state
            variables = layout.labels(np.flatnonzero(involved & ~layout.is_rate))
            found.arcs.extend(
                (name, variables, *ends) for ends in _intervals(phase, room[:, k] <= ACTIVE)
            )
    return found


def within_limits(places: Places, curve: Array, nodal: Array, levels: Iterable[Array]) -> Array:
    """A control's polynomial, cut off where it overshoots the `levels` of limits that it reaches.

    It does so beside every jump or corner inside an element, however short that is. A limit that
    varies over an element is known only at its nodes, so nothing is cut there.
    """
    firsts = places.grid.starts[:-1]
    for level in levels:
        if not (side := np.sign(np.nansum(level - nodal))):
            continue  # it never leaves this limit
        outer = np.fmax(side * level, side * nodal)
        most = np.maximum(np.maximum.reduceat(outer[1:], firsts), outer[firsts])
        is_steady = np.fmax.reduceat(level[1:], firsts) == np.fmin.reduceat(level[1:], firsts)
        most = np.where(is_steady, most, np.inf)[places.elements]
        curve = np.where(side * curve > most, side * most, curve)
    return curve
