"""Whether a stationary point is a minimum: the curvature of the Lagrangian along the constraints.

The KKT matrix has one negative eigenvalue for each row that it holds, and one more for each
direction of negative curvature. So one factorization passes a minimum. See
docs/methods/newton-steps.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.factoring import SingularMatrix
from ..nlp.limits import NEARLY_ACTIVE, WEAK
from ..nlp.program import Point, Program, Scaling
from ..solvers.outcome import Outcome
from ..solvers.primal_dual import SIDES, PrimalDual

# Curvature is relative to the sum of the absolute entries in each row of the Hessian, so it lies
# between -1 and 1. Below this it is flat: a thousand times the error of the multipliers.
FLAT = 1e-7
_NOISE = 1e-9  # the scaled curvature that is left of a barrier where the true one is zero
_ROW_DAMPING = 1e-12  # gives dependent rows their negative eigenvalue, well clear of rounding
_SURE = 100  # a barrier leaves a limit that binds only weakly with as much slack as multiplier
_BRACKET = 1.5  # how closely the shift is placed below the lowest eigenvalue
_ITERATIONS = 12  # each gains at least a factor 3 on the directions that do not curve down
_MOST_ROUNDS = 12  # of holding the weak limits that a direction would cross
_CROSSING = 1e-6  # of a direction's largest entry


class Descent(NamedTuple):
    """A direction along the constraints in which the objective may fall."""

    curvature: float  # how far it is below zero, relatively; 0 if it is flat
    state: PrimalDual
    direction: Array  # in the scaled variables, with 1 as its largest entry
    signs: tuple[int, ...]  # the ways that the limits allow

    def points(self, length: float) -> list[Point]:
        """The points at that distance, in the variables' sizes."""
        steps = (sign * length * self.direction for sign in self.signs)
        return [self.state.unscaled(self.state.x + step)[0] for step in steps]


class _Cone:
    """The directions that keep what binds, and that leave weak limits only inwards."""

    def __init__(self, state: PrimalDual) -> None:
        count, weights, room = state.count, state.weights, state.room
        forces = SIDES * state.pressure / weights
        reached = state.limited & (room <= NEARLY_ACTIVE)
        binds = reached & (forces > np.maximum(WEAK, _SURE * room))
        self.held = state.equality | binds.any(axis=0)
        self.inwards = (SIDES * reached).sum(axis=0) * ~self.held
        self.state, self.is_row = state, np.arange(len(weights)) >= count
        self.hessian = np.nan_to_num(state.hessian(), posinf=0.0, neginf=0.0)
        self.jacobian = np.nan_to_num(state.jacobian, posinf=0.0, neginf=0.0)
        # What the point misses of being stationary, its multipliers may miss too.
        unbalanced = np.abs(np.nan_to_num(state.pressure))[~self.held & ~reached.any(axis=0)]
        noise = max(_NOISE, 10 * unbalanced.max(initial=0.0))
        rows, columns = state.problem.hessian_pattern
        entries = np.abs(self.hessian) * ~self.held[rows] * ~self.held[columns]
        self.metric = noise / FLAT * weights * ~self.is_row
        self.metric += np.bincount(rows, entries, len(weights))
        self.metric += np.bincount(columns, entries * (rows != columns), len(weights))

    def below(self, curvature: float, held: Array, quickly: bool = False) -> bool:
        """Whether some direction curves by less. The system is left factored with that shift."""
        scale, damping = self.state.balance * (held == self.is_row), (0.0, _ROW_DAMPING)
        factor = self.state.system.factor_quickly if quickly else self.state.system.factor
        try:
            return factor(self.hessian, self.jacobian, -curvature * self.metric, scale, damping) > 0
        except SingularMatrix:
            return True

    def _lowest(self, held: Array, start: Array) -> tuple[float, Array]:
        """The least curvature and its direction, by inverse iteration from just below it."""
        high, low = -FLAT, -2.0
        while low < _BRACKET * high:
            middle = -np.sqrt(high * low)
            high, low = (middle, low) if self.below(middle, held) else (high, middle)
        self.below(low, held)
        system, direction = self.state.system, start
        for _ in range(_ITERATIONS):
            direction = system.solve(self.metric * direction, refinements=1) * ~self.is_row
            direction /= np.abs(direction).max()
        size = direction @ (self.metric * direction)
        return float(direction @ system.times(direction) / size + low), direction

    def descent(self, threshold: float) -> Descent | None:
        """A direction that curves by less than `threshold` and crosses no limit.

        To decide that exactly is NP-hard, so the weak limits that the lowest direction would cross
        are held, for either of its signs, until it crosses none.
        """
        count = self.state.count
        start = self.inwards + np.random.default_rng(0).uniform(0.1, 1, len(self.held))
        waiting = [(self.held, start)]
        for _ in range(_MOST_ROUNDS):
            if not waiting:
                break
            held, start = waiting.pop()
            if not self.below(threshold, held, quickly=self.state.system.is_dense):
                continue
            curvature, direction = self._lowest(held, start)
            if not curvature < threshold:  # the count was rounding
                continue
            moves = np.append(direction[:count], self.state.row_changes(direction[:count]))
            crossed = {sign: ~held & (sign * self.inwards * moves < -_CROSSING) for sign in (1, -1)}
            if signs := tuple(sign for sign in crossed if not crossed[sign].any()):
                depth = -curvature if curvature < -FLAT else 0.0
                return Descent(depth, self.state, direction[:count], signs)
            order = sorted(crossed, key=lambda sign: -np.abs(moves[crossed[sign]]).sum())
            waiting += [(held | crossed[sign], sign * direction) for sign in order]
        return None


@np.errstate(all="ignore")
def descent(
    program: Program, outcome: Outcome, scaling: Scaling, or_flat: bool = False
) -> Descent | None:
    """A direction of negative curvature at a stationary point, or None at a minimum.

    With `or_flat`, a direction of no curvature counts too.
    """
    state = PrimalDual(program, outcome.point, outcome.y, scaling)
    # With an equation for every variable, any direction found would be rounding in stiff ones.
    equations = outcome.point.equalities[state.problem.reduction.kept_rows].sum()
    if state.count <= equations or not len(state.problem.hessian_pattern[0]):
        return None
    return _Cone(state).descent(FLAT if or_flat else -FLAT)
