"""Find the arcs of controls that enter linearly, by holding each constant on short elements.

On these cells a control cannot chatter. Agamawi, Hager and Rao (arXiv:1905.11895) and Pager and Rao
(arXiv:2104.12247) read the arcs from the switching function of a plain solution instead, which
says little once the optimizer has exploited a singular arc.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....discretizations.arrays import Array
from ...optimality.limits import FREE, LinearControl, switching_controls
from ...optimality.solved import Solved
from ...problem.amending import amended
from ...problem.trajectory import SolvedPhase
from ..goal import Goal
from ..history import Pass, assessed
from ..mesh import Mesh, Meshes
from ..passes import CAUTIOUS_BARRIER, Passes, Start
from .arc_constraints import restrain
from .detection import Arcs, cell_means, cell_sides, read_arcs

_CELL_POINTS = 3  # fifth order in the states, so that a cell's error is its control's
RESOLVED = 3e-4  # the error of a cell that will be small with the points of a whole element
_UNRESOLVED = 10 * RESOLVED  # with more, the cells may not even show the right arcs
_JUMP = 0.1  # of a control's size: more than a smooth one changes from cell to cell
_PARTS = 4  # of a cell at each closer look: enough to tell an arc from a switch
_MOST_LOOKS = 3


class Search(NamedTuple):
    """A solution with piecewise constant controls, and meshes with the arcs that it shows."""

    held: Pass
    meshes: Meshes

    @property
    def start(self) -> Start:
        """At the end of a singular arc, a switch that is off by d costs the objective d**3."""
        doubt = min(mesh.lengths.min() / mesh.horizon for mesh in self.held.meshes.values())
        return Start(self.held.solved, error=max(doubt**1.5, self.held.worst))


def _held_controls(phase: SolvedPhase, mesh: Mesh) -> list[LinearControl]:
    return [one for one in switching_controls(phase) if one.limit.name in mesh.arcs]


def _solve_held(
    passes: Passes, goal: Goal, cells: Meshes, solved: Solved, brief: bool
) -> Pass | None:
    start = Start(solved)
    nlp, _ = amended(passes.transcribe(cells, start), partial(restrain, cells, constant=True))
    found = passes.solve(cells, start, nlp, CAUTIOUS_BARRIER, brief=brief)
    return assessed(found, cells, goal, False) if found.outcome.solved else None


def _arcs_shown(held: Pass) -> dict[str, Arcs]:
    return {
        phase.layout.name: read_arcs(phase, controls)
        for phase in held.solved.phases
        if (controls := _held_controls(phase, held.meshes[phase.layout.name]))
    }


def _is_clear(held: Pass, arcs: dict[str, Arcs]) -> bool:
    """Whether the cells resolve the dynamics, and every arc is longer than a cell."""
    for name, found in arcs.items():
        edges = held.meshes[name].breakpoints
        for own in found.values():
            starts = np.interp([start for _, start in own], edges, np.arange(len(edges)))
            if (np.diff(starts, append=len(edges) - 1) < 1).any():
                return False
    return held.worst <= _UNRESOLVED


def _beside_jumps(phase: SolvedPhase, mesh: Mesh) -> Array:
    """Which cells are next to a jump in some control, or to a change of its limit."""
    jumps = np.zeros(len(mesh.counts) - 1, dtype=bool)
    for control in _held_controls(phase, mesh):
        jumps |= np.diff(cell_sides(phase, control)) != 0
        if control.column >= 0:
            means = cell_means(phase, phase.table[:, control.column])
            jumps |= np.abs(np.diff(means)) > _JUMP * phase.magnitudes[control.column]
    return np.append(jumps, False) | np.append(False, jumps)


def _closer(held: Pass) -> Meshes:
    cells = dict(held.meshes)
    for phase in held.solved.phases:
        if (mesh := cells[name := phase.layout.name]).arcs:
            parts = np.where(_beside_jumps(phase, mesh), _PARTS, 1)
            cells[name] = mesh.divided(np.maximum(parts, 1 + (held.local[name].errors > RESOLVED)))
    return cells


def _resolving(mesh: Mesh, held: Pass, name: str) -> Mesh:
    """With the cells of `held` wherever even they do not resolve the dynamics well.

    A singular control, which is free again on its arc, would exploit a coarser mesh there.
    """
    cells, errors = held.meshes[name], held.local[name].errors
    poor = errors > RESOLVED
    cuts = [cells.breakpoints[:-1][poor], cells.breakpoints[1:][poor]]
    cuts.append((cells.breakpoints[:-1] + cells.lengths / 2)[errors > _UNRESOLVED])
    return mesh.on(np.unique(np.concatenate([mesh.breakpoints, *cuts])))


def search(
    passes: Passes, goal: Goal, before: Pass, meshes: Meshes, count: int, closer: int
) -> Search | None:
    """Solve with each linear control constant on cells. None if that fails.

    Args:
        before: The start, whose elements are divided into the cells.
        meshes: Those to put the arcs on.
        count: The least number of cells.
        closer: How often at least to divide those beside a jump, and solve again.
    """
    cells = dict(before.meshes)
    for phase in before.solved.phases:
        mesh = cells[name := phase.layout.name]
        if mesh.allows_jumps and (controls := switching_controls(phase)):
            mesh = mesh.divided(np.ceil(mesh.lengths * count / mesh.horizon - 1e-9).astype(int))
            labels = {control.limit.name: np.full(len(mesh.counts), FREE) for control in controls}
            cells[name] = replace(mesh, counts=np.full(len(mesh.counts), _CELL_POINTS), arcs=labels)
    held, meshes, arcs = before, dict(meshes), {}
    for looks in range(_MOST_LOOKS + 1):
        if not (found := _solve_held(passes, goal, cells, held.solved, looks > 0)):
            break
        held, arcs = found, _arcs_shown(found)
        meshes |= {name: _resolving(meshes[name], held, name) for name in arcs}
        if looks >= closer and _is_clear(held, arcs):
            break
        cells = _closer(held)
    meshes |= {name: meshes[name].with_arcs(own) for name, own in arcs.items()}
    return None if held is before else Search(held, meshes)
