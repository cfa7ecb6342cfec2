"""Where each quantity of a phase sits among a Program's variables and rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.core import value
from pyomo.core.expr.visitor import replace_expressions

from ...discretizations.arrays import Array
from ...discretizations.schemes.grid import Grid
from ..nlp.csr import take_rows
from ..nlp.functions import columns_in, rows_of
from ..nlp.program import Program


class PathConstraints(NamedTuple):
    """The path constraints: those that hold at one time after another, each at its own."""

    names: list[str]
    rows: Array  # nodes x constraints; -1 where there is none
    equations: Array  # which are equalities
    defined: Array  # the columns that some equation gives explicitly
    nonlocal_dynamics: list[str]  # equations that tie a derivative to other times


class Collocation(NamedTuple):
    """The discretization equations of a phase, entry by entry."""

    rows: Array  # the distinct ones
    entry_rows: Array
    entry_variables: Array
    slopes: Array | None  # if the equations are linear
    places: Array  # (node + element) * states + state
    on_state: Array  # or else on its rate


class PhysicalEnds(NamedTuple):
    """The start and end of a phase in physical time, as `physical_time` declared them."""

    expressions: Sequence[Any]
    variables: list[Any]  # those that the expressions hold
    positions: Array  # of these in the Program; -1 for one that no row uses

    def at(self, x: Array) -> tuple[float | None, float | None]:
        """Their values at x. None for one that uses a component without a value."""
        pairs = zip(self.variables, self.positions.tolist(), strict=True)
        known = {id(variable): float(x[k]) for variable, k in pairs if k >= 0}
        start, end = (
            value(replace_expressions(end, known) if known else end, exception=False)
            for end in self.expressions
        )
        return start, end


@dataclass(eq=False, kw_only=True)
class Layout(ABC):
    """One phase. A column is one variable through time."""

    name: str  # of the ContinuousSet
    program: Program
    grid: Grid
    names: list[str]  # of the columns
    units: list[str]  # of the columns; empty where the model gives none
    time_units: str  # of physical time
    index: Array  # nodes x columns: positions in x; -1 where no row uses the variable
    states: Array  # columns
    rates: Array  # the column of each state's derivative
    level: Array  # of each column: the order of the derivative that it is, or 0
    held: Array  # which columns `lobatto.hold` restricts
    constraints: PathConstraints
    totals: list[int]  # which of the Program's Totals are Integrals over this phase
    ends: PhysicalEnds
    phases: list[Layout] = field(default_factory=list)  # all of the problem's

    def __post_init__(self) -> None:
        self.present = self.index >= 0
        self.has_unused = not self.present.all()
        self.representatives = self.index.max(axis=0, initial=-1)  # one variable of each column
        self.node_of, self.column_of = locate(self.index, self.program.width)
        self.is_state, self.is_rate = np.zeros((2, len(self.names)), dtype=bool)
        self.is_rate[self.rates] = True
        self.is_state[self.states], self.is_rate[self.states] = True, False
        self.controls = np.flatnonzero(~self.is_state & ~self.is_rate)

    @abstractmethod
    def unused_fixed(self) -> Array:
        """Nodes x columns: the values of fixed variables that no row uses; NaN elsewhere."""

    def columns(self, vector: Array, missing: Any = np.nan) -> Array:
        """A vector over the Program's variables, as nodes x columns."""
        return np.where(self.present, vector.take(self.index), missing)

    def assign(self, vector: Array, table: Any, where: Any = True) -> None:
        """The reverse of `columns`, in place."""
        chosen = self.present & where
        whole = table if np.shape(table) == chosen.shape else np.broadcast_to(table, chosen.shape)
        vector[self.index[chosen]] = np.asarray(whole)[chosen]

    def labels(self, columns: Array) -> list[str]:
        """The names of some columns."""
        return [self.names[column] for column in columns]

    @cached_property
    def control_index(self) -> Array:
        """Collocation nodes x controls: positions in x, or -1."""
        return self.index[self.grid.collocated][:, self.controls]

    @cached_property
    def collocation(self) -> Collocation:
        """Read from the rows themselves, so that scaled or edited equations count as they are."""
        functions, rows = self.program.rows, np.flatnonzero(self.program.collocation_rows)
        linear = not np.diff(functions.mixing.indptr)[rows].any()
        entries = take_rows(functions.linear if linear else functions.incidence, rows)
        ours = self.node_of[entries.indices] >= 0
        row, variable = rows_of(entries)[ours], entries.indices[ours]
        node, column = self.node_of[variable], self.column_of[variable]
        width, count = len(self.names), len(self.states)

        def lowest(numbers: Array) -> Array:
            found = np.full(len(rows), np.iinfo(int).max)
            np.minimum.at(found, row, numbers)
            return found[row]

        first, owner = lowest(node), lowest(self.level[column] * width + column) % width
        state_of, rate_of = np.full((2, width), -1)
        state_of[self.states], rate_of[self.states] = np.arange(count), self.rates
        # Equations of another set stay at one node; those of a mixed derivative hold other columns.
        proper = lowest(((column == owner) | (column == rate_of[owner])).astype(int)) > 0
        proper &= (state_of[owner] >= 0) & (-lowest(-node) > first)
        element = np.searchsorted(self.grid.starts, first, side="right") - 1
        return Collocation(
            rows[np.bincount(row[proper], minlength=len(rows)) > 0],
            rows[row[proper]],
            variable[proper],
            entries.data[ours][proper] if linear else None,
            ((node + element) * count + state_of[owner])[proper],
            (column == owner)[proper],
        )

    @cached_property
    def has_linear_rates(self) -> bool:
        """Whether the derivatives enter every row with constant factors."""
        columns = self.column_of[self.program.rows.terms.gradient_variable]
        return not self.is_rate[columns[columns >= 0]].any()

    @cached_property
    def is_explicit(self) -> bool:
        """Whether the only path equations give one derivative each, linearly."""
        equations = self.constraints.rows.max(axis=0)[self.constraints.equations]
        which, variables = columns_in(self.program.rows.linear, equations)
        columns = self.column_of[variables]
        counts = np.bincount(which[(columns >= 0) & self.is_rate[columns]], None, len(equations))
        one_each = bool((counts == 1).all()) and len(equations) <= self.is_rate.sum()
        return self.has_linear_rates and one_each

    @cached_property
    def statics(self) -> Array:
        """The variables in path constraints and integrands that do not belong to their time."""
        written = self.expressions >= 0
        which, variables = self.program.expressions.variables_in(self.expressions[written])
        return np.unique(variables[self.node_of[variables] != np.nonzero(written)[0][which]])

    @cached_property
    def expressions(self) -> Array:
        """Nodes x (constraints, then integrands), among the Program's; -1 where there is none."""
        constraints = np.append(self.program.constraint_expressions, -1)[self.constraints.rows]
        return np.column_stack([constraints, *(self.program.totals[k].terms for k in self.totals)])


AnyLayout = TypeVar("AnyLayout", bound=Layout)


def locate(index: Array, width: int) -> tuple[Array, Array]:
    """The row and the column of `index` in which each of `width` variables stands, or -1."""
    row_of, column_of = np.full((2, width), -1)
    present = index >= 0
    row_of[index[present]], column_of[index[present]] = np.nonzero(present)
    return row_of, column_of


def joined_phases(layouts: list[AnyLayout]) -> list[AnyLayout]:
    """The layouts of one Program, each of which now knows the others."""
    for layout in layouts:
        layout.phases = list(layouts)
    return layouts


def static_variables(program: Program, layouts: Sequence[Layout]) -> Array:
    """The positions of the variables that belong to no phase. Totals are left out."""
    static = np.ones(program.variable_count, dtype=bool)
    for layout in layouts:
        static &= layout.node_of[: len(static)] < 0
    return np.flatnonzero(static)


def shared_columns(old: Layout, new: Layout) -> tuple[list[int], list[int]]:
    """The columns that two layouts of one phase both have: in the first, and in the second."""
    known = {name: column for column, name in enumerate(old.names)}
    shared = [column for column, name in enumerate(new.names) if name in known]
    return [known[new.names[column]] for column in shared], shared


def matching_statics(
    old: Program, old_layouts: Sequence[Layout], new: Program, new_layouts: Sequence[Layout]
) -> Array:
    """For each new variable of no phase, the old one of the same name; -1 for all others."""
    known = {old.variable_name(k): k for k in static_variables(old, old_layouts).tolist()}
    sources, statics = np.full(new.width, -1), static_variables(new, new_layouts)
    sources[statics] = [known.get(new.variable_name(k), -1) for k in statics.tolist()]
    return sources


def matching_variables(
    old: Program, old_layouts: Sequence[Layout], new: Program, new_layouts: Sequence[Layout]
) -> Array:
    """For each variable of a new Program on the same mesh, the old one of the same name, or -1."""
    sources = matching_statics(old, old_layouts, new, new_layouts)
    for before, after in zip(old_layouts, new_layouts, strict=True):
        table, (theirs, ours) = np.full(after.index.shape, -1), shared_columns(before, after)
        table[:, ours] = before.index[:, theirs]
        after.assign(sources, table)
    return sources
