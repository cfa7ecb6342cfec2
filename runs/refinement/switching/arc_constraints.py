"""Impose the arcs of linear controls on a transcription, and carry the result back.

A limit is an equation on its arc, since the control would chatter wherever its switching function
is as small as the error. On a singular arc the control has a lower degree than the element, since
the optimizer would use its top modes to exploit the quadrature.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....discretizations.arrays import Array
from ....discretizations.schemes.interpolation import Places
from ....discretizations.schemes.polynomials import legendre_matrix
from ...nlp.duals import with_total_multipliers
from ...nlp.program import starting_point
from ...optimality.junctions import runs_of
from ...optimality.limits import (
    FREE,
    LOWER,
    SINGULAR,
    UPPER,
    linear_controls,
    orders_of,
    switching_controls,
)
from ...optimality.solved import Solved
from ...problem.amending import Amendment, amended
from ...problem.layout import Layout
from ...problem.trajectory import ACTIVE, SolvedPhase
from ..mesh import SPARE_POINTS, Mesh, Meshes
from ..passes import Passes, Start


class _Arcs(NamedTuple):
    """A control or a limit, with its label on each element."""

    layout: Layout
    name: str
    labels: Array

    def bound_runs(self) -> list[tuple[int, int, int]]:
        """The side, the first element and the one after the last, of each arc on a limit."""
        return [run for run in runs_of(self.labels) if run[0] in (LOWER, UPPER)]


def _arcs_of(amendment: Amendment, meshes: Meshes) -> list[_Arcs]:
    return [
        _Arcs(amendment.layouts[phase], name, labels)
        for phase, mesh in meshes.items()
        for name, labels in mesh.arcs.items()
    ]


def _remove_modes(
    amendment: Amendment, name: str, layout: Layout, control: str, chosen: Array, modes: slice
) -> None:
    """Add equations that take some Legendre modes out of a control, on the chosen elements."""
    variables = layout.index[:, layout.names.index(control)]
    for rule, elements, nodes, _ in layout.grid.batches:
        if chosen[elements].any():
            values = variables[nodes[chosen[elements]][:, None, rule.collocated]]
            matrix = legendre_matrix(rule.nodes)[modes]
            rows = amendment.constraints(name, len(values) * len(matrix))
            amendment.add_linear(rows.reshape(len(values), -1, 1), values, matrix)


def restrain(meshes: Meshes, amendment: Amendment, constant: bool = False) -> None:
    """Lower the degree of controls on singular arcs; or, if `constant`, to zero everywhere."""
    modes = slice(1 if constant else -SPARE_POINTS, None)
    for layout, name, labels in _arcs_of(amendment, meshes):
        # A constraint on a magnitude has no modes.
        if (chosen := (labels == SINGULAR) | constant).any() and name in layout.names:
            _remove_modes(amendment, "singular_arc_degree", layout, name, chosen, modes)


def _add_tangencies(amendment: Amendment, arcs: _Arcs, mesh: Mesh, reference: SolvedPhase) -> None:
    """A state's limit of order q is entered with q - 1 derivatives at zero.

    The entry is not a collocation point, so otherwise the optimizer enters early and lets the
    control's top modes make up the difference.
    """
    orders, rules = orders_of(reference, arcs.name), arcs.layout.grid.rules
    controls = [c.limit.name for c in linear_controls(reference) if c.limit.name in orders]
    for _, first, _ in arcs.bound_runs():
        decided = [c for c in controls if c in mesh.arcs and mesh.arcs[c][first] == FREE]
        if first and decided:
            control = min(decided, key=orders.__getitem__)
            modes = slice(max(len(rules[first].nodes) + 1 - orders[control], 1), None)
            entry = np.arange(len(rules)) == first
            _remove_modes(amendment, "arc_tangency", arcs.layout, control, entry, modes)


def _hold_at(amendment: Amendment, layout: Layout, name: str, nodes: Array, side: int) -> None:
    """Keep a variable or a path constraint on one of its limits, wherever it has that limit."""
    point, paths = amendment.point, layout.constraints
    if name in paths.names:
        rows = paths.rows[nodes, paths.names.index(name)]
        limits = point.row_lower if side == LOWER else point.row_upper
        rows = rows[np.isfinite(limits[rows])]
        point.row_lower[rows] = point.row_upper[rows] = limits[rows]
    else:
        own = layout.index[nodes, layout.names.index(name)]
        limits = point.lower if side == LOWER else point.upper
        own = own[(own >= 0) & np.isfinite(limits[own]) & ~point.fixed[own]]
        point.x[own], point.fixed[own] = limits[own], True


def _impose_limit(amendment: Amendment, arcs: _Arcs, reference: SolvedPhase) -> None:
    grid, layout = arcs.layout.grid, reference.layout
    on_states = (
        arcs.name in layout.labels(layout.states)
        or arcs.name in np.array(layout.constraints.names)[reference.state_only]
    )
    control = next((c for c in switching_controls(reference) if c.limit.name == arcs.name), None)
    for side, first, last in arcs.bound_runs():
        nodes = np.arange(grid.starts[first], grid.starts[last] + 1)
        name, held = (arcs.name, side) if control is None else control.sources[side]
        ends = np.isin(nodes, nodes[[0, -1]])
        # A state is on its limit from the instant of entry; a control jumps there.
        nodes = nodes[(grid.collocated[nodes] & (nodes > nodes[0])) | (ends & on_states)]
        _hold_at(amendment, arcs.layout, name, nodes, held)


def _free_resting_states(amendment: Amendment, arcs: _Arcs, start: Start) -> None:
    """Drop all but the last of a state's bounds where it is at rest along a bang arc.

    They repeat each other, and the solver's choice among their multipliers would spoil the
    switching function.
    """
    layout, grid, earlier = arcs.layout, arcs.layout.grid, start.phases[arcs.layout.name]
    values = earlier.interpolate(
        Places.at(earlier.grid, start.earlier_times(layout.name, grid.times))
    )
    for _, first, last in arcs.bound_runs():
        nodes = np.arange(grid.starts[first], grid.starts[last])
        resting = np.ptp(values[nodes[len(nodes) // 3 :]], axis=0) <= ACTIVE * earlier.magnitudes
        for name in earlier.layout.labels(np.flatnonzero(resting & earlier.layout.is_state)):
            own = layout.index[nodes, layout.names.index(name)]
            amendment.point.lower[own], amendment.point.upper[own] = -np.inf, np.inf


def impose(meshes: Meshes, start: Start, reference: Solved, amendment: Amendment) -> None:
    """Impose the meshes' arcs. `reference` solves the model as written."""
    restrain(meshes, amendment)  # first, so that its rows are numbered as in `released`
    every = _arcs_of(amendment, meshes)
    phases = {phase.layout.name: phase for phase in reference.phases}
    for arcs in every:
        _add_tangencies(amendment, arcs, meshes[arcs.layout.name], phases[arcs.layout.name])
        _impose_limit(amendment, arcs, phases[arcs.layout.name])
    for arcs in every:
        _free_resting_states(amendment, arcs, start)


def released(passes: Passes, meshes: Meshes, start: Start) -> Solved | None:
    """A solution with imposed arcs, on a transcription that has the model's own limits again.

    Solving there would not do: with the switches fixed, the multipliers are not determined.
    None if moving the switches took a node across the edge of a constraint's window.
    """
    found = start.solved
    (program, layouts, point), _ = amended(
        passes.transcribe(meshes, start), partial(restrain, meshes)
    )
    pairs = zip(layouts, found.phases, strict=True)
    if not all(np.array_equal(a.constraints.rows, b.layout.constraints.rows) for a, b in pairs):
        return None
    point, y = starting_point(program, point), np.zeros(len(program.rows))
    y[: program.constraint_count] = found.outcome.y[: program.constraint_count]
    y = with_total_multipliers(program, point.x, point.p, y)
    objective = float(program.rows.values(point.x, point.p)[-1])
    outcome = replace(found.outcome, point=point, y=y, objective=objective, on_bounds=None)
    solved = Solved(program, layouts, outcome, start.sizes(program, layouts))
    solved.located = found
    return solved
