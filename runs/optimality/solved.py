"""A transcription at a solver's last iterate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.compiling.loose_ends import undetermined_count
from ..nlp.functions import forget_cached
from ..nlp.program import Program
from ..optimality.costates import costates_of
from ..optimality.multipliers import not_unique
from ..problem.angles import unwrapped
from ..problem.extrapolation import extrapolate
from ..problem.layout import Layout, static_variables
from ..problem.loading import load_solution
from ..problem.trajectory import ACTIVE, SolvedPhase
from ..solvers.outcome import Outcome

_NEARLY_ZERO = 1e-3  # of what an objective is made of: below it, the digits that cancel are lost
_FAINTEST = 1e-7  # a state that decays by ten orders of magnitude counts as gone, from there on


class Stretching(NamedTuple):
    """How the times of one phase move with the variables that shift its switches."""

    anchors: Array  # times of the set; what lies between two is stretched evenly
    shifts: Array  # the position in x of each anchor's shift; -1 where it is held
    horizon: float  # the unit of a shift

    def moves(self, x: Array, times: Array) -> Array:
        """How far these times move at x. That is linear, so x may also be a change in x."""
        return np.interp(times, self.anchors, self.horizon * np.append(x, 0.0)[self.shifts])


def _solved_phase(layout: Layout, outcome: Outcome, sizes: Array) -> SolvedPhase:
    """With extrapolated values where no equation gives one. They are also put in `outcome`."""
    table, loose = extrapolate(layout, outcome.point, sizes)
    layout.assign(outcome.point.x, table, loose)
    if layout.has_unused:
        given = layout.unused_fixed()
        known = loose & np.isfinite(given)
        table, loose = np.where(known, given, table), loose & ~known
    return SolvedPhase(layout, outcome.point, outcome.y, sizes, table, loose)


class Solved:
    """A Program at a solver's last iterate."""

    def __init__(
        self, program: Program, layouts: Sequence[Layout], outcome: Outcome, sizes: Array
    ) -> None:
        point = unwrapped(layouts, outcome.point)
        self.program, self.sizes = program, sizes
        self.outcome = replace(outcome, point=point._replace(x=point.x.copy()))
        self.phases = [_solved_phase(layout, self.outcome, sizes) for layout in layouts]
        self.located: Solved | None = None  # the same, with the switch times as variables
        self.stretching: dict[str, Stretching] = {}  # by phase, if this has such variables
        # After refinement: solves it again with each phase's elements cut into so many parts.
        self.divider: Callable[[Solved, Mapping[str, Array]], Solved | None] | None = None
        self._model: Any = None

    def load(self) -> Any:
        """The Pyomo model. The first call makes it if need be, and gives it the solution."""
        if self._model is None:
            model = self.program.pyomo_model()
            load_solution(model, self.program, self.phases, self.outcome)
            self._model = model
        return self._model

    def release(self) -> None:
        """Free most of the memory of a pass that has been left behind. It stays usable."""
        program = self.program
        program.kept.clear()
        forget_cached(program.rows, program.expressions, *self.phases)
        forget_cached(*(phase.layout for phase in self.phases))
        for terms in (program.rows.terms, program.expressions.terms):
            terms.release()
        if self.located is not None:
            self.located.release()

    @cached_property
    def statics(self) -> Array:
        """The positions of the variables that belong to no phase."""
        return static_variables(self.program, [phase.layout for phase in self.phases])

    @cached_property
    def parameters(self) -> dict[str, float]:
        """Their values by name, in order of declaration."""
        ordered, x = self.program.in_declared_order(self.statics), self.outcome.point.x
        return {self.program.variable_name(k): float(x[k]) for k in ordered.tolist()}

    @cached_property
    def objective_size(self) -> float:
        """What the objective's error is relative to: itself, unless it is nearly zero."""
        (slope, curvature), size = self.objective_reach, abs(self.outcome.objective)
        if size < _NEARLY_ZERO * slope:
            slope = float(np.fmin(slope, max(self._largest_share(), _FAINTEST * slope)))
        return max(size, _NEARLY_ZERO * slope, _NEARLY_ZERO**2 * curvature) or 1.0

    def _largest_share(self) -> float:
        """The most that the objective changes when a value changes by itself, or a limit moves.

        An objective that is small because large numbers cancel has a large share. One that is read
        off a state that has decayed has not: costate times state is as small as it is, throughout.
        """
        program, outcome, (x, _, _, fixed, p, _, _) = self.program, self.outcome, self.outcome.point
        if outcome.on_bounds is None:
            return np.inf
        values, shares = np.abs(x), []
        for phase in self.phases:
            is_noise = phase.magnitudes > np.nanmax(np.abs(phase.table), axis=0)
            table = np.where(is_noise, phase.magnitudes, np.abs(phase.table))
            phase.layout.assign(values, table)
            shares.append(np.abs(costates_of(phase).values * table[:, phase.layout.states]))
        own = np.arange(len(program.rows)) >= program.constraint_count
        limits = ~own & (self.point_rows | ~outcome.point.equalities)
        with np.errstate(all="ignore"):
            direct, limited = (
                np.abs(program.rows.gradient(x, p, outcome.y * rows)) for rows in (own, limits)
            )
        forces = direct * values + (limited + np.abs(outcome.on_bounds).sum(axis=0)) * self.sizes
        return float(max([np.nansum(forces[~fixed]), *(s.max(initial=0.0) for s in shares)]))

    @cached_property
    def objective_reach(self) -> tuple[float, float]:
        """The objective's first- and second-order change when each variable changes by its size."""
        program, point = self.program, self.outcome.point
        own = np.arange(program.constraint_count, len(program.rows))
        rows, weights = program.rows.view(own), self.outcome.y[own]
        sizes = np.where(point.fixed, 0.0, self.sizes)
        with np.errstate(all="ignore"):
            first = np.nansum(np.abs(rows.gradient(point.x, point.p, weights)) * sizes)
            second = np.nansum(sizes * (abs(rows.hessian(point.x, point.p, weights)) @ sizes))
        return float(first), float(second)

    @property
    def is_feasibility_problem(self) -> bool:
        """Whether there is no objective, or only a constant one."""
        rows = self.program.rows
        return all(part.indptr[-2] == part.indptr[-1] for part in (rows.linear, rows.mixing))

    def spare_freedom(self) -> int:
        """Free variables less equations, leaving out what was only extrapolated."""
        point, incidence = self.outcome.point, self.program.rows.incidence
        loose = np.zeros(len(point.x), dtype=bool)
        for phase in self.phases:
            phase.layout.assign(loose, phase.loose)
        free = ~point.fixed & ~loose
        rows = point.equalities & (incidence @ (1.0 * free) > 0) & (incidence @ (1.0 * loose) == 0)
        return undetermined_count(self.program, rows, free)

    def not_unique(self) -> list[str]:
        """The costates and multipliers for which other values would serve equally well."""
        if not self.outcome.solved or self.is_feasibility_problem:
            return []
        if self.located is None and not self.may_not_be_unique():
            return []
        names = not_unique(self.program, self.outcome, self.phases, self.sizes)
        states = {
            f"bounds of {name}" for p in self.phases for name in p.layout.labels(p.layout.states)
        }
        if self.located is None:
            return names
        # With every control on a bound, only the freedom of the switch times determines them.
        # That solve also left out the bounds on which a state merely rests.
        return list(dict.fromkeys([*self.located.not_unique(), *(n for n in names if n in states)]))

    def may_not_be_unique(self) -> bool:
        """False for plain initial-value dynamics, which spares a factorization."""
        point = self.outcome.point
        room = np.minimum(point.x - point.lower, point.upper - point.x)
        limited = point.fixed | (room <= ACTIVE * self.sizes)
        for layout in (phase.layout for phase in self.phases):
            plain = layout.is_explicit and len(layout.constraints.names) == layout.is_rate.sum()
            pinned = layout.columns(limited, False)[1:, layout.is_state | layout.is_rate].any()
            if pinned or not plain or not layout.grid.rules[0].integral_form:
                return True
        return bool(self.point_rows.any())

    @cached_property
    def point_rows(self) -> Array:
        """Which rows are the user's constraints, and not along a path."""
        rows = ~self.program.collocation_rows
        rows[self.program.constraint_count :] = False
        for constraints in (phase.layout.constraints for phase in self.phases):
            rows[constraints.rows[constraints.rows >= 0]] = False
        return rows
