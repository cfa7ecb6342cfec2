"""Controls that enter linearly: find their arcs, and put a breakpoint exactly at each switch.

A survey holds each such control constant on many short elements, which cannot chatter, and
reads the arcs from it. Then the control is fixed on its bang arcs and the switch times become
variables. On a singular arc the control has a lower degree than the element, because the
optimizer would otherwise use its top modes to exploit the quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, Var
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.dae import DerivativeVar

from ...discretizations.grid import Grid, own_grid
from ...discretizations.polynomials import Array, legendre_matrix
from ...discretizations.series import find_series
from ..analysis.arcs import (
    FREE,
    LOWER,
    SINGULAR,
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
from .mesh import Mesh
from .passes import Meshes, Passes, Start

_MODES_REMOVED = 2
_SURVEY_POINTS = 3


def controls_of(phase: SolvedPhase) -> dict[str, LinearControl]:
    """The linear controls by name."""
    with np.errstate(all="ignore"):
        return {c.limit.name: c for c in linear_controls(phase, costates_of(phase).values)}


def labelled_controls(copy: Any, meshes: Meshes) -> Iterator[tuple[str, Grid, list[Any], Array, str]]:
    """Each control with arcs: its set's name, the grid, its members, its labels and its name."""
    for set_name, mesh in meshes.items():
        time = copy.find_component(set_name)
        grid = own_grid(time)
        assert grid is not None
        for series in find_series(copy, time, (Var, DerivativeVar), grid.times.tolist()) if mesh.arcs else ():
            if series.name in mesh.arcs:
                yield set_name, grid, series.members, mesh.arcs[series.name], series.name


def restrain(copy: Any, meshes: Meshes, constant: bool = False) -> None:
    """Lower the degree of controls on singular arcs; or, if `constant`, to zero everywhere."""
    rows = []
    for _, grid, members, labels, _ in labelled_controls(copy, meshes):
        for element in np.flatnonzero((labels == SINGULAR) | constant):
            rule = grid.rules[element]
            values = [members[k] for k in grid.starts[element] + np.flatnonzero(rule.collocated)]
            kept = 1 if constant else max(len(values) - _MODES_REMOVED + 1, 1)
            for mode in legendre_matrix(rule.nodes)[kept:].tolist():
                rows.append(LinearExpression(list(map(MonomialTermExpression, zip(mode, values, strict=True)))) == 0)
    if rows:
        copy.add_component("singular_arc_degree", constraints := ConstraintList())
        for row in rows:
            constraints.add(row)


def fix_bangs(copy: Any, meshes: Meshes, reference: Solved) -> list[Any]:
    """Fix each control on its bang arcs, at the bounds that `reference` shows. Returns them."""
    phases, fixed = {phase.layout.time.name: phase for phase in reference.phases}, []
    for set_name, grid, members, labels, name in labelled_controls(copy, meshes):
        earlier = phases[set_name]
        if (control := controls_of(earlier).get(name)) is None:
            continue
        nodes, sides = earlier.grid.collocated, labels[grid.element_of(grid.times)]
        for side, bounds in ((LOWER, control.lower), (UPPER, control.upper)):
            values = np.interp(grid.times, earlier.grid.times[nodes], bounds[nodes])
            for node in np.flatnonzero((sides == side) & grid.collocated):
                if not members[node].fixed:
                    own = members[node].lb if side == LOWER else members[node].ub
                    members[node].fix(float(values[node]) if own is None or control.families else own, skip_validation=True)
                    fixed.append(members[node])
    return fixed


def solve_on_arcs(passes: Passes, meshes: Meshes, start: Start, reference: Solved) -> Solved:
    """Solve with the arcs imposed, and return the result as one of the model without them.

    Left free, a control would chatter wherever its switching function is as small as the error.
    """
    copy = passes.discretized(meshes)
    fixed = fix_bangs(copy, meshes, reference)
    restrain(copy, meshes)
    solved = passes.solve(copy, meshes, start)
    if not fixed:
        return solved
    for member in fixed:
        member.unfix()
    program, outcome = solved.program, solved.outcome
    point = outcome.point._replace(fixed=program.read().fixed)
    layouts = [phase.layout for phase in solved.phases]
    return Solved(copy, program, layouts, replace(outcome, point=point), solved.sizes)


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
            size = phase.hamiltonian_size(phase.jacobian, costates_of(phase).values) / phase.magnitudes[control.column]
            switching = phase.reactions[:, control.column] / (grid.weights.clip(1e-300) * size)
            doubt = np.zeros(len(grid.times))  # its error is about its last Legendre coefficient
            for rule, _, members, _ in grid.batches:
                members = members[:, rule.collocated]
                doubt[members] = 3 * np.abs(switching[members] @ legendre_matrix(rule.nodes)[-1])[:, None]
            pulled_off = labels * switching[nodes] * phase.program.structure.sense > doubt[nodes] + max(100 * error, 1e-7)
            if np.where(np.isin(labels, (LOWER, UPPER)), pulled_off, sides != FREE).any():
                return True
    return False


def survey(passes: Passes, solved: Solved, meshes: Meshes, cells: int) -> tuple[Solved, Meshes] | None:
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
            key: bang_arcs(c.limit.sides[cells_at], shares_of(c)[cells_at], grid.breakpoints, pinned)
            for key, c in controls.items()
            if key in trial[name].arcs
        }
        labelled[name] = meshes[name].with_arcs(arcs)
    return found, labelled
