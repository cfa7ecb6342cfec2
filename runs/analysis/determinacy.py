"""Which variables the equations leave free, and which equations are too many.

IDAES gives the Dulmage-Mendelsohn partition. Its under-determined part holds everything that a
control affects, so a matching within it then picks out the few variables that are the choices.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ...discretizations.polynomials import Array
from ..solver.program import Point, Program
from .layout import Layout

# How readily a variable is taken for a free choice, and not for the result of an equation.
_STATE, _RATE, _DEFINED, _ALGEBRAIC, _BOUNDED, _UNUSED_RATE, _WEIGHTLESS, _STATIC, _START = range(
    1, 10
)


class Determinacy(NamedTuple):
    """Positions among a Program's variables and rows."""

    controls: Array  # free at their own times
    constants: Array  # free initial states and parameters
    unused_rates: Array  # derivatives that only the discretization holds
    crowded_rows: Array  # together, more equations than the variables in them
    surplus: int


def _path_rows(program: Program, layouts: Sequence[Layout]) -> Array:
    flags = np.zeros(len(program.rows), dtype=bool)
    for layout in layouts:
        flags[layout.families.rows[layout.families.rows >= 0]] = True
    return flags & ~program.collocation_rows


def _ranks(program: Program, layouts: Sequence[Layout], point: Point) -> Array:
    ranks = np.full(len(point.x), float(_STATIC))
    conditions = point.equalities & ~program.collocation_rows & ~_path_rows(program, layouts)
    conditioned = (1.0 * conditions) @ program.rows.incidence > 0
    bounded = np.isfinite(point.lower) | np.isfinite(point.upper)
    used = (1.0 * ~program.collocation_rows) @ program.rows.incidence > 0
    for layout in layouts:
        limited = layout.columns(bounded, False).any(axis=0)
        unused = layout.is_rate & ~layout.columns(used | point.fixed, False).any(axis=0) & ~limited
        kinds = [layout.is_state, unused, layout.is_rate, layout.families.defined, limited]
        column = np.select(kinds, [_STATE, _UNUSED_RATE, _RATE, _DEFINED, _BOUNDED], _ALGEBRAIC)
        # Of two alike, the one declared last is the choice, and at every time.
        column = column + np.arange(len(column)) / (2 * len(column))
        table = np.tile(column, (len(layout.times), 1))
        table[~layout.grid.collocated[:, None] & ~layout.is_state] = _WEIGHTLESS
        table[0, layout.is_state & ~layout.columns(conditioned, False)[0]] = _START
        layout.assign(ranks, table)
    return ranks


def determinacy(
    model: Any, program: Program, layouts: Sequence[Layout], point: Point
) -> Determinacy:
    """Structure alone: equations that are dependent only in their numbers are not found."""
    from idaes.core.util import DiagnosticsToolbox

    parts = DiagnosticsToolbox(model).get_dulmage_mendelsohn_partition()
    loose, loose_rows, tight, tight_rows = (
        found[found >= 0]
        for numbering, part in zip((program.variables, program.row_numbers) * 2, parts, strict=True)
        for found in [numbering.find(list(chain.from_iterable(part)))]
    )
    incidence, own = program.rows.incidence, len(program.pyomo_variables)
    ranks = _ranks(program, layouts, point)
    # Equations reach an Integral's variables through its Total, which is matched like any other.
    sums = np.arange(len(program.constraints), len(program.rows) - 1)
    columns, rows = np.append(loose, np.arange(own, len(ranks))), np.append(loose_rows, sums)
    ranks[own:] = _STATE / 2
    edges = incidence[rows][:, columns].tocoo()
    # States come from integration. To solve a path equation for one is to differentiate it.
    on_path = _path_rows(program, layouts)[rows[edges.row]]
    backward = on_path & (ranks[columns[edges.col]].astype(int) == _STATE)
    costs = ranks[columns[edges.col]] + 2 * _START * backward
    graph = csr_array((costs, (edges.row, edges.col)), shape=edges.shape)
    matched = min_weight_full_bipartite_matching(graph)[1] if len(rows) else []
    in_equations = (1.0 * point.equalities)[: len(program.constraints)] @ (
        incidence[: len(program.constraints)]
    )
    alone = np.setdiff1d(np.flatnonzero((in_equations == 0)[:own]), tight)
    free = np.union1d(np.delete(columns, matched), np.setdiff1d(alone, loose))
    free = free[~point.fixed[free] & (free < own)]
    kind = ranks[free].astype(int)
    constant = (kind > _WEIGHTLESS) | (kind == _STATE)
    # An equation between fixed variables alone takes nothing from the others.
    crowded = tight_rows[(incidence[tight_rows] @ (1.0 * ~point.fixed)) > 0]
    return Determinacy(
        controls=free[~constant & (kind != _WEIGHTLESS)],
        constants=free[constant],
        unused_rates=np.flatnonzero(ranks.astype(int) == _UNUSED_RATE),
        crowded_rows=np.sort(crowded),
        surplus=len(crowded) - len(tight),
    )
