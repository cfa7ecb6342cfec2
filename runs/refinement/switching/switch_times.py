"""Solve for the switch times, and move the meshes' breakpoints to them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....discretizations.arrays import Array
from ...optimality.solved import Solved
from ...problem.amending import Amendment, amended
from ...problem.sampling import depends_on_time
from ..mesh import Mesh, Meshes, has_singular_arc
from ..passes import CAUTIOUS_BARRIER, Passes, Start
from .arc_constraints import impose, released
from .stretching import POINTS_AT_SWITCH, FreeSwitches, free_switches

_MOST_ROUNDS = 20  # each may move a switch by only a part of an element
_MOST_ITERATIONS = 400  # over all rounds; the right arcs take about 15 a round
# From an accurate start. A larger one outweighs the objective on a singular arc, and
# drags its control and its ends far away.
_FAINT_BARRIER = 1e-11
_SETTLED = 1e-3  # steps this short that no longer shrink are noise


class _Located(NamedTuple):
    start: Start
    meshes: Meshes
    distance: float  # how far the switches may still move, as a share of their phase


def _rich_at_switches(mesh: Mesh) -> Mesh:
    at_switch = np.isin(mesh.breakpoints, mesh.switches)
    least = (at_switch[:-1] | at_switch[1:]) * (POINTS_AT_SWITCH - mesh.spare_points)
    return replace(mesh, counts=np.maximum(mesh.counts, least))


def _locate(passes: Passes, start: Start, meshes: Meshes, reference: Solved) -> _Located | None:
    phases = {phase.layout.name: phase for phase in reference.phases}
    timed = {name: depends_on_time(phase) for name, phase in phases.items()}
    meshes = meshes | {name: _rich_at_switches(meshes[name]) for name in timed if timed[name]}

    def amend(amendment: Amendment) -> dict[str, FreeSwitches]:
        impose(meshes, start, reference, amendment)
        return {
            name: free_switches(amendment, meshes[name], phase)
            for name, phase in phases.items()
            if len(meshes[name].switches)
        }

    nlp, freed = amended(passes.transcribe(meshes, start), amend)
    barrier = CAUTIOUS_BARRIER
    if has_singular_arc(meshes):
        barrier = float(np.clip(start.error**2, _FAINT_BARRIER, barrier))
    solved = passes.solve(meshes, start, nlp, barrier, brief=True)
    if not solved.outcome.solved:
        return None
    solved.stretching = {name: switches.stretching for name, switches in freed.items()}
    moved, targets, distance = dict(meshes), {}, 0.0
    for name, switches in freed.items():
        targets[name], shift = switches.result(solved.outcome.point.x)
        moved[name] = meshes[name].moved(switches.stretching.anchors, targets[name])
        distance = max(distance, shift if timed[name] or np.isinf(shift) else 0.0)

    def warp(name: str, times: Array) -> Array:
        old = meshes[name].grid().times
        if len(times) == len(old):  # node for node, so that each stays on its side of a switch
            return old
        return np.interp(times, targets[name], freed[name].stretching.anchors)

    return _Located(Start(solved, warp, start.error), moved, distance)


def solve_on_arcs(
    passes: Passes, meshes: Meshes, start: Start, reference: Solved, tol: float
) -> tuple[Solved, Meshes] | None:
    """Solve with the meshes' arcs imposed and their switches moved to where they belong.

    They move until their last step, as a share of the phase, is below `tol`. None if that
    fails, or takes too long. `reference` is a solution of the model as it was written.
    """
    last, spent = np.inf, 0
    for _ in range(_MOST_ROUNDS):
        if spent >= _MOST_ITERATIONS or passes.is_late:
            break
        located = _locate(passes, start, meshes, reference)
        if located is None:
            break
        start, meshes = located.start, located.meshes
        spent += start.solved.outcome.iterations or 0
        if located.distance <= max(tol, 1e-9) or last / 2 < located.distance < _SETTLED:
            if solved := released(passes, meshes, start):
                return solved, meshes
        last = located.distance
    return None
