"""Solve for the switch times, by letting the stretches between them change length.

The copy keeps its points, and a stretch multiplies the lengths of its elements by a variable
factor. Where the model depends on time, only the two elements at a switch stretch, and their
rows follow each node's shift to second order. That is exact once the shifts vanish.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Block, ConstraintList, Var
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import replace_expressions

from ...discretizations import pyomo_internals as internals
from ...discretizations.equations import CollocationRows
from ...discretizations.integrals import terms_of
from ...discretizations.polynomials import Array, differentiation_matrix
from ...discretizations.series import members_along, other_indices
from ..analysis.between import depends_on_time
from ..analysis.layout import Layout
from ..analysis.results import Solved
from .imposing import imposed_copy, released
from .mesh import Mesh, Meshes
from .passes import Passes, Start

_LEAST_FACTOR = 1e-3
_MOST_ROUNDS = 20
_TRUST = 0.15  # how far the expansion in time holds, as a share of the longer element at a switch


class _Stretcher:
    """Rewrites one phase of a copy with its switches as variables."""

    def __init__(self, layout: Layout, mesh: Mesh, block: Any, timed: bool) -> None:
        self.layout, self.grid, self.horizon = layout, layout.grid, mesh.horizon
        at = np.searchsorted(mesh.breakpoints, mesh.switches)
        self.anchors = np.union1d(mesh.anchors, mesh.breakpoints[[at - 1, at + 1]] if timed else [])
        self.held = ~np.isin(self.anchors, mesh.switches) | np.isin(self.anchors, mesh.pinned)
        block.shift = self.shift = Var(range(len(self.anchors)), initialize=0.0, bounds=(-1, 1))
        block.order = ConstraintList()
        for k, held in enumerate(self.held.tolist()):
            if held:
                self.shift[k].fix(0.0)
            elif timed:
                reach = _TRUST * float(np.diff(self.anchors[k - 1 : k + 2]).max()) / mesh.horizon
                self.shift[k].bounds = -reach, reach
        self.factors = {}
        for k, span in enumerate((np.diff(self.anchors) / mesh.horizon).tolist()):
            if not self.held[k : k + 2].all():
                self.factors[k] = 1 + (self.shift[k + 1] - self.shift[k]) / span
                block.order.add(self.factors[k] >= _LEAST_FACTOR)
        self.stretch_of = np.searchsorted(self.anchors[1:-1], self.grid.times).tolist()
        self.moving = np.flatnonzero(
            np.isin(self.stretch_of, list(self.factors)) & self.grid.collocated
        ).tolist()
        self._lengthen_elements()
        self._reweigh_integrals(timed)
        if timed:
            self._retime_constraints()

    def _lengthen_elements(self) -> None:
        moving = set(self.moving)
        for component, _ in self.layout.program.spans:
            rule = internals.rule_of(component)
            if isinstance(rule, CollocationRows) and rule.time is self.layout.time:
                nodes = self.grid.equations.anchors[rule.rows].tolist()
                for rest in other_indices(component, rule.position):
                    rows = members_along(component, rest, rule.position, rule.anchor_times)
                    for node, row in zip(nodes, rows, strict=True):
                        if row is not None and node in moving:
                            rates, states = row.expr.args
                            row.set_value(rates * self.factors[self.stretch_of[node]] == states)

    def _retimed(self, expressions: Any, node: int) -> Any:
        """One node's expression at its shifted time, from those of its element's other nodes."""
        grid, k = self.grid, self.stretch_of[node]
        element = int(grid.element_of(grid.times[[node]])[0])
        nodes = (grid.starts[element] + np.flatnonzero(grid.rules[element].collocated)).tolist()
        if any(expressions[other] is None for other in nodes):
            return expressions[node]
        # An input, unlike an end condition, is fixed throughout and belongs to its time.
        columns = [
            series.members
            for series in self.layout.series
            if not all(series.members[k] is None or series.members[k].fixed for k in nodes)
        ]
        forms = []
        for other in nodes:
            pairs = ((members[other], members[node]) for members in columns)
            here = {id(a): b for a, b in pairs if a is not None and b is not None}
            forms.append(replace_expressions(expressions[other], here))
        if all(compare_expressions(forms[0], form) for form in forms[1:]):
            return expressions[node]
        share = float((grid.times[node] - self.anchors[k]) / np.diff(self.anchors)[k])
        step = float(self.horizon / grid.lengths[element]) * (
            (1 - share) * self.shift[k] + share * self.shift[k + 1]
        )
        matrix, own = differentiation_matrix(grid.rules[element].nodes), nodes.index(node)
        slope, bend = (
            SumExpression([c * form for c, form in zip(row.tolist(), forms, strict=True)])
            for row in (matrix[own], matrix[own] @ matrix / 2)
        )
        return forms[own] + step * (slope + step * bend)

    def _reweigh_integrals(self, timed: bool) -> None:
        for integral in (self.layout.program.totals[k].node for k in self.layout.totals):
            terms = terms_of(integral)
            assert terms is not None
            parts = list(terms.integrands)
            for node in self.moving:
                moved = self._retimed(terms.integrands, node) if timed else parts[node]
                parts[node] = self.factors[self.stretch_of[node]] * moved
            integral.set_value(
                SumExpression(
                    [w * part for w, part in zip(terms.weights.tolist(), parts, strict=True) if w]
                )
            )

    def _retime_constraints(self) -> None:
        for family in self.layout.families.rows.T:
            rows: list[Any] = [
                self.layout.program.constraints[k] if k >= 0 else None for k in family
            ]
            limits = [None if row is None else row.ub if row.lb is None else row.lb for row in rows]
            excess = [
                None if limit is None else row.body - limit
                for row, limit in zip(rows, limits, strict=True)
            ]
            for node in self.moving:
                if (row := rows[node]) is not None and excess[node] is not None:
                    row.set_value((row.lb, self._retimed(excess, node) + limits[node], row.ub))

    def result(self) -> tuple[Array, float]:
        """The anchors after solving, and the largest shift. A stretch at its least goes."""
        shares = np.array([var.value for var in self.shift.values()])
        anchors = self.anchors + shares * self.horizon
        collapsed = np.flatnonzero(np.diff(anchors) < 1.5 * _LEAST_FACTOR * np.diff(self.anchors))
        for k in collapsed:
            if self.held[k + 1]:
                anchors[: k + 1][anchors[: k + 1] == anchors[k]] = anchors[k + 1]
            else:
                anchors[k + 1] = anchors[k]
        return anchors, np.inf if len(collapsed) else float(np.abs(shares).max())


class _Located(NamedTuple):
    start: Start
    meshes: Meshes
    distance: float  # how far the switches may still move, as a share of their phase


def _locate(passes: Passes, start: Start, meshes: Meshes, reference: Solved) -> _Located | None:
    copy = imposed_copy(passes, meshes, start, reference)
    _, layouts = passes.compiled(copy, meshes)
    timed = {phase.layout.time.name: depends_on_time(phase) for phase in reference.phases}
    copy.add_component("switch_times", blocks := Block(range(len(layouts))))
    stretchers = {
        name: _Stretcher(layout, meshes[name], block, timed[name])
        for layout, block in zip(layouts, blocks.values(), strict=True)
        if len(meshes[name := layout.time.name].switches)
    }
    solved = passes.solve(copy, meshes, start, cautious=True)
    if not solved.outcome.solved:
        return None
    moved, targets, distance = dict(meshes), {}, 0.0
    for name, stretcher in stretchers.items():
        targets[name], shift = stretcher.result()
        moved[name] = meshes[name].moved(stretcher.anchors, targets[name])
        distance = max(distance, shift if timed[name] or np.isinf(shift) else 0.0)

    def warp(name: str, times: Array) -> Array:
        old = meshes[name].grid().times
        if len(times) == len(old):  # node for node, so that each stays on its side of a switch
            return old
        return np.interp(times, targets[name], stretchers[name].anchors)

    return _Located(Start(solved, warp), moved, distance)


def solve_on_arcs(
    passes: Passes, meshes: Meshes, start: Start, reference: Solved, tol: float
) -> tuple[Solved, Meshes]:
    """Solve with the meshes' arcs imposed and their switches moved to where they belong.

    They move until their last step, as a share of the phase, is below `tol`. If that fails, the
    arcs are dropped. `reference` is a solution of the model as it was written.
    """
    for _ in range(_MOST_ROUNDS if any(mesh.arcs for mesh in meshes.values()) else 0):
        located = _locate(passes, start, meshes, reference)
        if located is None:
            break
        start, meshes = located.start, located.meshes
        if located.distance <= max(tol, 1e-9):
            return released(passes, meshes, start), meshes
    meshes = {name: replace(mesh, arcs={}) for name, mesh in meshes.items()}
    return passes.solve(passes.discretized(meshes), meshes, start), meshes
