"""Give a Pyomo model the values and the duals of a solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.compiling.compiled import CompiledModel
from ..nlp.program import Program
from ..solvers.outcome import Outcome
from ..solvers.suffixes import load_duals
from .layout import Layout, matching_variables
from .reading import ModelLayout, read_model
from .trajectory import SolvedPhase


def _renumbered(
    outcome: Outcome,
    program: Program,
    old: Sequence[Layout],
    own: CompiledModel,
    new: Sequence[Layout],
) -> Outcome:
    """The outcome of `program`, for another Program that has the same names."""
    sources, point = matching_variables(program, old, own, new), own.read()

    def moved(vector: Array, default: Any) -> Array:
        return np.where(sources >= 0, vector[sources], default)

    y = np.zeros(len(own.rows))
    if any(suffix.import_enabled() for suffix in own.structure.suffixes):  # names are slow
        by_name = {program.row_name(row): dual for row, dual in enumerate(outcome.y.tolist())}
        y[:] = [by_name.get(own.row_name(row), 0.0) for row in range(len(y))]
    bounds = outcome.on_bounds and (
        moved(outcome.on_bounds[0], 0.0),
        moved(outcome.on_bounds[1], 0.0),
    )
    return replace(
        outcome, point=point._replace(x=moved(outcome.point.x, point.x)), y=y, on_bounds=bounds
    )


def load_solution(
    model: Any, program: Program, phases: Sequence[SolvedPhase], outcome: Outcome
) -> None:
    """Load a solution of `program` into the model that it was read from, or stands for."""
    solved = [phase.layout for phase in phases]
    if isinstance(program, CompiledModel):
        layouts = [layout for layout in solved if isinstance(layout, ModelLayout)]
    else:
        own, layouts = read_model(model, [model.find_component(one.name) for one in solved])
        program, outcome = own, _renumbered(outcome, program, solved, own, layouts)
    for layout, phase in zip(layouts, phases, strict=True):
        if not layout.has_unused:
            continue
        tables = dict(zip(phase.layout.names, phase.table.T, strict=True))
        for node, column, member in layout.unused():
            if not member.fixed and np.isfinite(number := tables[layout.names[column]][node]):
                member.set_value(float(number), skip_validation=True)
    program.write(outcome.point.x)
    load_duals(model, program, outcome)
