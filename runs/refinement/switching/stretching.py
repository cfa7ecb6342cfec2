"""Make switch times into variables, by letting the stretches between them change length.

The mesh keeps its points, and a stretch multiplies the lengths of its elements by a variable
factor. Where the model depends on time, only the two elements at a switch stretch, and their
rows follow each node's shift by interpolation in time. That is exact once the shifts vanish.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ....discretizations.arrays import Array
from ....discretizations.schemes.polynomials import differentiation_matrix
from ...nlp.copies import copied, fingerprints
from ...nlp.functions import Functions
from ...nlp.products import products
from ...optimality.solved import Stretching
from ...problem.amending import Amendment
from ...problem.layout import Layout
from ...problem.sampling import depends_on_time
from ...problem.trajectory import SolvedPhase
from ..mesh import Mesh

POINTS_AT_SWITCH = 9  # in an element beside a switch, so that its time dependence extrapolates
_TRUST = 0.15  # how far past its end an element's time dependence holds, as a share of its length
_LEAST_FACTOR = 1e-3  # a stretch that the solver shrinks this much is taken to vanish
_MOST_AMPLIFICATION = 1e6  # of rounding by a Taylor term, which leaves ten digits


def _taylor_rows(nodes: Array, own: int, reach: float) -> Array:
    """Row k takes values at the nodes to their polynomial's Taylor coefficient k at one of them.

    Orders above the second are left out where a step of `reach` would bring in rounding.
    """
    matrix, rows = differentiation_matrix(nodes), [np.eye(len(nodes))[own]]
    for order in range(1, min(len(nodes), POINTS_AT_SWITCH)):
        row = rows[-1] @ matrix / order
        if order > 2 and np.abs(row).max() * reach**order > _MOST_AMPLIFICATION:
            break
        rows.append(row)
    return np.array(rows)


class FreeSwitches(NamedTuple):
    """The switch times of one phase, as variables."""

    stretching: Stretching
    bounds: Array  # of each anchor's shift: the lower ones, and the upper

    def result(self, x: Array) -> tuple[Array, float]:
        """The anchors at a solution, and the largest shift. A stretch at its least goes."""
        old, shifts, horizon = self.stretching
        shares = np.append(x, 0.0)[shifts]
        anchors = old + shares * horizon
        collapsed = np.flatnonzero(np.diff(anchors) < 1.5 * _LEAST_FACTOR * np.diff(old))
        for k in collapsed:
            if shifts[k + 1] < 0:
                anchors[: k + 1][anchors[: k + 1] == anchors[k]] = anchors[k + 1]
            else:
                anchors[k + 1] = anchors[k]
        curbed = (shares / self.bounds > 0.99).any()
        return anchors, np.inf if len(collapsed) or curbed else float(np.abs(shares).max())


class _Stretches(NamedTuple):
    """One phase, cut at its anchors."""

    layout: Layout
    anchors: Array
    shifts: Array  # the Amendment's variable for each anchor; -1 where it is held
    reach: Array  # the most that each anchor may move, in the units of the set
    horizon: float

    @property
    def of_element(self) -> Array:
        """The stretch that holds each element."""
        return np.searchsorted(self.anchors, self.layout.grid.breakpoints[:-1], side="right") - 1

    @property
    def moving(self) -> Array:
        """Which stretches have an end that is free."""
        return (self.shifts[:-1] >= 0) | (self.shifts[1:] >= 0)

    def add_shifts(
        self, amendment: Amendment, rows: Array, stretches: Array, factors: Array
    ) -> None:
        """Add to each row its stretch's two shifts, times the two columns of `factors`."""
        ends = self.shifts[stretches[:, None] + np.arange(2)]
        amendment.add_linear(rows[:, None], ends.clip(0), factors * (ends >= 0))


class _Retiming(NamedTuple):
    """Terms that take some expressions from their nodes' times to the shifted times."""

    nodes: Array
    kinds: Array  # columns of `Layout.expressions`
    terms: Array  # the Amendment's expressions


def _interpolation_nodes(
    stretches: _Stretches, element: int, with_ends: bool, written: Array
) -> Array:
    """The nodes whose expressions give one element's dependence on time; none if one is missing."""
    grid, stretch = stretches.layout.grid, stretches.of_element[element]
    nodes = grid.starts[element] + np.flatnonzero(grid.rules[element].collocated)
    if not written[nodes].all():
        return nodes[:0]
    # With the end that moves, the slope in the shift is as accurate as the quadrature.
    ends = grid.starts[element : element + 2]
    return np.union1d(
        nodes, ends[with_ends & (stretches.shifts[stretch : stretch + 2] >= 0) & written[ends]]
    )


def _at_other_times(
    amendment: Amendment, layout: Layout, nodes: Array, others: Array, kinds: Array
) -> Functions:
    """The expressions of the `others`, on the variables of the `nodes`, with their own inputs."""
    grid, point = layout.grid, amendment.point
    fixed, values = layout.columns(point.fixed, True), layout.columns(point.x)
    # An input is fixed throughout, unlike an end condition, and varies, unlike a bang arc.
    is_input = np.zeros((len(grid.rules), len(layout.names)), dtype=bool)
    for rule, elements, own, _ in grid.batches:
        own = own[:, rule.collocated]
        is_input[elements] = fixed[own].all(axis=1) & (np.ptp(values[own], axis=1) > 0)
    targets = np.where(is_input[grid.element_of(grid.times)], -1, layout.index)

    def renumber(which: Array, variables: Array) -> Array:
        target = targets[nodes[which], layout.column_of[variables]]
        return np.where(
            (layout.node_of[variables] == others[which]) & (target >= 0), target, variables
        )

    originals = layout.expressions[others, kinds]
    return copied(amendment.program.expressions, originals, renumber, amendment.program.width)


def _retiming(amendment: Amendment, stretches: _Stretches, same_at_ends: Array) -> _Retiming:
    """For each expression at a moving node that differs from its neighbours', a term for each."""
    layout, grid, point = stretches.layout, stretches.layout.grid, amendment.point
    limits = np.where(np.isfinite(point.row_lower), point.row_lower, point.row_upper)
    limits = np.pad(limits[layout.constraints.rows], ((0, 0), (0, len(layout.totals))))
    written = (layout.expressions >= 0) & np.isfinite(limits)
    taylor, pairs, coefficients = cache(_taylor_coefficients), list[Array](), []
    for element in np.flatnonzero(stretches.moving[stretches.of_element]).tolist():
        rule, stretch = grid.rules[element], stretches.of_element[element]
        reach = stretches.reach[stretch : stretch + 2].max() / grid.lengths[element]
        for kind, with_ends in enumerate(same_at_ends):
            others = _interpolation_nodes(stretches, element, with_ends, written[:, kind])
            places = others - grid.starts[element]
            for own in np.flatnonzero(rule.collocated[places]).tolist():
                pairs.append(np.array(np.broadcast_arrays(others[own], others, kind, len(pairs))))
                coefficients.append(taylor(tuple(rule.points[places]), own, reach))
    if not pairs:
        return _Retiming(*np.empty((3, 0), dtype=int))
    nodes, others, kinds, owners = np.hstack(pairs)
    prints = fingerprints(_at_other_times(amendment, layout, nodes, others, kinds), point.p)
    unmoved = np.flatnonzero(nodes == others)[owners]
    differs = (prints != prints[unmoved]) | (limits[others, kinds] != limits[nodes, kinds])
    kept = np.isin(owners, owners[differs])
    nodes, others, kinds = nodes[kept], others[kept], kinds[kept]

    forms, rows = amendment.definitions(
        "expression_at_other_time", len(nodes), limits[others, kinds]
    )
    functions = _at_other_times(amendment, layout, nodes, others, kinds)
    amendment.add_expressions(rows, amendment.expressions(functions))
    shifted, which = np.unique(nodes, return_inverse=True)
    steps, rows = amendment.definitions(
        "node_shift", len(shifted), size=1.0
    )  # in lengths of its element
    elements = grid.element_of(grid.times[shifted])
    own_stretch = stretches.of_element[elements]
    shares = (grid.times[shifted] - stretches.anchors[own_stretch]) / np.diff(stretches.anchors)[
        own_stretch
    ]
    factors = (
        np.column_stack([1 - shares, shares]) * stretches.horizon / grid.lengths[elements, None]
    )
    stretches.add_shifts(amendment, rows, own_stretch, factors)
    terms = amendment.polynomials(forms, steps[which], np.vstack(coefficients)[kept])
    return _Retiming(nodes, kinds, terms)


def _taylor_coefficients(points: tuple[float, ...], own: int, reach: float) -> Array:
    """For each point, how its Lagrange polynomial grows from the `own` one: orders 1 and up."""
    rows = _taylor_rows(np.array(points), own, reach)[1:]
    return np.pad(rows.T, ((0, 0), (0, POINTS_AT_SWITCH - 1 - len(rows))))


def _lengthen_elements(amendment: Amendment, stretches: _Stretches, growth: Array) -> None:
    """Multiply the derivatives in the discretization equations by 1 + `growth` of their stretch."""
    layout, equations = stretches.layout, stretches.layout.collocation
    assert equations.slopes is not None
    elements = (
        equations.places // max(len(layout.states), 1) - layout.node_of[equations.entry_variables]
    )
    own = stretches.of_element[elements]
    chosen = ~equations.on_state & stretches.moving[own]
    keys = equations.entry_variables[chosen] * len(growth) + own[chosen]
    pairs, which = np.unique(keys, return_inverse=True)
    rates, stretch = np.divmod(pairs, len(growth))
    terms = amendment.expressions(products(rates, growth[stretch], amendment.width))
    amendment.add_expressions(equations.entry_rows[chosen], terms[which], equations.slopes[chosen])


def _reweigh_integrals(
    amendment: Amendment, stretches: _Stretches, growth: Array, retiming: _Retiming
) -> None:
    """Add to each Integral its part over each stretch, times that stretch's `growth`."""
    layout, grid, moving = stretches.layout, stretches.layout.grid, np.flatnonzero(stretches.moving)
    for kind, k in enumerate(layout.totals, len(layout.constraints.names)):
        total = amendment.program.constraint_count + k
        parts, rows = amendment.definitions("integral_over_stretch", len(moving))
        for rule, elements, nodes, lengths in grid.batches:
            chosen = stretches.moving[own := stretches.of_element[elements]]
            amendment.add_expressions(
                rows[np.searchsorted(moving, own[chosen]), None],
                layout.expressions[nodes[chosen], kind],
                lengths[chosen, None] * rule.weights,
            )
        nodes, terms = (part[retiming.kinds == kind] for part in (retiming.nodes, retiming.terms))
        own = stretches.of_element[grid.element_of(grid.times[nodes])]
        for target in (total, rows[np.searchsorted(moving, own)]):
            amendment.add_expressions(target, terms, grid.weights[nodes])
        grown = products(parts, growth[moving], amendment.width)
        amendment.add_expressions(total, amendment.expressions(grown))


def free_switches(amendment: Amendment, mesh: Mesh, reference: SolvedPhase) -> FreeSwitches:
    """Let the mesh's switches move. `reference` is a solution of the phase, on any mesh."""
    layout, timed = amendment.layouts[reference.layout.name], depends_on_time(reference)
    at = np.searchsorted(mesh.breakpoints, mesh.switches)
    anchors = np.union1d(mesh.anchors, mesh.breakpoints[[at - 1, at + 1]] if timed else [])
    free = np.isin(anchors, mesh.switches) & ~np.isin(anchors, mesh.pinned)
    spans = np.diff(anchors) / mesh.horizon
    bounds = np.outer([-2.0, 2.0], np.ones(len(anchors)))  # more than the whole phase
    if timed:  # an element that grows extrapolates the time dependence
        beside = np.array([spans[1:], spans[:-1]])
        bounds[:, 1:-1] = [[-_TRUST], [_TRUST]] * np.maximum(beside, beside.max(axis=0) / 5)
    shifts = np.full(len(anchors), -1)
    shifts[free] = amendment.variables(
        "switch_shift", free.sum(), bounds[0, free], bounds[1, free], size=1.0
    )
    reach = free * np.abs(bounds).max(axis=0) * mesh.horizon
    stretches = _Stretches(layout, anchors, shifts, reach, mesh.horizon)

    moving, growth = np.flatnonzero(stretches.moving), np.full(len(spans), -1)
    growth[moving], rows = amendment.definitions(
        "stretch_growth", len(moving), lower=_LEAST_FACTOR - 1, size=1.0
    )
    stretches.add_shifts(amendment, rows, moving, np.array([-1.0, 1.0]) / spans[moving, None])
    _lengthen_elements(amendment, stretches, growth)
    # An imposed limit is another equation on each side of a switch, so its ends are left out.
    same_at_ends = np.append(layout.constraints.equations, np.ones(len(layout.totals), dtype=bool))
    retiming = _retiming(amendment, stretches, same_at_ends[: None if timed else 0])
    own = retiming.kinds < len(layout.constraints.names)
    rows = layout.constraints.rows[retiming.nodes[own], retiming.kinds[own]]
    amendment.add_expressions(rows, retiming.terms[own])
    _reweigh_integrals(amendment, stretches, growth, retiming)
    positions = np.where(free, amendment.position(shifts), -1)
    return FreeSwitches(Stretching(anchors, positions, mesh.horizon), bounds)
