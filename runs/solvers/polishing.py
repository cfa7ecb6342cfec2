"""Remove what is left of an interior-point solver's barrier.

A barrier method stops about sqrt(mu) short of a limit whose multiplier is small, and where the
cost is as faint as the barrier it leaves a control mid-way between its bounds. No mesh refinement
would show either error. Newton steps with no barrier remove both, if the minimum is strict and
its limits are independent. Otherwise the central path is followed further.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.factoring import SingularMatrix
from ..nlp.program import Program, Scaling
from .active_set import binding_limits, newton_steps
from .outcome import Outcome
from .primal_dual import SIDES, PrimalDual

_MOST_NEWTON_STEPS = 8  # the path seldom needs more
_NEWTON_TOL = 1e-11  # a tenth of the tolerance that IPOPT is given
# These keep the system regular when variables are undetermined or rows are dependent.
_PRIMAL_DAMPING, _DUAL_DAMPING = 10.0, 1e-15  # the first is a factor on the gap
# Times the barrier that is aimed at. Inequalities at close nodes are nearly dependent, and with
# more damping they stay violated.
_LIMIT_DAMPING = 10.0
_MOST_DAMPING = 1e-5  # far below the curvature of a variable that the cost determines
_FIRST_BARRIER = 1e-14  # the least product of a slack and its multiplier to start from
_SHRINK, _CENTRING = 0.03, 0.5  # of the barrier, per step; less makes steps stop short at a limit
_MOST_CORRECTIONS, _LONG_ENOUGH = 3, 0.9  # of a step; each costs a fifth of a factorization
_CENTRAL = 0.1, 10.0  # times the barrier: the products that a correction leaves alone
_ACCURATE = 1e-9  # a relative residual that is not worth refining, as a step gains two digits
_INEXACT = 1e-5  # a relative residual at which steps were seen to stall, on nearly dependent limits
_TO_BOUNDARY = 0.99  # the share of a slack or multiplier that one step may take
# In the variables' sizes. On a short element of a singular arc the barrier can hold a control about
# that far from its optimum; further is another solution.
_LONGEST_MOVE = 3.0
_LONGEST_STEP = 0.5  # in the variables' sizes
_RESIDUAL_ROUNDING = 1e-12  # a residual that is always good enough
_FALLING = 0.9  # a barrier that keeps more of itself in a step has stalled
_OUTWEIGHED = 1e-4  # a weight at which the barrier of a usual tolerance, 1e-8, starts to tell
PLAIN_BARRIER = 1e-4  # a gap that is a hundredth of a faint cost's own force
_MOST_STEPS, _MOST_STALLED = 100, 6  # the first reaches a weight of about 1e-50
_LARGE = 10_000  # unknowns, from which pairing them was measured to repay its slower ordering


class _Direction(NamedTuple):
    unknowns: Array
    slacks: Array
    forces: Array
    length: float  # of the step that keeps slacks and forces positive


class _Path:
    """Primal-dual steps with a shrinking barrier.

    The slacks are unknowns of their own, so they can fall far below the rounding of the values
    that they separate.
    """

    def __init__(self, state: PrimalDual, target: float) -> None:
        self.state, self.limited = state, state.limited
        self.dual_damping = np.where(state.equality, _DUAL_DAMPING, _LIMIT_DAMPING * target**2)
        # What the barrier outweighed is damped less, and may travel further.
        self.inertness = (state.weights[: state.count] / _OUTWEIGHED).clip(max=1)
        room = np.where(self.limited, state.room, 1.0).clip(0)
        force = (SIDES * state.pressure).clip(0) * self.limited
        self.gap = float(np.minimum(room, force / state.weights).max(initial=0.0))
        least, self.shrink = _FIRST_BARRIER, _SHRINK
        self.slacks = np.where(
            room < force, np.maximum(room, least / force.clip(least)), room.clip(least**0.5)
        )
        self.forces = np.maximum(force, least / self.slacks) * self.limited

    def residual(self, weighted: bool) -> float:
        """Of everything but complementarity, with multipliers relative to the largest."""
        state, room = self.state, self.state.room
        unbalanced = state.pressure - (SIDES * self.forces).sum(axis=0)
        if weighted:
            unbalanced /= state.weights + self.forces.sum(axis=0)
        parts = (
            unbalanced[~state.equality] / np.abs(state.y).max(initial=1.0),
            room[0, state.equality],
            room[self.limited].clip(max=0),
        )
        return float(np.abs(np.concatenate(parts)).max(initial=0.0))

    @property
    def barrier(self) -> float:
        """The mean product of a slack and its multiplier."""
        return float((self.slacks * self.forces).sum() / max(self.limited.sum(), 1))

    def _factor(self) -> None:
        state, count, weights = self.state, self.state.count, self.state.weights
        stiffness = (self.forces / self.slacks).sum(axis=0)
        self.softness = np.where(state.equality, 0.0, 1 / stiffness.clip(1e-300))[count:]
        damping = np.minimum(
            _PRIMAL_DAMPING * self.gap * self.inertness, _MOST_DAMPING * weights[:count]
        )
        diagonal = np.append(
            stiffness[:count] + damping,
            -self.softness - (self.dual_damping / weights)[count:],
        )
        scale = np.minimum(state.balance, 1 / np.sqrt(np.abs(diagonal)))
        state.system.factor(state.hessian(), state.jacobian, diagonal, scale)

    def _direction(self, products: Array | float, near: _Direction | None = None) -> _Direction:
        """Towards these products of the slacks and their multipliers.

        As a change to a `near` one, it is accurate without iterative refinement.
        """
        state, limited, slacks, forces = self.state, self.limited, self.slacks, self.forces
        count, room, products = state.count, state.room, products * self.limited
        misfit = np.where(limited, room, slacks) - slacks
        push = (SIDES * (products - forces * misfit) / slacks).sum(axis=0) - state.pressure
        right = np.append(
            push[:count],
            np.where(state.equality[count:], -room[0, count:], push[count:] * self.softness),
        )
        if near is None:
            change = state.system.solve(right, refinements=1, enough=_ACCURATE)
        else:
            change = near.unknowns + state.system.solve(right - state.system.times(near.unknowns))

        moves = np.append(change[:count], state.row_changes(change[:count]))
        slack_change = (SIDES * moves + misfit) * limited
        force_change = (products - forces * slack_change) / slacks - forces
        # For a row that binds, the product above is rounding noise, and its multiplier is not.
        binding = limited & (forces > slacks * state.weights) & (np.arange(len(moves)) >= count)
        exact = (
            SIDES * (state.pressure - np.append(0 * state.x, change[count:]))
            + (forces + force_change)[::-1]
            - forces
        )
        force_change = np.where(binding, exact, force_change)
        slack_change = np.where(
            binding, (products - slacks * exact) / forces.clip(1e-300) - slacks, slack_change
        )
        taken = np.maximum(-slack_change / slacks, -force_change / forces.clip(1e-300))[limited]
        longest = state.length(change[:count]).max() / _LONGEST_STEP
        length = 1 / max(1.0, taken.max(initial=0.0) / _TO_BOUNDARY, longest)
        return _Direction(change, slack_change, force_change, length)

    def _centred(self, way: _Direction, barrier: float) -> _Direction:
        """A direction that allows a longer step, by Gondzio's corrections of centrality.

        Each aims again at the few products that a longer step would take far from the rest. The
        solver RipQP.jl does the same, with the same `_CENTRAL`.
        """
        aim = np.full(self.slacks.shape, barrier)
        for _ in range(_MOST_CORRECTIONS if way.length < _LONG_ENOUGH else 0):
            trial = min(1.0, 1.5 * way.length + 0.3)
            products = (self.slacks + trial * way.slacks) * (self.forces + trial * way.forces)
            low, high = max(products[self.limited].mean(), barrier) * np.array(_CENTRAL)
            aim = aim + (products.clip(low, high) - products).clip(-high)
            if not (other := self._direction(aim, way)).length > way.length:
                break
            if (way := other).length >= _LONG_ENOUGH:
                break
        return way

    def step(self) -> None:
        """One step towards a much smaller barrier."""
        state, barrier = self.state, self.shrink * self.barrier
        self._factor()
        way = self._direction(barrier)
        if way.length < _LONG_ENOUGH and state.system.residual > _INEXACT:
            if state.system.pivot_more_strictly():
                self._factor()
                way = self._direction(barrier)
        way = self._centred(way, barrier)
        length, change = way.length, way.length * way.unknowns
        # A step that was cut short is followed by one that centres more.
        self.shrink = float(np.clip((1 - length) ** 2, _SHRINK, _CENTRING))
        self.slacks = self.slacks + length * way.slacks
        self.forces = self.forces + length * way.forces
        self.gap = float(np.minimum(self.slacks, self.forces / state.weights).max())
        state.move_to(state.x + change[: state.count], state.y + change[state.count :])


def _along_the_path(
    state: PrimalDual, outcome: Outcome, target: float, deadline: float | None
) -> Outcome:
    path, start, best, stalled = _Path(state, target), state.x, None, 0
    allowed = max(path.residual(weighted=False), _RESIDUAL_ROUNDING)

    def error() -> float:
        """The gap, unless the other conditions are met less well than it and than before."""
        residual = path.residual(weighted=True)
        return path.gap if residual <= allowed else max(path.gap, residual)

    least, barrier = error(), np.inf
    for _ in range(_MOST_STEPS):
        if least <= target or stalled > _MOST_STALLED or time.perf_counter() > (deadline or np.inf):
            break
        try:
            path.step()
        except SingularMatrix:
            break
        if not (state.length(state.x - start) * path.inertness).max() <= _LONGEST_MOVE:
            break
        # While the barrier outweighs the cost somewhere, lowering it is all the progress there is.
        stalled += not state.weights.min() * _FIRST_BARRIER < path.barrier < _FALLING * barrier
        barrier = path.barrier
        if error() < least and path.residual(weighted=False) <= max(
            allowed, min(path.gap / 10, _MOST_DAMPING)
        ):
            least, stalled, best = error(), 0, (state.x, state.y, path.forces)
    if best is not None:
        state.move_to(*best[:2])
        outcome = state.outcome(outcome, best[2])
    return replace(outcome, barrier_error=least)


@np.errstate(all="ignore")
def assessed(program: Program, outcome: Outcome, scaling: Scaling) -> Outcome:
    """A solver's own answer, with a `barrier_error` if its tolerance plainly outweighs the cost."""
    state = PrimalDual(program, outcome.point, outcome.y, scaling)
    forces = np.abs(state.pressure) / state.weights
    gaps = np.minimum(np.where(state.pressure > 0, *state.room), forces)
    gap = float(np.nanmax(gaps[~state.equality & (state.weights < _OUTWEIGHED)], initial=0.0))
    return replace(outcome, barrier_error=gap) if gap > PLAIN_BARRIER else outcome


@np.errstate(all="ignore")
def polish(
    program: Program,
    outcome: Outcome,
    scaling: Scaling,
    target: float,
    deadline: float | None,
    is_degenerate: bool = False,
) -> Outcome:
    """The outcome with every slack or its multiplier below `target`, or as near as can be had.

    `is_degenerate` says that limits are nearly dependent, so that Newton steps are not tried.
    """
    state = PrimalDual(program, outcome.point, outcome.y, scaling)
    if not state.count:
        return outcome
    if not is_degenerate:
        start = state.x, state.y
        exact = newton_steps(
            state, outcome, binding_limits(state), _NEWTON_TOL, _MOST_NEWTON_STEPS, deadline
        )
        if exact is not None:
            return replace(exact, iterations=outcome.iterations)
        state.move_to(*start)
    if state.system.size > _LARGE:
        state.system.pair_anew()
    return _along_the_path(state, outcome, target, deadline)
