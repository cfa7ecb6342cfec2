"""Solve for the switch times, by letting the stretches between them change length.

The copy keeps its points. A stretch multiplies the lengths of its elements by a variable
factor. Where the model depends on time, its rows get the first-order effect of each node's
shift, which is exact once the shifts vanish.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Var
from pyomo.core.expr.numeric_expr import SumExpression

from ...discretizations import pyomo_internals as internals
from ...discretizations.equations import CollocationRows
from ...discretizations.integrals import terms_of
from ...discretizations.polynomials import Array, differentiation_matrix
from ...discretizations.series import members_along, other_indices
from ..analysis.arcs import LOWER, UPPER
from ..analysis.between import depends_on_time
from ..analysis.layout import Layout, layouts_of
from ..analysis.pointwise import at_nodes
from ..analysis.results import Solved
from ..analysis.solved import SolvedPhase
from ..solver.driver import program_of, starting_point
from ..solver.program import Point
from .mesh import Mesh
from .passes import Meshes, Passes, Start
from .switching import fix_bangs, restrain

_LEAST_FACTOR = 1e-3
_TIME_DEPENDENT_REACH = 0.3  # of a stretch; a first-order effect holds only so far


def _time_slopes(layout: Layout, point: Point, switched: list[str]) -> Array:
    """Nodes x lines: the partial derivative of each line in time, from its element's nodes."""
    grid, table = layout.grid, layout.columns(point.x, 0.0)
    instants, _ = at_nodes(layout, point, np.arange(len(table)))
    inputs = layout.columns(point.fixed, False)[grid.collocated].all(axis=0) & ~np.isin(layout.names, switched)
    slopes = np.zeros(layout.lines.shape)
    for rule, _, nodes, lengths in grid.batches:
        nodes = nodes[:, rule.collocated]
        for k, row in enumerate(differentiation_matrix(rule.nodes)):
            frozen = table.copy()
            frozen[nodes] = table[nodes[:, [k]]]
            slopes[nodes[:, k]] = row @ instants.values(np.where(inputs, table, frozen))[nodes] / lengths[:, None]
    return np.nan_to_num(slopes) * instants.has_line


def _stretch(layout: Layout, mesh: Mesh, block: Any, slopes: Array | None) -> Any:
    """Make one phase's switches variables. Returns them, as shares of the phase."""
    anchors, grid, program = mesh.anchors, layout.grid, layout.program
    spans = np.diff(anchors) / mesh.horizon
    block.shift = Var(range(len(anchors)), initialize=0.0, bounds=(-1, 1))
    block.order = ConstraintList()
    for k in np.flatnonzero(np.isin(anchors, mesh.pinned)).tolist():
        block.shift[k].fix(0.0)
    factors = [1 + (block.shift[k + 1] - block.shift[k]) / span for k, span in enumerate(spans.tolist())]
    for k, factor in enumerate(factors):
        if not (block.shift[k].fixed and block.shift[k + 1].fixed):
            block.order.add((_LEAST_FACTOR, factor, None if slopes is None else 1 + _TIME_DEPENDENT_REACH / spans[k].item() ** 0.5))
    stretch_of = np.searchsorted(anchors[1:-1], grid.times).tolist()

    def moved(node: int, line: int) -> Any:
        if slopes is None or not slopes[node, line]:
            return 0.0
        k = stretch_of[node]
        share = float((grid.times[node] - anchors[k]) / (anchors[k + 1] - anchors[k]))
        return float(slopes[node, line] * mesh.horizon) * ((1 - share) * block.shift[k] + share * block.shift[k + 1])

    for component, _ in program.spans:
        rule = internals.rule_of(component)
        if isinstance(rule, CollocationRows) and rule.time is layout.time:
            nodes = grid.equations.anchors[rule.rows].tolist()
            for rest in other_indices(component, rule.position):
                for node, row in zip(nodes, members_along(component, rest, rule.position, rule.anchor_times), strict=True):
                    if row is not None and grid.collocated[node]:
                        rates, states = row.expr.args
                        row.set_value(rates * factors[stretch_of[node]] == states)
    families = layout.families.rows
    for node, line in zip(*np.nonzero(slopes[:, : families.shape[1]]), strict=True) if slopes is not None else ():
        row = program.constraints[families[node, line]]
        row.set_value((row.lower, row.body + moved(node, line), row.upper))
    for line, k in enumerate(layout.totals, families.shape[1]):
        integral = program.totals[k].node
        terms = terms_of(integral)
        assert terms is not None
        parts = enumerate(zip(terms.weights.tolist(), terms.integrands, strict=True))
        integral.set_value(SumExpression([w * (factors[stretch_of[n]] * (f + moved(n, line))) for n, (w, f) in parts if w]))
    return block.shift


def _merged(mesh: Mesh, anchors: Array) -> Array:
    """The anchors with each stretch that shrank to its least made nothing."""
    anchors = anchors.copy()
    for k in np.flatnonzero(np.diff(anchors) < 1.5 * _LEAST_FACTOR * np.diff(mesh.anchors)):
        if mesh.anchors[k + 1] in mesh.pinned:
            anchors[: k + 1][anchors[: k + 1] == anchors[k]] = anchors[k + 1]
        else:
            anchors[k + 1] = anchors[k]
    return anchors


def locate(passes: Passes, start: Start, meshes: Meshes, reference: Solved) -> tuple[Start, Meshes, float] | None:
    """The meshes with their switches moved, a start on them, and how far they may still move.

    `reference` is a solution of the model as the user wrote it.
    """
    varying = [phase.layout.time.name for phase in reference.phases if depends_on_time(phase)]
    copy = passes.discretized(meshes)
    fix_bangs(copy, meshes, reference)
    restrain(copy, meshes)
    program = program_of(copy)
    layouts = layouts_of(copy, program, [copy.find_component(name) for name in meshes])
    point = starting_point(program, start.values(program, layouts, program.read()))
    shifts, inexact = {}, False
    copy.add_component("switch_times", blocks := Block(range(len(layouts))))
    for layout, block in zip(layouts, blocks.values(), strict=True):
        if len((mesh := meshes[layout.time.name]).switches):
            varies = layout.time.name in varying
            with np.errstate(all="ignore"):
                shifts[layout.time.name] = _stretch(layout, mesh, block, _time_slopes(layout, point, list(mesh.arcs)) if varies else None)
            inexact |= varies
    solved: Solved = passes.solve(copy, meshes, start)
    if not solved.outcome.solved:
        return None
    moved, targets, distance = dict(meshes), {}, 0.0
    for name, shift in shifts.items():
        mesh, shares = meshes[name], np.array([var.value for var in shift.values()])
        targets[name] = _merged(mesh, mesh.anchors + shares * mesh.horizon)
        moved[name] = mesh.moved(mesh.anchors, targets[name])
        collapsed = len(np.unique(targets[name])) < len(shares)
        distance = max(distance, 1.0 if collapsed else float(np.abs(shares).max()) * inexact)

    def warp(name: str, times: Array) -> Array:
        if name not in targets:
            return times
        exact = len(times) == len(old := meshes[name].grid().times)  # keeps each node on its side
        return old if exact else np.interp(times, targets[name], meshes[name].anchors)

    return Start(solved, warp), moved, distance
