"""Solve without the false obstacles that some bounds put in the way.

Bounds a whole turn apart exclude no direction, yet an angle that reaches one cannot go on to the
other. These and redundant bounds are loosened for the solver, and the result is brought back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.program import Point
from ..problem.angles import TURNS, Angle, angles_of, centred, unwrapped
from ..problem.layout import Layout
from ..problem.transcription import Transcription
from ..solvers.outcome import Outcome
from .redundant_bounds import implied_by_norm, invariant_margins
from .task import Task, staying_near, total_iterations

_WHOLE_TURN = 0.999  # of a turn: bounds written as -3.14 and 3.14 mean the whole circle
_OVERSHOOT = 1e-9  # of a variable's size: no more than the solver's tolerance leaves
_BEARINGS = 8  # directions to try round the circle; the solver finds the best from within 23°
_CLEARLY = 0.05  # the share of the range of H over all directions by which another must be better
_MOST_AIMS = 4
_AGAIN = {**staying_near(1e-4), "max_iter": 150}

Extra = TypeVar("Extra")
Run = Callable[[Point, Mapping[str, Any]], tuple[Outcome, Extra]]  # from a start, with hints


class Loosening:
    """The bounds of one transcription that the solver is better off without."""

    def __init__(self, nlp: Transcription, sizes: Array, task: Task) -> None:
        self.layouts, self.point, self.sizes, self.task = nlp.layouts, nlp.point, sizes, task
        loosens = task.backend.is_ours  # other solvers take their bounds from the model
        self.margins = np.zeros((2, len(sizes)))  # by which the lower and upper bounds are moved
        self.clipped = np.zeros(len(sizes), dtype=bool)  # where passing one is the mesh's error
        with np.errstate(all="ignore"):
            for layout in nlp.layouts if loosens else ():
                if task.refining:
                    found = invariant_margins(layout, nlp.point, sizes)
                    for margins, own in zip(self.margins, found, strict=True):
                        layout.assign(margins, own)
                    layout.assign(self.clipped, found.any(axis=0))
                implied = implied_by_norm(layout, nlp.point)
                self.margins[:, implied] = -nlp.point.lower[implied], nlp.point.upper[implied]
        self.circling = list(self._circling()) if loosens else []

    def _circling(self) -> Iterator[tuple[Layout, Angle, Array]]:
        """The angles whose bounds are finite and a whole turn apart, with their variables."""
        for layout in self.layouts:
            widths = (self.point.upper - self.point.lower)[layout.index[layout.grid.collocated]]
            turns = np.where(np.isfinite(widths), widths, 0.0).min(axis=0) / _WHOLE_TURN
            if (turns[layout.controls] >= min(TURNS)).any():  # or else the search can be spared
                for angle in angles_of(layout, self.point):
                    if turns[angle.column] >= angle.turn:
                        yield layout, angle, layout.index[layout.grid.collocated, angle.column]

    def solve(self, run: Run[Extra], start: Point) -> tuple[Outcome, Extra]:
        """Solve with loosened bounds, then again from wherever the angles would do better.

        The result obeys the model's own bounds, and counts the iterations of every solve.
        """
        outcome, extra = run(self.loosened(start), {})
        every, sense = [outcome], self.layouts[0].program.sense if self.layouts else 1
        for _ in range(_MOST_AIMS if self.task.fallbacks else 0):
            if not outcome.solved or (self.task.is_warm and not self.is_stuck(outcome.point)):
                break
            if (aimed := self.aimed(outcome)) is None and not self.is_stuck(outcome.point):
                break
            again, its_extra = run(self.loosened(aimed or outcome.point), _AGAIN)
            every.append(again)
            gain = sense * (outcome.objective - again.objective) if again.solved else -np.inf
            if gain >= -(rounding := _OVERSHOOT * abs(outcome.objective)):
                outcome, extra = again, its_extra
            if gain <= rounding:
                break
        if self.margins.any() or self.circling:
            point, same = self.restored(outcome.point)
            outcome = replace(outcome, point=point)
            if outcome.solved and not same:
                outcome, extra = run(point, staying_near(1e-6))
                every.append(outcome)
        return replace(outcome, iterations=total_iterations(every)), extra

    def loosened(self, start: Point) -> Point:
        """The start with its angles continuous, each in the middle of a whole turn."""
        lower, upper = self.point.lower - self.margins[0], self.point.upper + self.margins[1]
        for _, _, index in self.circling:
            lower[index], upper[index] = -np.inf, np.inf
        start = unwrapped(self.layouts, start._replace(lower=lower, upper=upper))
        for _, angle, index in self.circling:
            lower[index], upper[index] = start.x[index] + [[-angle.turn / 2], [angle.turn / 2]]
        return start

    def restored(self, point: Point) -> tuple[Point, bool]:
        """A loosened point within the model's own bounds, and whether it is still the same."""
        x = self.loosened(point).x.copy()
        for layout, angle, index in self.circling:
            nodes = np.flatnonzero(layout.grid.collocated)
            pieces = np.searchsorted(nodes, layout.grid.starts[1:-1], side="right")
            for parts in ([index], np.split(index, pieces if self.task.refining else len(index))):
                for part in parts:
                    x[part] = centred(x[part], self.point, part, angle.turn)
                if np.array_equal(x[index], x.clip(self.point.lower, self.point.upper)[index]):
                    break
        inside = np.where(self.point.fixed, x, x.clip(self.point.lower, self.point.upper))
        same = not (np.abs(inside - x) > _OVERSHOOT * self.sizes)[~self.clipped].any()
        return self.point._replace(x=inside), same

    def is_stuck(self, point: Point) -> bool:
        """Whether an angle of a loosened solution has gone the half turn to one of its bounds."""
        room = np.minimum(point.x - point.lower, point.upper - point.x)
        return any((room[index] < 1e-4 * angle.turn).any() for _, angle, index in self.circling)

    def _bearings(self, layout: Layout, angle: Angle) -> Array:
        """Values of an angle to try at each node."""
        index = layout.index[:, angle.column]
        lower, width = self.point.lower[index], (self.point.upper - self.point.lower)[index]
        shares = (np.arange(_BEARINGS)[:, None] + 0.5) / _BEARINGS
        if np.isfinite(width).all():
            return lower + shares * width.clip(max=angle.turn)
        return (shares - 0.5) * angle.turn + np.clip(
            0.0, lower + angle.turn / 2, self.point.upper[index] - angle.turn / 2
        )

    def aimed(self, outcome: Outcome) -> Point | None:
        """The solution with its angles where they minimize H, if that is clearly elsewhere.

        The solver makes H stationary only, where the minimum principle asks for its least value.
        """
        x, fixed = outcome.point.x.copy(), self.point.fixed
        for layout in self.layouts:
            angles = {angle.column: angle for angle in angles_of(layout, self.point)}
            partners = {angle.partner for angle in angles.values() if angle.partner in angles}
            for angle in angles.values():
                if angle.column in partners and angle.partner not in angles:
                    continue
                group = [angle, *([angles[angle.partner]] if angle.partner in angles else [])]
                index = layout.index[:, [one.column for one in group]].T
                movable, hamiltonian = (index >= 0) & ~fixed[index], _hamiltonian(layout, outcome)
                trials = np.array([x[index], *product(*(self._bearings(layout, a) for a in group))])
                values, places = np.empty((len(trials), index.shape[1])), index[movable]
                for k, trial in enumerate(trials):
                    x[places] = trial[movable]
                    values[k] = hamiltonian(x)
                best, nodes = values.argmin(axis=0), np.arange(index.shape[1])
                highest = np.where(np.isfinite(values), values, -np.inf).max(axis=0)
                with np.errstate(invalid="ignore"):
                    gain, spread = values[0] - values[best, nodes], highest - values[best, nodes]
                    best *= layout.grid.collocated & np.isfinite(gain) & (gain > _CLEARLY * spread)
                x[places] = trials[best, :, nodes].T[movable]
        return None if np.array_equal(x, outcome.point.x) else outcome.point._replace(x=x)


def _hamiltonian(layout: Layout, outcome: Outcome) -> Callable[[Array], Array]:
    """From x to each node's part of the Lagrangian, which is its weight times H, up to a constant.

    That is infinite where x breaks an inequality.
    """
    program, point, rows = layout.program, outcome.point, layout.constraints.rows
    of_totals = outcome.y[program.constraint_count + np.array(layout.totals, dtype=int)]
    equations = point.equalities[rows]
    weights = np.hstack([outcome.y[rows] * equations, np.outer(layout.grid.weights, of_totals)])
    weights *= program.sense
    nodes, kinds = np.nonzero(~equations & (rows >= 0))
    lower, upper = (limits[rows[nodes, kinds]] for limits in (point.row_lower, point.row_upper))

    @np.errstate(all="ignore")
    def at(x: Array) -> Array:
        values = np.append(program.expressions.values(x, point.p), 0.0).take(layout.expressions)
        found, own = np.einsum("nk,nk->n", values, weights), values[nodes, kinds]
        margin = _OVERSHOOT * np.abs(own)
        found[nodes[(own < lower - margin) | (own > upper + margin)]] = np.inf
        return np.where(np.isfinite(found), found, np.inf)

    return at
