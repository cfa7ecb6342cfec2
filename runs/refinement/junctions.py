"""Put a breakpoint wherever the solution has a kink, so that each element is smooth.

That is where a limit starts or stops binding, and where the states take an expression from one
of its pieces to the next.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.pieces import guard_values, guards_of
from ..optimality.junctions import junctions, root_near
from ..problem.trajectory import SolvedPhase
from .history import Pass
from .mesh import Mesh, Meshes
from .touches import closing_in

_APART = 1e-7  # of the phase: a kink nearer than this to another is the same one
_LEAST_SHARE = 0.02  # of the step to where a touch seems to be; a secant that gives less is noise
_FITTED_NODES = 7  # through which a guard is interpolated to find its zero


def _guards(phase: SolvedPhase) -> Iterator[Array]:
    """The values at the nodes of each guard of the phase's expressions; NaN where it is absent."""
    functions, expressions = phase.program.expressions, phase.layout.expressions
    for start, group in zip(functions.terms.starts, functions.terms.groups, strict=False):
        if not guards_of(group.kernel.shape):
            continue
        values = guard_values(group, phase.point.x[group.variables], phase.point.p)
        for own in expressions.T:
            nodes = np.flatnonzero(own >= 0)
            terms = functions.mixing[own[nodes]][:, start : start + len(values)].tocoo()
            table = np.full((len(own), values.shape[1]), np.nan)
            table[nodes[terms.row]] = values[terms.col]
            yield from table.T if terms.nnz else ()


def crossings(phase: SolvedPhase) -> Array:
    """The times at which some expression passes from one piece to the next."""
    grid, found = phase.grid, {}
    for guard in _guards(phase):
        for node in np.flatnonzero((guard[:-1] * guard[1:] <= 0) & (guard[:-1] != 0)):
            if (key := (node, guard[node], guard[node + 1])) in found:  # in another expression too
                continue
            element = np.searchsorted(grid.starts, node, side="right") - 1
            own = np.arange(grid.starts[element], grid.starts[element + 1] + 1)
            own = own[np.isfinite(guard[own])]
            own = own[np.abs(own - node - 0.5).argsort()[:_FITTED_NODES]]
            (early, late), (before, after) = grid.times[node : node + 2], guard[node : node + 2]
            straight = early + (late - early) * before / (before - after)
            root = root_near(grid.times[own], guard[own], straight)
            found[key] = root if early <= root <= late else straight
    return np.array(list(found.values()))


def _by_secant(mesh: Mesh, seeming: float) -> tuple[float, float, float]:
    """The next time to try for a touch, the last one, and where the touch seems to be from there.

    A state that is held beside its touch is lowest on the other side, perhaps further off. So the
    time at which it is lowest where it is held is found by the secant method.
    """
    held = float(mesh.breakpoints[np.abs(mesh.breakpoints - seeming).argmin()])
    step, share = seeming - held, 1.0
    for time, before, seemed in mesh.trials:
        if time == held and (fall := seemed - before - step):
            share = (held - before) / fall
    return held + step * (share if _LEAST_SHARE < share < 1 else 1.0), held, seeming


def _at_limits(phase: SolvedPhase, mesh: Mesh, left_out: Collection[str]) -> tuple[Array, Mesh]:
    """The times of the switches, ends of arcs and touches; and the mesh with its new `trials`."""
    if not (phase.activity.rows.any() or phase.activity.columns.any()):
        return np.empty(0), mesh
    switches, others = junctions(phase)
    # Imposed arcs have their ends solved for.
    loose = [one for one in others if one.name not in (*mesh.arcs, *left_out) and one.binds]
    counts = Counter((one.name, one.time) for one in loose + ([] if mesh.arcs else switches))
    trials = tuple(_by_secant(mesh, time) for (_, time), count in counts.items() if count > 1)
    times = [time for (_, time), count in counts.items() if count == 1]
    times = np.unique(times + [time for time, _, _ in trials]).tolist()
    if len(times) > len(mesh.counts):  # that is chatter, not structure
        return np.empty(0), mesh
    return np.array(times), replace(mesh, trials=trials)


def with_kinks(current: Pass, target: float) -> tuple[Meshes, float]:
    """The meshes with a breakpoint at each kink, and the furthest move, as a share of its phase.

    A change of piece counts only in an element whose error is above `target`, since a table may
    have thousands that do no harm.
    """
    solved, meshes, local, dips = current
    updated, furthest = dict(meshes), 0.0
    for phase in (phase for phase in solved.phases if phase.layout.name in local):
        mesh = meshes[name := phase.layout.name]
        times = crossings(phase)
        times = times[local[name].errors[mesh.element_of(times)] > target]
        high, touches = dips[name][:2] if name in dips else ([], [])
        # With no objective a limit has no multiplier, so touching it bends nothing.
        if not solved.is_feasibility_problem:
            at_limits, mesh = _at_limits(phase, mesh, high)
            times = np.append(times, at_limits)
        times, least = np.unique(times), _APART * mesh.horizon
        times = times[(mesh.pinned[0] < times) & (times < mesh.pinned[-1])]
        times = times[np.abs(times[:, None] - mesh.anchors).min(axis=1) > least]
        times = times[np.diff(times, prepend=-np.inf) > least]
        mesh = closing_in(mesh, [touch for touch in touches if touch.name in high], target)
        if len(times):
            moves = np.abs(times[:, None] - mesh.breakpoints).min(axis=1)
            furthest = max(furthest, moves.max() / mesh.horizon)
            mesh = mesh.through(times.tolist(), np.union1d(mesh.anchors, mesh.at_touches))
            mesh = replace(mesh, kinks=np.intersect1d(times, mesh.breakpoints))
        updated[name] = mesh
    return updated, furthest
