"""Keep the optimizer from exploiting the mesh, by a price on controls that oscillate.

Collocation enforces the dynamics at the nodes alone. A control that swings from node to node can
therefore earn an objective that no trajectory has, and on a singular arc nothing else resists it.
Here the highest Legendre modes of each control, on each element, are squared and added to the
objective. They vanish as fast as the mesh's own error, so the limit under refinement is the same.

Nie and Kerrigan (arXiv:2503.09123) price the integrated residual to the same end, and Pager and
Rao (arXiv:2104.12247) the distance from the last control. Unlike the first, this needs no
equations between the nodes; unlike the second, it has no memory of the passes before.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.matching import cheapest_partners
from ...discretizations.schemes.polynomials import legendre_matrix
from ..nlp.csr import from_entries
from ..nlp.duals import with_total_multipliers
from ..nlp.functions import Functions, Group, Terms, sparse_matrix
from ..nlp.kernels import Kernel, kernel_for
from ..nlp.program import Point, Program
from ..nlp.shapes import Node
from ..problem.amending import Amendment, amended
from ..problem.layout import Layout
from ..problem.pointwise import preference
from ..problem.transcription import Transcription
from ..solvers.outcome import Outcome

# A product of a state and a control is integrated wrongly in the control's top mode, and in the
# next one by as much as the second variation of a singular arc.
DAMPED_MODES = 2
_KEPT_MODES = 2  # a control may always be a straight line


@cache
def _squared_sum(count: int) -> Kernel:
    """(c1 v1 + c2 v2 + ...) ** 2."""
    steps: list[Node] = []
    for first in range(0, 3 * count, 3):
        steps += [Node(name, None, ()) for name in ("variable", "constant")]
        steps.append(Node("product", None, (first, first + 1)))
    steps.append(Node("sum", None, tuple(range(2, 3 * count, 3))))
    return kernel_for((*steps, Node("product", None, (3 * count, 3 * count))))


def free_controls(layout: Layout, point: Point) -> Array:
    """The columns that are left to choose once each path equation has one to determine."""
    inner = np.setdiff1d(np.flatnonzero(layout.grid.collocated), layout.grid.starts)
    if not len(inner):
        return inner
    node = inner[len(inner) // 2]
    rows = layout.constraints.rows[node][layout.constraints.equations]
    fixed = layout.columns(point.fixed, True)[inner].all(axis=0)
    bounded = np.isfinite(point.lower[layout.index[node]]) | np.isfinite(
        point.upper[layout.index[node]]
    )
    costs = np.zeros(len(layout.names))
    for cost, group in enumerate(preference(layout, bounded), 1):
        costs[group] = cost
    costs[fixed] = 0.0
    rows, width = rows[rows >= 0], len(costs)
    which, variables = layout.program.rows.variables_in(rows)
    own = (layout.node_of[variables] == node) & (costs[layout.column_of[variables]] > 0)
    which, columns = np.divmod(np.unique((which * width + layout.column_of[variables])[own]), width)
    # An equation on the states alone determines none of them, so each may take a spare column.
    each, prices = np.arange(len(rows)), np.append(costs, np.full(len(rows), 1 + costs.sum()))
    which, columns = np.append(which, each), np.append(columns, width + each)
    pattern = from_entries(which, columns, prices[columns], (len(rows), len(prices)))
    taken: Any = cheapest_partners(pattern) if len(rows) else []
    return np.setdiff1d(np.flatnonzero(costs), taken)


def _objective_scale(program: Program, point: Point, sizes: Array) -> float:
    """How much the objective changes when every variable changes by its size."""
    nudge = np.random.default_rng(0).uniform(0.05, 0.1, len(sizes)) * sizes  # u**2 is flat at 0
    with np.errstate(all="ignore"):
        for x in (point.x, (point.x + nudge * ~point.fixed).clip(point.lower, point.upper)):
            weights = with_total_multipliers(program, x, point.p, np.zeros(len(program.rows)))
            slopes = program.rows.gradient(x, point.p, weights)
            if scale := float(np.nansum(np.abs(slopes) * sizes * ~point.fixed)):
                return scale
    return 0.0


def _add_penalty(columns: dict[str, Array], prices: Array, amendment: Amendment) -> None:
    """`prices` has the factor on a squared mode of each variable, over a whole phase."""
    groups, weights = [], []
    for name, layout in amendment.layouts.items():
        for rule, _, nodes, lengths in layout.grid.batches:
            count = len(rule.nodes)
            values = layout.index[nodes[:, rule.collocated]][:, :, columns[name]].swapaxes(1, 2)
            chosen = (values >= 0).all(axis=2) & ~amendment.point.fixed[values].any(axis=2)
            shares = lengths[np.nonzero(chosen)[0]] / np.ptp(layout.grid.breakpoints)
            modes = legendre_matrix(rule.nodes)[max(count - DAMPED_MODES, _KEPT_MODES) :]
            if len(modes) and chosen.any():
                variables = np.tile(values[chosen], (len(modes), 1))
                constants = np.repeat(modes, chosen.sum(), axis=0)
                none = np.empty((len(variables), 0), dtype=int)
                groups.append(Group(_squared_sum(count), variables, constants, none))
                weights.append(np.tile(shares, len(modes)) * prices[variables[:, 0]])
    if groups:
        factors = np.concatenate(weights)
        mixing = sparse_matrix([(0, np.arange(len(factors)), factors)], (1, len(factors)))
        penalty = Functions(
            sparse_matrix([], (1, amendment.width)), mixing, np.zeros(1), Terms(groups)
        )
        amendment.add_expressions(len(amendment.program.rows) - 1, amendment.expressions(penalty))


def damped(nlp: Transcription, sizes: Array, weight: float) -> Transcription:
    """The same variables and rows, with the price in the objective.

    A mode as large as its control, all along a phase, costs `weight` times the objective's scale.
    """
    program, layouts, point = nlp
    if not weight or not (scale := _objective_scale(program, point, sizes)):
        return nlp
    columns = {layout.name: free_controls(layout, point) for layout in layouts}
    if not any(map(len, columns.values())):
        return nlp
    prices = program.sense * weight * scale / sizes**2
    return amended(nlp, partial(_add_penalty, columns, prices))[0]


def undamped(program: Program, outcome: Outcome) -> Outcome:
    """The outcome of a damped solve, with the objective that `program` itself has there."""
    with np.errstate(all="ignore"):
        objective = float(program.rows.values(outcome.point.x, outcome.point.p)[-1])
    return replace(outcome, objective=objective)
