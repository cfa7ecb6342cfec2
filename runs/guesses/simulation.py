"""A guess that obeys the dynamics: integrate them under the guessed controls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.errors import ModelError
from ..nlp.program import Point
from ..problem.integration import Integrator, fastest_rates, open_loop_slopes
from ..problem.layout import Layout
from ..problem.pointwise import balance
from ..problem.sampling import Between, is_autonomous
from ..problem.trajectory import Trajectory
from .completion import match_derivatives

ROUGH = 1e-4  # the accuracy for controls that are only guessed
_GRADING = 3.0  # the ratio of successive elements in a layer; five points follow it to 1e-4
_THINNEST = 1e-8  # of the time at which a layer lies: in a thinner one, rounding moves the nodes


class Simulation(NamedTuple):
    """One phase, integrated as far as it could be."""

    steps: Array  # the times of the set at which the integrator's steps end, and the first
    states: Callable[[Array], Array]  # times x states; constant after the last step


def is_initial_value_problem(layout: Layout, point: Point) -> bool:
    """Whether every state is given at the start of the phase, and none at a later time."""
    fixed, program = layout.columns(point.fixed, True), layout.program
    driven = len(layout.constraints.names) >= layout.is_rate.sum() > 0
    if not driven or fixed[1:, layout.states].any():
        return False
    conditions = point.equalities & ~program.collocation_rows
    conditions[layout.constraints.rows[layout.constraints.rows >= 0]] = False
    conditions[program.constraint_count :] = False
    variables = program.rows.incidence[np.flatnonzero(conditions)].indices
    nodes = layout.node_of[variables][layout.is_state[layout.column_of[variables]]]
    given = fixed[0, layout.states].sum() + (nodes == 0).sum()
    return bool(given >= len(layout.states) and not (nodes > 0).any())


def lacks_shape(layout: Layout, point: Point) -> bool:
    """Whether the states' values after the start are missing or constant."""
    later = layout.columns(point.x)[1:, layout.states]
    return not (np.fmax.reduce(later) > np.fmin.reduce(later)).any()


def integrated(
    layout: Layout, point: Point, sizes: Array, accuracy: float, deadline: float | None = None
) -> Simulation | None:
    """From the states at the start. None if not one step could be taken."""
    table = layout.columns(point.x, 0.0)
    with suppress(ModelError, np.linalg.LinAlgError):
        between = Between(Trajectory(layout, point, sizes, table), 2)
        between.steady = between.steady or is_autonomous(between.phase)  # which is far quicker
        steps, states = Integrator(between, table, accuracy, deadline).step_by_step()
        return Simulation(steps, states) if len(steps) > 1 else None
    return None


def following(simulation: Simulation, layout: Layout, point: Point, sizes: Array) -> Point:
    """The point with the simulated states, and the algebraic variables that go with them."""
    x, table = point.x.copy(), layout.columns(point.x, 0.0)
    bounds = layout.columns(point.lower, -np.inf), layout.columns(point.upper, np.inf)
    table[:, layout.states] = simulation.states(layout.grid.times)
    table = table.clip(*bounds)
    if not layout.is_explicit or len(layout.constraints.names) > layout.is_rate.sum():
        phase = Trajectory(layout, point, sizes, table)
        equations = phase.equations[0]
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            settled = balance(
                equations.values,
                lambda trial: phase.inverse(equations.jacobian(trial), phase.limits),
                table,
                phase.magnitudes,
            )
            table = np.where(np.isfinite(settled), settled.clip(*bounds), table)
    layout.assign(x, table, ~layout.columns(point.fixed, True))
    return match_derivatives([layout], point._replace(x=x))


def final_layer(layout: Layout, point: Point, sizes: Array, start: float) -> Array:
    """Breakpoints after `start`, graded towards the end of a phase that is stiff there.

    Costates run backwards, so their fast transient is at the end, where the states show nothing.
    """
    phase, end = (
        Trajectory(layout, point, sizes, layout.columns(point.x, 0.0)),
        layout.grid.times[-1],
    )
    with np.errstate(all="ignore"):
        width = 1 / fastest_rates(open_loop_slopes(phase)[-1:], phase.magnitudes[layout.states])[0]
    if not _THINNEST * abs(end) < width < (end - start) / _GRADING:
        return np.empty(0)
    return end - width * _GRADING ** np.arange(
        int(np.log((end - start) / width) / np.log(_GRADING))
    )


def simulate(
    layouts: Sequence[Layout], point: Point, sizes: Array, deadline: float | None
) -> Point | None:
    """The point with simulated states, as far as they stay finite; None if none could be."""
    found = point
    for layout in (layout for layout in layouts if len(layout.states)):
        if simulation := integrated(layout, found, sizes, ROUGH, deadline):
            found = following(simulation, layout, found, sizes)
    return None if np.array_equal(found.x, point.x) else found
