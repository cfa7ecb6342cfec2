"""One phase's equations as functions of a single instant.

They are read from a reference: a copy of the model, discretized with one element for each
interval between the times that the model itself singles out. At those times the reference's own
rows serve. Anywhere else, an inner node of the same interval does, unless the rule uses the time
and so is called again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var

from ....discretizations.arrays import Array
from ....discretizations.dae import pyomo_internals as internals
from ....discretizations.dae.equations import CollocationRows, is_collocation
from ....discretizations.dae.integrals import quadrature_of
from ....discretizations.dae.stand_ins import Indexed, StandIns, attempt, indexed_by, rule_in_time
from ....discretizations.errors import ModelError
from ....discretizations.events.time_rules import relation
from ...nlp.compiling.compiled import CompiledModel
from ...nlp.compiling.compiler import compile_program
from ...nlp.compiling.structure import Rows, Structure
from ...nlp.copies import copied, fingerprints, stacked
from ...nlp.functions import Functions
from ...nlp.program import Point, Total
from ..reading import ModelLayout


class DoesNotFit(Exception):
    """The model cannot be transcribed by arrays; the message says why."""


class Nodes(NamedTuple):
    """Times of a phase, and the node of the reference that each takes after."""

    times: Array
    sources: Array
    inner: Array  # which are not the reference's own breakpoints
    intervals: Array


class Tiled(NamedTuple):
    """The expressions of a phase at some nodes. Tables are nodes x (constraints, integrands)."""

    functions: Functions
    numbers: Array  # rows of `functions`; -1 where there is none
    lower: Array
    upper: Array
    parameters: list[Any]  # beyond the reference's
    p: Array


class Defect(NamedTuple):
    """The discretization equations of one state that one Constraint holds."""

    component: Any
    series: Indexed
    continuity: bool  # whether they are the `_cont_eq`
    columns: Array  # of the state and of its derivative
    row: int  # one of them, in the reference


class PhaseTemplate:
    """Gives a phase's constraints and integrands at any times. Its columns are the reference's."""

    def __init__(self, layout: ModelLayout, point: Point) -> None:
        self.layout, self.program, self.point = layout, layout.compiled, point
        grid, model = layout.grid, layout.compiled.model
        self.inner = np.setdiff1d(np.arange(len(grid.times)), grid.starts)
        self.typical = grid.starts[:-1] + 1  # the node that stands for each interval
        self.stand_ins = StandIns(
            model, layout.time, grid.breakpoints.tolist(), grid.times[self.typical].tolist()
        )
        every = indexed_by(model, layout.time, Constraint, active=True)
        self.defects = [self._defect(s) for s in every if self._is_defect(s.component)]
        self.series = [series for series in every if not self._is_defect(series.component)]
        rows = [self.program.row_numbers.find(s.members(grid.times.tolist())) for s in self.series]
        self.rows = np.array(rows, dtype=int).reshape(-1, len(grid.times)).T
        self.numbers = np.column_stack(
            [
                np.append(self.program.constraint_expressions, -1)[self.rows],
                *(self.program.totals[k].terms for k in layout.totals),
            ]
        )
        # Intervals x the columns of `numbers`: where a rule uses the time.
        self.varies = np.zeros((len(self.typical), self.numbers.shape[1]), dtype=bool)

    def _is_defect(self, component: Any) -> bool:
        rule = internals.rule_of(component)
        return isinstance(rule, CollocationRows) and rule.time is self.layout.time

    def _defect(self, series: Indexed) -> Defect:
        rule, grid = internals.rule_of(series.component), self.layout.grid
        if not isinstance(rule.base, Var):
            raise DoesNotFit("a mixed derivative")
        node = [float(grid.times[self.typical[0]])]
        pair = [
            series._replace(component=var).members(node)[0] for var in (rule.base, rule.derivative)
        ]
        positions = self.program.variables.find(pair)
        (row,) = self.program.row_numbers.find(series.members(rule.anchor_times[-1:]))
        if min(row, *positions) < 0:
            raise DoesNotFit("a state has no discretization equations")
        continuity = bool(grid.equations.continuity[rule.rows[0]])
        return Defect(series.component, series, continuity, self.layout.column_of[positions], row)

    def nodes_at(self, times: Array, inner: Array, intervals: Array) -> Nodes:
        """Times that are `inner` to their `intervals`, or else breakpoints of the reference."""
        grid = self.layout.grid
        own = grid.starts[np.searchsorted(grid.breakpoints, times).clip(max=len(grid.rules))]
        return Nodes(times, np.where(inner, self.typical[intervals], own), inner, intervals)

    @property
    def own_nodes(self) -> Nodes:
        """The inner nodes of the reference, as if they were new."""
        times = self.layout.grid.times[self.inner]
        return self.nodes_at(times, np.ones(len(times), bool), self.layout.grid.element_of(times))

    def limits_at(self, nodes: Array, point: Point) -> tuple[Array, Array]:
        """Of the constraints at nodes of the reference; integrands have none."""
        rows = np.pad(self.rows[nodes], ((0, 0), (0, len(self.layout.totals))), constant_values=-1)
        return point.row_lower[rows], point.row_upper[rows]  # the last row is unlimited

    def _rule(self, column: int) -> Callable[[Sequence[Any]], list[Any]]:
        """From times to the expressions of one constraint or integrand."""
        if column >= len(self.series):
            node = self.program.totals[self.layout.totals[column - len(self.series)]].node
            quadrature, block = quadrature_of(node.parent_component()), node.parent_block()
            return lambda times: quadrature.at(block, node.index(), list(times))
        series = self.series[column]
        rule = rule_in_time(series.component)
        return lambda times: list(map(relation, series.call(rule, times)))

    def _is_steady(self, column: int) -> list[bool]:
        """For each interval, whether the column's rule is proved the same all over it."""
        if column < len(self.series):
            series: Indexed = self.series[column]
            if is_collocation(series.component) or rule_in_time(series.component) is None:
                return [True] * len(self.typical)  # equations of another set, as in a PDE
            members = series.members(self.layout.grid.times[self.typical].tolist())
        else:
            members = list(self.typical)
        rule = self._rule(column)
        results = (attempt(rule, [time]) for time in self.stand_ins.any_times)
        return [
            found is not None and (found[0] is None) == (member is None)
            for found, member in zip(results, members, strict=True)
        ]

    def _prints(self, functions: Functions, p: Array, numbers: Array, *limits: Array) -> Array:
        """Fingerprints by table, alike for expressions that differ only in their inner node."""
        labels, index = np.arange(self.program.width), self.layout.index
        inner = index[self.inner]
        typical = index[self.own_nodes.sources]
        labels[inner[inner >= 0]] = typical[inner >= 0]
        hashes = np.append(fingerprints(functions, p, labels), np.uint64(0))[numbers]
        return np.stack([hashes, *((limit + 0.0).view(np.uint64) for limit in limits)])

    def find_varying(self) -> None:
        """Note which rules use the time, and check that calling them again gives the reference.

        The time sets must be sealed.
        """
        self.stand_ins.find_varying()
        with self.stand_ins.at_any_time():
            for column, varies in enumerate(self.varies.T):
                varies[:] = np.logical_not(self._is_steady(column))
        own, point = self.own_nodes, self.point
        at_nodes, at_sources = (
            self._prints(
                self.program.expressions, point.p, self.numbers[k], *self.limits_at(k, point)
            )
            for k in (self.inner, own.sources)
        )
        np.logical_or.at(self.varies, own.intervals, (at_nodes != at_sources).any(axis=0))
        if self.varies.any():
            outside = np.arange(self.program.width)
            again = self.tile(own, self.layout.index[own.sources], outside, len(outside), point)
            p = np.append(point.p, again.p)
            found = self._prints(again.functions, p, again.numbers, again.lower, again.upper)
            if (found != at_nodes).any():
                raise DoesNotFit("a constraint or an integrand is not what its rule gives")

    def _called_again(self, nodes: Nodes, again: Array) -> tuple[CompiledModel, Array]:
        """Some of nodes x columns, compiled; and a table of their constraints."""
        present, anchor, rows = (
            np.zeros(again.shape[::-1], bool),
            self.layout.series[0].component,
            [],
        )
        used = again.any(axis=1)
        with self.stand_ins.at(nodes.times[used].tolist(), nodes.intervals[used].tolist()):
            for column in np.flatnonzero(again.any(axis=0)).tolist():
                chosen = again[:, column]
                found = attempt(self._rule(column), nodes.times[chosen].tolist())
                if found is None:
                    raise DoesNotFit("a rule cannot be called at other times")
                wanted = ~self._is_deactivated(column)[nodes.intervals[chosen]]
                wanted &= np.array([expression is not None for expression in found], dtype=bool)
                present[column, chosen] = wanted
                kept = [found[k] for k in np.flatnonzero(wanted)]
                rows.append(Rows(anchor, [anchor] * len(kept), kept, []))
        table = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1).T
        return compile_program(Structure(self.program.model, rows)), table

    def _is_deactivated(self, column: int) -> Array:
        """For each interval, whether the constraint was built there and then switched off."""
        if column >= len(self.series):
            return np.zeros(len(self.typical), dtype=bool)
        members = self.series[column].members(self.layout.grid.times[self.typical].tolist())
        return np.array([member is not None and not member.active for member in members])

    def _in_reference(self, compiled: CompiledModel) -> Array:
        """Where the variables of expressions that were called again stand in the reference."""
        totals = {id(total.node): total for total in self.program.totals}
        return self.program.variables.find(
            [
                totals.get(id(v.node)) if isinstance(v, Total) else v
                for v in compiled.variables.objects
            ]
        )

    def tile(
        self,
        nodes: Nodes,
        index: Array,
        outside: Array,
        width: int,
        point: Point,
        first_parameter: int | None = None,
    ) -> Tiled:
        """The expressions at some nodes. The time sets must be sealed.

        Args:
            nodes: Where.
            index: Nodes x columns, the new positions of each node's own variables.
            outside: The new position of each variable of the reference, where another node uses it.
            width: The new number of variables.
            point: The reference's limits and parameters.
            first_parameter: Where further parameters go in `p`; by default, after the reference's.
        """
        node_of, column_of = self.layout.node_of, self.layout.column_of

        def renumber(at: Array, variables: Array) -> Array:
            own = node_of[variables] == nodes.sources[at]
            found = np.where(own, index[at, column_of[variables]], outside[variables])
            if (np.minimum(found, variables) < 0).any():
                raise DoesNotFit("an expression uses a variable of another time")
            return found

        again = nodes.inner[:, None] & self.varies[nodes.intervals]
        originals = np.where(again, -1, self.numbers[nodes.sources])
        at, columns = np.nonzero(originals >= 0)
        parts = [
            copied(
                self.program.expressions,
                originals[at, columns],
                lambda which, variables: renumber(at[which], variables),
                width,
            )
        ]
        numbers = np.full(originals.shape, -1)
        numbers[at, columns] = np.arange(len(at))
        lower, upper = self.limits_at(nodes.sources, point)
        if not again.any():
            return Tiled(parts[0], numbers, lower, upper, [], np.empty(0))

        try:
            compiled, table = self._called_again(nodes, again)
            given = compiled.read()
        except ModelError as error:
            raise DoesNotFit(str(error)) from None
        known, (new_at, new_columns) = self._in_reference(compiled), np.nonzero(table >= 0)
        parts.append(
            copied(
                compiled.expressions,
                compiled.constraint_expressions[table[new_at, new_columns]],
                lambda which, variables: renumber(new_at[which], known[variables]),
                width,
                len(point.p) if first_parameter is None else first_parameter,
            )
        )
        numbers[new_at, new_columns] = len(at) + np.arange(len(new_at))
        lower[again], upper[again] = given.row_lower[table[again]], given.row_upper[table[again]]
        return Tiled(stacked(parts, width), numbers, lower, upper, compiled.parameters, given.p)
