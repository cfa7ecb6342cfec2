"""From a solver's outcome to a Solution whose tables are computed on demand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...discretizations.arrays import Array
from ...discretizations.schemes.grid import physical_times
from ..optimality.costates import Costates, costates_of, hamiltonian_of
from ..optimality.junctions import switch_table
from ..optimality.multipliers import path_multipliers, point_multipliers
from ..optimality.reached import reached_limits
from ..optimality.solved import Solved
from ..problem.trajectory import SolvedPhase
from ..sensitivity.datum import remember_data
from .record import TIME, Facts, PhaseRecord, Record, Tables
from .solution import Solution

# A costate is only rounding error below this share of the largest, each taken times its state:
# the solver's tolerance. Costates that are truly zero were seen at up to a third of it.
_NOISE_AMONG_COSTATES = 1e-10
# All of them are, below this share of the objective's curvature: the rounding of its gradient.
_NOISE_OF_GRADIENT = 1e-14


def _without_noise(phase: SolvedPhase, whole: Solved) -> Costates:
    """The costates, with exact zeros for any that is rounding error over the whole phase."""
    found = costates_of(phase)
    peaks, sizes = np.abs(np.vstack(found)).max(axis=0), phase.magnitudes[phase.layout.states]
    effects = peaks * np.maximum(sizes, 1.0)  # a state near zero can have a real costate
    noise = effects < _NOISE_AMONG_COSTATES * (peaks * sizes).max(initial=0.0)
    if (peaks < _NOISE_AMONG_COSTATES).all():
        noise |= effects < _NOISE_OF_GRADIENT * whole.objective_reach[1]
    return Costates(*(np.where(noise, 0.0, part) for part in found))


class _PhaseTables:
    """Each method computes the table of its name."""

    NAMES = (
        "states controls derivatives costates costate_jumps hamiltonian multipliers extrapolated "
        "switches units limits arcs"
    ).split()

    def __init__(self, phase: SolvedPhase, whole: Solved) -> None:
        self.phase, self.whole, self.layout, self.grid = phase, whole, phase.layout, phase.grid

    def record(self) -> PhaseRecord:
        tables = Tables({name: getattr(self, name) for name in self.NAMES})
        return PhaseRecord(self.layout.name, self.grid, self.phase.span, tables)

    @cached_property
    def _costates(self) -> Costates:
        return _without_noise(self.phase, self.whole)

    @cached_property
    def _reached(self) -> Any:
        return reached_limits(self.phase)

    @cached_property
    def _times(self) -> pd.Index:
        return pd.Index(self.phase.physical(self.grid.times), name="time")

    def _frame(self, values: Array, columns: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._times, self.layout.labels(columns), copy=True)

    def _per_physical_time(self, values: Array) -> Array:
        return values / (self.phase.stretch or np.nan)

    def states(self) -> pd.DataFrame:
        return self._frame(self.phase.table[:, self.layout.states], self.layout.states)

    def controls(self) -> pd.DataFrame:
        return self._frame(self.phase.table[:, self.layout.controls], self.layout.controls)

    def derivatives(self) -> pd.DataFrame:
        rates = self._per_physical_time(self.phase.table[:, self.layout.rates])
        return self._frame(rates, self.layout.states)

    def costates(self) -> pd.DataFrame:
        return self._frame(self._costates.values, self.layout.states)

    def costate_jumps(self) -> pd.DataFrame:
        jumps = self._costates.starts - self._costates.values[self.grid.starts[:-1]]
        return pd.DataFrame(jumps, columns=self.layout.labels(self.layout.states))

    def hamiltonian(self) -> pd.Series:
        values = self._per_physical_time(hamiltonian_of(self.phase, self._costates.values))
        return pd.Series(values, self._times, name="hamiltonian")

    def multipliers(self) -> pd.DataFrame:
        return pd.DataFrame(path_multipliers(self.phase, self.whole.outcome), self._times)

    def extrapolated(self) -> pd.DataFrame:
        return self._frame(self.phase.loose[:, self.layout.controls], self.layout.controls)

    def switches(self) -> pd.DataFrame:
        return switch_table(self.phase)

    def units(self) -> dict[str, str]:
        """Of the columns and the time, where the model gives any."""
        layout = self.layout
        every = dict(zip(layout.names, layout.units, strict=True)) | {TIME: layout.time_units}
        return {name: units for name, units in every.items() if units}

    def limits(self) -> dict[str, pd.DataFrame]:
        return {name: pd.DataFrame(one, self._times) for name, one in self._reached.levels.items()}

    def arcs(self) -> Any:
        return self._reached.arcs


def pass_record(
    solved: Solved, iterations: int | None, seconds: float, error: float = np.nan
) -> dict[str, Any]:
    """One row of the history, with the mesh for its plot."""
    meshes = [(phase.layout.name, phase.grid, phase.span) for phase in solved.phases]
    return {
        "elements": sum(len(grid.rules) for _, grid, _ in meshes),
        "nodes": sum(len(grid.times) for _, grid, _ in meshes),
        "error": error,
        "objective": np.nan if not solved.program.has_objective else solved.outcome.objective,
        "iterations": np.nan if iterations is None else iterations,
        "seconds": seconds,
        "meshes": meshes,
    }


def _meshes(passes: Sequence[dict[str, Any]]) -> pd.DataFrame:
    rows = [
        (number, name, *ends[k : k + 2], len(rule.nodes))
        for number, record in enumerate(passes, 1)
        for name, grid, span in record["meshes"]
        for ends in [physical_times(grid, span, grid.breakpoints)]
        for k, rule in enumerate(grid.rules)
    ]
    return pd.DataFrame(rows, columns=["pass", "phase", "start", "end", "points"])


def solution_of(
    solved: Solved, solver: str, passes: Sequence[dict[str, Any]], **changes: Any
) -> Solution:
    """The public view. `changes` replace fields of its Facts."""
    program, outcome = solved.program, solved.outcome
    remember_data(solved)
    has_objective = program.has_objective
    counts = [record["iterations"] for record in passes]
    facts = Facts(
        name=program.name,
        objective=outcome.objective if has_objective else None,
        sense=("minimize" if program.sense > 0 else "maximize") if has_objective else None,
        success=outcome.solved,
        message=outcome.reason,
        solver=solver,
        iterations=None if any(map(math.isnan, counts)) else int(sum(counts)),
        seconds=sum(record["seconds"] for record in passes),
    )
    tables = {
        "parameters": lambda: pd.Series(solved.parameters, name="value", dtype=float),
        "endpoint_multipliers": lambda: pd.Series(
            point_multipliers(program, outcome, solved.phases), name="multiplier", dtype=float
        ),
        "may_not_be_unique": solved.may_not_be_unique,
        "not_unique": solved.not_unique,
        "history": lambda: pd.DataFrame(
            list(passes), pd.RangeIndex(1, len(passes) + 1, name="pass")
        ).drop(columns="meshes"),
        "meshes": lambda: _meshes(passes),
    }
    phases = [_PhaseTables(phase, solved).record() for phase in solved.phases]
    return Solution(
        Record(replace(facts, **changes) if changes else facts, phases, Tables(tables)), solved
    )
