"""Find the arcs of controls that enter linearly, and notice when they are wrong.

A survey holds each such control constant on many short elements, which cannot chatter, and
reads the arcs from the result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...discretizations.polynomials import Array, legendre_matrix
from ..analysis.arcs import (
    FREE,
    LOWER,
    UPPER,
    LinearControl,
    bang_arcs,
    linear_controls,
    other_limits,
    pinned_nodes,
    shares_of,
)
from ..analysis.costates import costates_of
from ..analysis.results import Solved
from ..analysis.solved import SolvedPhase
from .imposing import restrain
from .passes import Meshes, Passes, Start

_SURVEY_POINTS = 3


def controls_of(phase: SolvedPhase) -> dict[str, LinearControl]:
    """The linear controls by name."""
    return {control.limit.name: control for control in linear_controls(phase)}


def _switching_function(phase: SolvedPhase, control: LinearControl) -> tuple[Array, Array]:
    """dH/du at the nodes, relative to H and positive for the lower bound; and its likely error."""
    grid, column = phase.grid, control.column
    rows = phase.layout.families.rows[:, control.families]
    masses = phase.reactions[:, column] - (
        phase.y[rows] * phase.jacobian[:, control.families, column]
    ).sum(axis=1)
    size = (
        phase.hamiltonian_size(phase.jacobian, costates_of(phase).values) / phase.magnitudes[column]
    )
    values = (
        phase.program.structure.sense
        * masses
        / np.where(grid.collocated, grid.weights * size, np.inf)
    )
    doubt = np.zeros(len(values))
    for rule, _, nodes, _ in grid.batches:
        nodes = nodes[:, rule.collocated]
        doubt[nodes] = 3 * np.abs(values[nodes] @ legendre_matrix(rule.nodes)[-1])[:, None]
    return values, doubt


def disagrees(solved: Solved, meshes: Meshes, error: float) -> bool:
    """Whether some linear control would rather not be on the arcs that its mesh says."""
    for phase in solved.phases:
        mesh, grid = meshes[phase.layout.time.name], phase.grid
        nodes = np.flatnonzero(grid.collocated)
        for name, control in controls_of(phase).items() if mesh.allows_jumps else ():
            sides = control.limit.sides[nodes]
            if name not in mesh.arcs:
                if len(set(sides)) > 1 or sides[0] == FREE:
                    return True
                continue
            labels = mesh.arcs[name][grid.element_of(grid.times[nodes])]
            switching, doubt = (part[nodes] for part in _switching_function(phase, control))
            pulled_off = labels * switching > doubt + max(100 * error, 1e-7)
            if np.where(np.isin(labels, (LOWER, UPPER)), pulled_off, sides != FREE).any():
                return True
    return False


def survey(
    passes: Passes, solved: Solved, meshes: Meshes, cells: int
) -> tuple[Solved, Meshes] | None:
    """A solution with piecewise constant controls, and the meshes with the arcs that it shows."""
    trial = {}
    for phase in solved.phases:
        mesh = meshes[name := phase.layout.time.name]
        if mesh.allows_jumps and (controls := controls_of(phase)):
            mesh = mesh.divided(np.ceil(mesh.lengths * cells / mesh.horizon - 1e-9).astype(int))
            labels = dict.fromkeys(controls, np.zeros(len(mesh.counts), dtype=int))
            mesh = replace(mesh, counts=np.full(len(mesh.counts), _SURVEY_POINTS), arcs=labels)
        trial[name] = mesh
    trial = meshes | trial
    copy = passes.discretized(trial)
    restrain(copy, trial, constant=True)
    found = passes.solve(copy, trial, Start(solved))
    if not found.outcome.solved:
        return None
    labelled = dict(meshes)
    for phase in found.phases:
        name, grid, controls = phase.layout.time.name, phase.grid, controls_of(phase)
        cells_at = grid.starts[:-1] + 1
        pinned = pinned_nodes(other_limits(phase, list(controls.values())), len(grid.times))
        pinned = np.logical_or.reduceat(pinned[1:], grid.starts[:-1])
        arcs = {
            key: bang_arcs(
                c.limit.sides[cells_at], shares_of(c)[cells_at], grid.breakpoints, pinned
            )
            for key, c in controls.items()
            if key in trial[name].arcs
        }
        labelled[name] = meshes[name].with_arcs(arcs)
    return found, labelled
