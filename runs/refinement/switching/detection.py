"""Read the arcs of controls that enter linearly, and notice when imposed ones are wrong."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ....discretizations.arrays import Array
from ....discretizations.schemes.polynomials import legendre_matrix
from ...optimality.costates import costates_of
from ...optimality.junctions import bang_arcs, junctions, runs_of
from ...optimality.limits import (
    FREE,
    LOWER,
    NEARLY,
    SINGULAR,
    UPPER,
    Limit,
    LinearControl,
    binds,
    other_limits,
    shares_of,
    switching_controls,
)
from ...optimality.solved import Solved
from ...problem.trajectory import SolvedPhase
from ..mesh import Meshes

_SHORTEST_ARC = 3  # cells; a state that is on its limit for fewer only touches it
_TRUNCATION = 3  # times its last Legendre coefficient: the error of a multiplier on one element
_MULTIPLIER_ERROR, _NOISE = 100, 1e-7  # against the error of the states; and the least it is taken
_MOST_PART = 0.9  # of a cell, by which a switch is moved into it, so that no arc vanishes
_STRAY_NODES = 2  # a singular control may graze its bound at so many

Arcs = dict[str, list[tuple[int, float]]]


def _pulled_off(phase: SolvedPhase, limit: Limit, labels: Array, error: float) -> Array:
    """The nodes where a limit's multiplier has the wrong sign, by more than its likely error."""
    grid = phase.grid
    size = phase.hamiltonian_size(phase.jacobian, costates_of(phase).values)
    densities = limit.pressure / np.where(grid.collocated, grid.weights * size, np.inf)
    doubt = np.zeros(len(densities))
    for rule, _, nodes, _ in grid.batches:
        nodes = nodes[:, rule.collocated]
        doubt[nodes] = (
            _TRUNCATION * np.abs(densities[nodes] @ legendre_matrix(rule.nodes)[-1])[:, None]
        )
    # The multiplier passes through zero at a switch.
    beside = np.convolve(np.diff(labels) != 0, [1, 1]) > 0
    return (
        np.isin(labels, (LOWER, UPPER))
        & ~beside
        & (labels * densities > doubt + max(_MULTIPLIER_ERROR * error, _NOISE))
    )


def disagrees(solved: Solved, meshes: Meshes, error: float) -> bool:
    """Whether some linear control would rather not be on the arcs that its mesh says."""
    for phase in solved.phases:
        mesh, grid = meshes[phase.layout.name], phase.grid
        controls = switching_controls(phase) if mesh.allows_jumps else []
        for control in controls:
            sides = control.limit.sides[grid.collocated]
            if control.limit.name not in mesh.arcs and (np.ptp(sides) or sides[0] == FREE):
                return True
        for limit in (
            (*(c.limit for c in controls), *other_limits(phase, controls)) if mesh.arcs else ()
        ):
            if limit.name in mesh.arcs:
                labels = mesh.arcs[limit.name][grid.element_of(grid.times)]
                stuck = (labels == SINGULAR) & (limit.sides != FREE) & grid.collocated
                if stuck.sum() > _STRAY_NODES or _pulled_off(phase, limit, labels, error).any():
                    return True
    return False


def is_singular(phase: SolvedPhase) -> bool:
    """Whether some linear control seems to have a singular arc."""
    return any(SINGULAR in (switch.before, switch.after) for switch in junctions(phase)[0]) or any(
        not control.limit.sides.any() for control in switching_controls(phase)
    )


def cell_means(phase: SolvedPhase, values: Array) -> Array:
    """The mean on each element of values at the nodes."""
    grid = phase.grid
    weighted = np.where(grid.collocated, grid.weights * values, 0.0)[1:]
    return np.add.reduceat(weighted, grid.starts[:-1]) / grid.lengths


def cell_sides(phase: SolvedPhase, control: LinearControl) -> Array:
    """The limit that a control is on throughout each element, or FREE."""
    sides = cell_means(phase, control.limit.sides)
    return np.where(np.abs(sides) > 1 - 1e-9, np.sign(sides), FREE).astype(int)


def _without_ringing(sides: Array) -> Array:
    """Between a limit and a singular arc, constants overshoot to the other limit for one cell."""
    sides = sides.copy()
    for way in (sides, sides[::-1]):
        for k in 1 + np.flatnonzero(way[1:-_SHORTEST_ARC]):
            if -way[k] in way[max(k - 2, 0) : k] and not way[k + 1 :][:_SHORTEST_ARC].any():
                way[k] = FREE
    return sides


def _within_cell(edges: Array, shares: Array, time: float, before: int, after: int) -> float:
    """The time of a switch to or from a singular arc, from how far its last cell is to the limit.

    So two controls that switch within one cell keep their order.
    """
    edge = int(np.abs(edges - time).argmin())
    step, side = (-1, after) if before == SINGULAR else (1, before)
    last = edge - (step < 0)
    if SINGULAR not in (before, after) or not side or not 0 <= last + step < len(shares):
        return time
    with np.errstate(all="ignore"):
        part = (shares[last] - shares[last + step]) / ((side == UPPER) - shares[last + step])
    return time + step * float(np.nan_to_num(part).clip(0, _MOST_PART) * np.diff(edges)[last])


def _arcs_of_control(phase: SolvedPhase, control: LinearControl) -> list[tuple[int, float]]:
    """From its mean on each cell."""
    grid, shares = phase.grid, cell_means(phase, shares_of(control))
    sides = _without_ringing(cell_sides(phase, control))
    # No polynomial degree can be imposed on a magnitude, so off its limits it is left free.
    arcs = bang_arcs(sides, shares, grid.breakpoints, np.full(len(sides), control.column < 0))
    return arcs[:1] + [
        (after, _within_cell(grid.breakpoints, shares, time, before, after))
        for (before, _), (after, time) in pairwise(arcs)
    ]


def _sides_of_limit(phase: SolvedPhase, limit: Limit) -> Array:
    """The side that a limit reaches on each cell."""
    lower, upper = (
        np.minimum.reduceat(slack[1:], phase.grid.starts[:-1]) <= NEARLY
        for slack in (limit.lower, limit.upper)
    )
    sides = np.where(lower, LOWER, np.where(upper, UPPER, FREE))
    reached = np.maximum.reduceat(np.abs(limit.sides[1:]), phase.grid.starts[:-1])
    for _, first, last in runs_of(sides):  # a trace species is near its bound, but not held there
        sides[first:last] *= reached[first:last].any()
    return sides


def _with_changes(starts: list[float], edges: Array, sides: Array, on_states: bool) -> list[float]:
    """The starts of arcs, and the times at which a limit changes side away from all of them."""
    # Short cells show where the controls jump, but a state meets its limit no more sharply there.
    longest = np.diff(edges).max() * on_states

    def are_apart(one: int, other: int) -> bool:
        return abs(one - other) >= _SHORTEST_ARC and abs(edges[one] - edges[other]) > longest

    runs = [run for run in runs_of(sides) if not on_states or are_apart(*run[1:])]
    for first in (b[1] for a, b in pairwise(runs) if a[0] != b[0]):
        if all(are_apart(first, edge) for edge in np.searchsorted(edges, starts)):
            starts = sorted([*starts, edges[first]])
    return starts


def _usual_sides(starts: list[float], edges: Array, sides: Array) -> list[int]:
    """From each start to the next, the side that most cells have."""
    inside = (
        sides[(edges[1:] > start) & (edges[:-1] < end)].tolist()
        for start, end in pairwise([*starts, edges[-1]])
    )
    return [max((FREE, LOWER, UPPER), key=cells.count) for cells in inside]


def read_arcs(phase: SolvedPhase, controls: list[LinearControl]) -> Arcs:
    """From constant controls: their arcs, and those of the other limits that decide them."""
    edges = phase.grid.breakpoints
    arcs = {control.limit.name: _arcs_of_control(phase, control) for control in controls}
    starts = sorted({start for found in arcs.values() for _, start in found})
    limits = []
    for limit in other_limits(phase, switching_controls(phase)):
        steering = [c.limit.name for c in controls if limit.on_states or c.column in limit.columns]
        if steering and binds(phase, limit):
            limits.append((limit.name, sides := _sides_of_limit(phase, limit), steering))
            starts = _with_changes(starts, edges, sides, limit.on_states)

    labels = {
        name: [[side for side, start in found if start <= time][-1] for time in starts]
        for name, found in arcs.items()
    }
    for name, sides, steering in limits:
        labels[name] = [FREE] * len(starts)
        for k, side in enumerate(_usual_sides(starts, edges, sides)):
            # A limit that binds decides one control that would otherwise be singular.
            decided = next((one for one in steering if labels[one][k] == SINGULAR), None)
            if side != FREE and decided is not None:
                labels[name][k], labels[decided][k] = side, FREE
    return {
        name: list(zip(found, starts, strict=True))
        for name, found in labels.items()
        if name in arcs or any(found)
    }
