"""Impose the arcs of linear controls on a copy of the model.

On a bang arc the control is fixed, since it would chatter wherever its switching function is as
small as the error. On a singular arc it has a lower degree than the element, since the optimizer
would use its top mode to exploit the quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConstraintList, Var
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.dae import DerivativeVar

from ...discretizations.grid import Grid, own_grid
from ...discretizations.interpolation import Places
from ...discretizations.polynomials import Array, legendre_matrix
from ...discretizations.series import find_series
from ..analysis.arcs import LOWER, SINGULAR, UPPER, LinearControl, linear_controls, runs_of
from ..analysis.results import Solved
from ..analysis.solved import ACTIVE
from .passes import Meshes, Passes, Start


class _Labelled(NamedTuple):
    """A control with arcs, on a copy."""

    phase: str
    name: str
    grid: Grid
    labels: Array
    members: dict[str, list[Any]]  # of every column of the phase


def _labelled(copy: Any, meshes: Meshes) -> Iterator[_Labelled]:
    for phase, mesh in meshes.items():
        time = copy.find_component(phase)
        if mesh.arcs and (grid := own_grid(time)) is not None:
            found = find_series(copy, time, (Var, DerivativeVar), grid.times.tolist())
            members = {series.name: series.members for series in found}
            yield from (
                _Labelled(phase, name, grid, labels, members) for name, labels in mesh.arcs.items()
            )


def restrain(copy: Any, meshes: Meshes, constant: bool = False) -> None:
    """Lower the degree of controls on singular arcs; or, if `constant`, to zero everywhere."""
    rows = []
    for _, name, grid, labels, members in _labelled(copy, meshes):
        for element in np.flatnonzero((labels == SINGULAR) | constant):
            rule = grid.rules[element]
            values = [
                members[name][k] for k in grid.starts[element] + np.flatnonzero(rule.collocated)
            ]
            for mode in legendre_matrix(rule.nodes)[
                1 if constant else max(len(values) - 1, 1) :
            ].tolist():
                rows.append(
                    LinearExpression(
                        list(map(MonomialTermExpression, zip(mode, values, strict=True)))
                    )
                    == 0
                )
    if rows:
        copy.add_component("singular_arc_degree", constraints := ConstraintList())
        for row in rows:
            constraints.add(row)


class Imposed:
    """A new copy on the meshes, with their arcs."""

    def __init__(self, passes: Passes, meshes: Meshes, start: Start, reference: Solved) -> None:
        self.copy = passes.discretized(meshes)
        self.fixed: list[Any] = []
        self.unbounded: list[tuple[Any, Any, Any]] = []
        for control in _labelled(self.copy, meshes):
            earlier = next(p for p in reference.phases if p.layout.time.name == control.phase)
            for limits in (c for c in linear_controls(earlier) if c.limit.name == control.name):
                self._fix_bangs(control, limits, earlier.grid)
            self._free_resting_states(control, start)
        restrain(self.copy, meshes)

    def _fix_bangs(self, control: _Labelled, limits: LinearControl, earlier: Grid) -> None:
        grid, known = control.grid, earlier.collocated
        sides = control.labels[grid.element_of(grid.times)]
        for side, bounds in ((LOWER, limits.lower), (UPPER, limits.upper)):
            values = np.interp(grid.times, earlier.times[known], bounds[known]).tolist()
            for node in np.flatnonzero((sides == side) & grid.collocated):
                member = control.members[control.name][node]
                own = member.lb if side == LOWER else member.ub
                if not member.fixed:
                    member.fix(
                        values[node] if own is None or limits.families else own,
                        skip_validation=True,
                    )
                    self.fixed.append(member)

    def _free_resting_states(self, control: _Labelled, start: Start) -> None:
        """Drop all but the last of a state's bounds where it is at rest along a bang arc.

        They repeat each other, and the solver's choice among their multipliers would spoil the
        switching function.
        """
        earlier, grid = start.phases[control.phase], control.grid
        values = earlier.interpolate(
            Places.at(earlier.grid, start.earlier_times(control.phase, grid.times))
        )
        for label, first, last in runs_of(control.labels):
            nodes = np.arange(grid.starts[first], grid.starts[last])
            resting = (
                np.ptp(values[nodes[len(nodes) // 3 :]], axis=0) <= ACTIVE * earlier.magnitudes
            )
            for name in (
                earlier.layout.labels(np.flatnonzero(resting & earlier.layout.is_state))
                if label in (LOWER, UPPER)
                else ()
            ):
                for member in (control.members[name][node] for node in nodes):
                    self.unbounded.append((member, member.lower, member.upper))
                    member.bounds = None, None

    def released(self, solved: Solved) -> Solved:
        """The same solution, of the copy with its controls free and its bounds back."""
        if not self.fixed:
            return solved
        for member in self.fixed:
            member.unfix()
        for member, lower, upper in reversed(self.unbounded):
            member.bounds = lower, upper
        program, layouts = solved.program, [phase.layout for phase in solved.phases]
        outcome = replace(
            solved.outcome,
            point=program.read()._replace(x=solved.outcome.point.x),
            y=solved.outcome.y.copy(),
        )
        solved = Solved(self.copy, program, layouts, outcome, solved.sizes)
        for phase in solved.phases:  # a limit written as a constraint takes over its multiplier
            for control in linear_controls(phase):
                pressure = phase.reactions[:, control.column].copy()
                for k in control.families:
                    nodes = np.flatnonzero(phase.activity.rows[:, k] & phase.grid.collocated)
                    outcome.y[phase.layout.families.rows[nodes, k]] -= (
                        pressure[nodes] / phase.jacobian[nodes, k, control.column]
                    )
                    pressure[nodes] = 0.0
        return Solved(self.copy, program, layouts, outcome, solved.sizes)
