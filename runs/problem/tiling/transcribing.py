"""A Reference and a mesh for each phase, as a Transcription."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.component_namer import index_repr

from ....discretizations.arrays import Array
from ....discretizations.dae.stand_ins import Indexed
from ....discretizations.schemes.grid import Grid
from ....discretizations.schemes.interpolation import Places
from ...nlp.copies import copied, linear_functions, stacked
from ...nlp.csr import INDEX, from_parts
from ...nlp.functions import Functions, joined, rows_of
from ...nlp.program import ArrayProgram, Point, Scaling, Total, program_rows
from ..instants import Limits, Sampled
from ..layout import Layout, joined_phases
from ..transcription import Transcription
from .columns import ColumnTemplate
from .reference import Reference
from .template import DoesNotFit, Nodes, PhaseTemplate, Tiled


@dataclass(eq=False, kw_only=True)
class TiledLayout(Layout):
    """A phase that was transcribed by arrays."""

    reference: Reference
    columns_in_time: ColumnTemplate
    sources: Array  # the node of the reference that each node takes after
    outside: Array  # see `_Variables`; the Totals are counted back from the end

    def unused_fixed(self) -> Array:
        """Those of the reference."""
        return self.columns_in_time.layout.unused_fixed()[self.sources]

    def sample(self, point: Point, places: Places) -> Sampled:
        """The path constraints and integrands at places inside the elements."""
        template, grid, count = self.columns_in_time.template, self.grid, len(places.elements)
        middles = (grid.breakpoints[:-1] + grid.lengths / 2)[places.elements]
        inner, intervals = np.ones(count, dtype=bool), template.layout.grid.element_of(middles)
        nodes, known = template.nodes_at(places.times, inner, intervals), self.reference.point
        index = np.arange(count * len(self.names)).reshape(count, -1)
        outside = index.size + np.arange(len(self.outside))
        with self.reference.sealed():
            tiled = template.tile(nodes, index, outside, index.size + len(outside), known)
            _, lower, upper, fixed = self.columns_in_time.at(nodes, known, with_guess=False)
        path, absent = _path_columns(template), ~template.layout.present[nodes.sources]
        kept = np.append(path, np.arange(len(template.series), tiled.numbers.shape[1]))
        position = np.full(len(point.x), -1)
        position[self.outside[self.outside != _INNER]] = outside[self.outside != _INNER]
        return Sampled(
            tiled.functions,
            tiled.numbers[:, kept],
            index,
            position[self.statics],
            np.append(np.zeros(index.size), point.x[self.outside * (self.outside != _INNER)]),
            np.append(known.p, tiled.p),
            Limits(tiled.lower[:, path], tiled.upper[:, path], lower, upper, fixed | absent),
            steady=not template.varies[:, kept].any(),
        )


_INNER = np.iinfo(np.intc).min  # marks a variable at an inner node of the reference


def _path_columns(template: PhaseTemplate) -> Array:
    """Which of the template's series are the path constraints of its Layout."""
    some_row = template.rows.max(axis=0, initial=-1).tolist()
    return np.array(
        [some_row.index(row) for row in template.layout.constraints.rows.max(axis=0)], int
    )


def _nodes_of(template: PhaseTemplate, grid: Grid) -> Nodes:
    own = template.layout.grid
    if not np.isin(own.breakpoints, grid.breakpoints).all():
        raise DoesNotFit("the mesh lacks a time of the model's own")
    inner = np.ones(len(grid.times), dtype=bool)
    inner[grid.starts[np.searchsorted(grid.breakpoints, own.breakpoints)]] = False
    intervals = (np.cumsum(~inner) - 1).clip(max=len(own.rules) - 1)
    return template.nodes_at(grid.times, inner, intervals)


def _name_at(series: Indexed, times: Array, node: int) -> str:
    return series.component.name + index_repr(series.indices([float(times[node])])[0])


class _Variables(NamedTuple):
    """The columns of each phase in turn, then the static variables, then the Totals."""

    indices: list[Array]  # of each phase
    origins: Array  # the variable of the reference that each takes after
    outside: Array  # the new position of each variable of the reference; -1 at inner nodes

    @classmethod
    def of(cls, reference: Reference, nodes: Sequence[Nodes]) -> _Variables:
        indices, origins, first = [], [], 0
        outside = np.full(reference.program.width, -1)
        for template, (_, sources, inner, _) in zip(reference.phases, nodes, strict=True):
            old = template.layout.index[sources]
            index = np.full(old.shape, -1)
            index.T[old.T >= 0] = first + np.arange((old >= 0).sum())
            own = (old >= 0) & ~inner[:, None]
            outside[old[own]] = index[own]
            indices.append(index)
            origins.append(old.T[old.T >= 0])
            first += len(origins[-1])
        totals = np.arange(reference.program.variable_count, reference.program.width)
        origins.append(np.append(reference.statics, totals))
        outside[origins[-1]] = first + np.arange(len(origins[-1]))
        return cls(indices, joined(origins), outside)


class _Constraints:
    """Collects the expressions, and says which of them are constraints."""

    def __init__(self) -> None:
        self.parts: list[Functions] = []
        self.count = 0
        self.blocks: list[tuple[Array, ...]] = []  # expressions, origins, lower and upper limits
        self.namers: list[Callable[[int], str]] = []
        self.firsts = [0]

    def add_expressions(self, functions: Functions) -> int:
        """Returns the number of the first."""
        self.parts.append(functions)
        self.count += len(functions)
        return self.count - len(functions)

    def add(self, name: Callable[[int], str], *block: Array) -> Array:
        """Make some expressions into constraints, and return their rows."""
        self.blocks.append(tuple(np.broadcast_arrays(*block)))
        self.namers.append(name)
        self.firsts.append(self.firsts[-1] + len(block[0]))
        return np.arange(*self.firsts[-2:])

    def name(self, row: int) -> str:
        block = int(np.searchsorted(self.firsts, row, side="right")) - 1
        return self.namers[block](row - self.firsts[block])


def _add_series(
    found: _Constraints, template: PhaseTemplate, nodes: Nodes, tiled: Tiled, first: int
) -> Array:
    """The rows of a phase's own constraints, as nodes x series."""
    count, program = len(template.series), template.program
    series, at = np.nonzero(tiled.numbers[:, :count].T >= 0)
    origins = template.rows[nodes.sources[at], series]
    if (origins < 0).any() and not np.isin(series[origins < 0], _path_columns(template)).all():
        raise DoesNotFit("a constraint holds only between the nodes of the reference")

    def name(k: int) -> str:
        if nodes.inner[at[k]]:
            return _name_at(template.series[series[k]], nodes.times, at[k])
        return program.row_name(origins[k])

    rows = np.full((len(nodes.times), count), -1)
    limits = tiled.lower[at, series], tiled.upper[at, series]
    rows[at, series] = found.add(name, first + tiled.numbers[at, series], origins, *limits)
    return rows


class _Stencil(NamedTuple):
    """Some discretization equations of one state, as the parts of a CSR array."""

    times: Array  # that index the equations
    slopes: Array
    places: Array  # among the state's nodes, and then its derivative's
    counts: Array  # of the entries of each equation

    @classmethod
    def of(cls, grid: Grid, continuity: bool) -> _Stencil:
        equations = grid.equations
        chosen, matrices = equations.continuity == continuity, equations[:2]
        rows = joined([rows_of(matrix) for matrix in matrices])
        order = np.argsort(rows, kind="stable")
        order = order[chosen[rows[order]]]
        places = joined([m.indices + k * len(grid.times) for k, m in enumerate(matrices)])
        slopes, counts = joined([m.data for m in matrices], float), np.bincount(rows)
        return cls(
            grid.times[equations.anchors[chosen]], slopes[order], places[order], counts[chosen]
        )


def _add_defects(
    found: _Constraints, template: PhaseTemplate, grid: Grid, index: Array, width: int
) -> None:
    """The discretization equations, straight from the arrays of the grid."""
    stencil_of, parts, first = cache(partial(_Stencil.of, grid)), [], found.count
    for _, series, continuity, columns, origin in template.defects:
        times, slopes, places, counts = stencil_of(continuity)
        parts.append((slopes, index[:, columns].T.ravel()[places], counts))
        numbers = first + np.arange(len(times))
        found.add(partial(_name_at, series, times), numbers, np.array(origin), *np.zeros((2, 1)))
        first += len(times)
    slopes, variables, counts = (
        joined([part[k] for part in parts], float if k == 0 else INDEX) for k in range(3)
    )
    if (variables < 0).any():
        raise DoesNotFit("a state or a derivative is missing at some times")
    matrix = from_parts(slopes, variables, np.append(0, np.cumsum(counts)), width)
    found.add_expressions(linear_functions(matrix))


def _add_point_expressions(
    found: _Constraints, reference: Reference, variables: _Variables, point: Point
) -> tuple[list[Total], int]:
    """Conditions at single points. Returns the Totals, Integrals still to do, and the objective."""
    program, rows = reference.program, reference.point_rows
    along = {k for template in reference.phases for k in template.layout.totals}
    terms = [total.terms[: 0 if k in along else None] for k, total in enumerate(program.totals)]
    originals: list[Any] = [
        [program.objective_expression],
        program.constraint_expressions[rows],
        *terms,
    ]
    functions = copied(
        program.expressions,
        joined(originals),
        lambda _, k: variables.outside[k],
        len(variables.origins),
    )
    numbers = found.add_expressions(functions) + np.arange(len(functions))
    objective, own, *terms = np.split(numbers, np.cumsum(list(map(len, originals)))[:-1])
    found.add(
        lambda k: program.row_name(rows[k]), own, rows, point.row_lower[rows], point.row_upper[rows]
    )
    totals = [replace(total, terms=part) for total, part in zip(program.totals, terms, strict=True)]
    return totals, int(objective[0])


def _variable_names(
    reference: Reference, nodes: Sequence[Nodes], variables: _Variables
) -> Callable[[int], str]:
    def name(k: int) -> str:
        origin = variables.origins[k]
        for columns, at, index in zip(reference.columns, nodes, variables.indices, strict=True):
            if variables.outside[origin] < 0 and (column := columns.layout.column_of[origin]) >= 0:
                node = np.argmax(index[:, column] == k)
                return _name_at(columns.series[column], at.times, int(node))
        return reference.program.variable_name(origin)

    return name


def _layout(
    program: ArrayProgram,
    reference: Reference,
    number: int,
    grid: Grid,
    nodes: Nodes,
    variables: _Variables,
    rows: Array,
) -> TiledLayout:
    template = reference.phases[number]
    old, outside = template.layout, variables.outside
    same = {field.name: getattr(old, field.name) for field in fields(Layout)}
    from_end = np.where(outside >= program.variable_count, outside - program.width, outside)
    own: dict[str, Any] = {
        "program": program,
        "grid": grid,
        "index": variables.indices[number],
        "constraints": old.constraints._replace(rows=rows[:, _path_columns(template)]),
        "ends": old.ends._replace(positions=np.append(outside, -1)[old.ends.positions]),
    }
    return TiledLayout(
        **same | own,
        reference=reference,
        columns_in_time=reference.columns[number],
        sources=nodes.sources,
        outside=np.where(outside < 0, _INNER, from_end),
    )


def transcribe(
    reference: Reference,
    grids: Mapping[str, Grid],
    with_guess: bool,
    build_model: Callable[[], Any],
    point: Point | None = None,
) -> Transcription:
    """The problem on these grids, or DoesNotFit.

    Args:
        reference: The model, read.
        grids: By the name of each time set.
        with_guess: Give free variables the model's values. Otherwise theirs mean nothing.
        build_model: Makes the Pyomo model that the result stands for.
        point: The reference's limits and parameters, if not those that it was read with.
    """
    old, point = reference.program, reference.point if point is None else point
    chosen = [grids[template.layout.name] for template in reference.phases]
    nodes = list(map(_nodes_of, reference.phases, chosen))
    variables, found = _Variables.of(reference, nodes), _Constraints()
    width, values = len(variables.origins), [part[variables.origins] for part in point[:4]]
    totals, objective = _add_point_expressions(found, reference, variables, point)
    parameters, p, rows = list(old.parameters), point.p, []
    for columns, grid, at, index in zip(
        reference.columns, chosen, nodes, variables.indices, strict=True
    ):
        template = columns.template
        with reference.sealed():
            tiled = template.tile(at, index, variables.outside, width, point, len(p))
            for vector, table in zip(values, columns.at(at, point, with_guess), strict=True):
                vector[index[index >= 0]] = table[index >= 0]
        first = found.add_expressions(tiled.functions)
        rows.append(_add_series(found, template, at, tiled, first))
        _add_defects(found, template, grid, index, width)
        parameters, p = parameters + tiled.parameters, np.append(p, tiled.p)
        integrands = first + tiled.numbers[:, len(template.series) :].T
        for k, terms in zip(template.layout.totals, integrands, strict=True):
            totals[k] = replace(totals[k], weights=grid.weights, terms=terms)

    expressions = stacked(found.parts, width)
    numbers, origins, lower, upper = map(np.concatenate, zip(*found.blocks, strict=True))
    last = np.arange(old.constraint_count, len(old.rows))  # the Totals' rows, and the objective
    origins, scaling = np.append(origins, last), old.given_scaling

    program = ArrayProgram(
        name=old.name,
        rows=program_rows(expressions, numbers, totals, objective),
        expressions=expressions,
        constraint_expressions=numbers,
        objective_expression=objective,
        totals=totals,
        collocation_rows=old.collocation_rows[origins],
        rates=old.rates[variables.origins],
        parameters=parameters,
        has_objective=old.has_objective,
        sense=old.sense,
        variable_name=_variable_names(reference, nodes, variables),
        row_name=lambda row: found.name(row) if row < len(numbers) else old.row_name(origins[row]),
        given_scaling=scaling
        and Scaling(
            scaling.variables[variables.origins], np.append(scaling.factors, np.nan)[origins]
        ),
        origin=old,
        reread=lambda: transcribe(reference, grids, False, build_model, old.read()).point,
        build_model=build_model,
    )
    layouts: list[Layout] = [
        _layout(program, reference, number, grid, at, variables, rows[number])
        for number, (grid, at) in enumerate(zip(chosen, nodes, strict=True))
    ]
    limits = np.append(lower, point.row_lower[last]), np.append(upper, point.row_upper[last])
    x, least, most, fixed = values
    return Transcription(program, joined_phases(layouts), Point(x, least, most, fixed, p, *limits))
