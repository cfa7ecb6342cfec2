"""A guess that obeys the dynamics: integrate them under the guessed controls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyomo.opt import TerminationCondition as Ended

from ..discretizations.errors import ModelError
from ..discretizations.polynomials import Array
from .analysis.between import Between
from .analysis.integration import Integrator
from .analysis.layout import Layout
from .analysis.solved import SolvedPhase
from .guesses import match_derivatives
from .solver.outcome import Outcome
from .solver.program import Point


def simulate(layouts: Sequence[Layout], point: Point, sizes: Array) -> Point | None:
    """The point with simulated states, as far as they stay finite; None if none could be."""
    x = point.x.copy()
    for layout in (layout for layout in layouts if len(layout.states)):
        outcome = Outcome(
            Ended.unknown, "", point, np.zeros(len(layout.program.rows)), np.nan, None, 0.0
        )
        layout.program.write(point.x)  # the physical times are read from the model
        table = layout.columns(point.x, 0.0)
        phase = SolvedPhase(layout, outcome, sizes, table, ~layout.present)
        try:
            ends = Integrator(Between(phase, 2), table, 1e-4).in_one_pass()
        except (ModelError, np.linalg.LinAlgError):
            continue
        reached = np.isfinite(ends).all(axis=1)
        for column, known in zip(layout.states, ends[reached].T, strict=True):
            table[:, column] = np.interp(layout.grid.times, layout.grid.breakpoints[reached], known)
        table = table.clip(
            layout.columns(point.lower, -np.inf), layout.columns(point.upper, np.inf)
        )
        layout.assign(x, table, ~layout.columns(point.fixed, True))
    return None if np.array_equal(x, point.x) else match_derivatives(layouts, point._replace(x=x))
