"""Newton's method on the optimality conditions, for a start that is near a minimum.

Each step holds the limits that bind. After it, those that it crossed are added and those whose
multipliers changed sign are dropped. This is the primal-dual active-set strategy, which is a
semismooth Newton method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002). It has no
barrier and no line search: it gives up early, and the caller turns to IPOPT.

Where a state meets its limit, many changes at once can make the limits contradict each other. A
re-solve then goes cautiously, and ends each step at the first few limits that change.
"""

from __future__ import annotations

import time

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.csr import largest
from ..nlp.factoring import SingularMatrix
from ..nlp.limits import ACTIVE, WEAK
from ..nlp.program import Kept, Point, Program, Scaling
from . import driver
from .outcome import ENDINGS, Outcome
from .primal_dual import SIDES, PrimalDual

# A warm start of IPOPT costs about as much; the second is for steps by the quick factors.
_MOST_STEPS, _MOST_QUICK_STEPS = 12, 30
_AT_ONCE = 2  # changes in a cautious step; with three, several times as many re-solves failed
_DAMPING = 1e-13, 1e-14  # of variables and multipliers: some hundred times the rounding
_LONGEST_STEP = 2.0  # in the variables' sizes; a longer one may lead to another minimum
_SHORT_STEP = 1e-4  # after which the factors serve again, and still gain four digits a step
_CONTRACTION = 0.05  # of the steps on old factors; with less progress they are renewed
_MOST_SETBACKS = 2  # steps that neither halve the step before nor change fewer limits
_CONFLICT = 1e5  # a relative step in the multipliers that only their damping has kept finite
_FEW_CHANGES = 4  # as when the ends of two arcs each move by a node
_ROUNDING = 1e-13  # a violation, or a multiplier of the wrong sign, that changes nothing
_LISTED: Kept[_Limits] = Kept()
_CAUTIOUS: Kept[bool] = Kept()  # whether the last re-solve succeeded with caution


def binding_limits(state: PrimalDual) -> Array:
    """Which lower and upper limits bear a pressure that exceeds the distance from them."""
    return state.room <= SIDES * state.pressure / state.weights


def _bound_before(state: PrimalDual, duals: driver.Duals) -> Array:
    """The limits that had a multiplier before the data changed, and those that are crossed now."""
    on_bounds = (duals.on_lower + duals.on_upper).take(state.reduction.free) * state.on_bounds
    pressure, crossed = SIDES * np.concatenate([on_bounds, -state.y]), state.room < 0
    return crossed | ((pressure > ACTIVE * state.weights) & ~crossed[::-1])


class _Limits:
    """The finite limits that are no equations, listed one by one."""

    def __init__(self, state: PrimalDual) -> None:
        self.table, self.weights = state.limits, state.weights
        size, (sides, self.at) = len(state.weights), np.nonzero(state.limited)
        self.places, self.values = sides * size + self.at, state.limits[sides, self.at]
        self.is_row = np.arange(size) >= state.count
        self.targets = np.where(state.equality, state.limits[0], 0.0)
        # Among the unknowns followed by the conditions: each limit's quantity, and its force.
        signs, on_row = 1.0 - 2 * sides, self.is_row[self.at]
        self._sources = self.at + size * np.array([on_row, ~on_row])
        self._zeros = np.array([self.values, np.zeros(len(sides))])
        self._factors = np.array([signs, np.where(on_row, -signs, signs) / state.weights[self.at]])

    @classmethod
    def of(cls, state: PrimalDual) -> _Limits:
        """Those of the last solve, if they are still the same."""
        last = _LISTED.get(state.program)
        if last is None or last.table is not state.limits or last.weights is not state.weights:
            last = _LISTED.put(state.program, cls(state))
        return last

    def slacks_and_forces(self, unknowns: Array, conditions: Array) -> Array:
        """Two rows, of which neither is negative at a solution."""
        both = np.concatenate([unknowns, conditions])
        return self._factors * (both.take(self._sources) - self._zeros)


class _Iteration:
    """The unknowns are the variables, then the multipliers."""

    def __init__(
        self, state: PrimalDual, binding: Array, is_repeated: bool, is_cautious: bool
    ) -> None:
        self.state, self.system, self.count = state, state.system, state.count
        self.is_cautious = is_cautious
        self.factor = self.system.factor_quickly if is_repeated else self.system.factor
        self.limits, self.no_diagonal = _Limits.of(state), np.zeros(self.system.size)
        self.balance = state.balance
        self.factorizations, self.unknowns = 0, np.concatenate([state.x, state.y])
        # Limits that nearly coincide may both seem to bind.
        binding = np.concatenate([binding[0], binding[1] > (binding[0] & state.limited[0])])
        self.hold(binding.take(self.limits.places))
        # The factors of the last solve give as good a first step, but say nothing of a minimum.
        if is_repeated and self.system.is_factored_quickly(self.scale):
            self.stale = False
        self.move_to(self.unknowns)

    def hold(self, binds: Array) -> None:
        self.binds: Array = binds
        self.stale = True
        limits, held = self.limits, self.state.equality.copy()
        self.targets = limits.targets.copy()  # of held variables and rows; zero for the rest
        at = limits.at[binds]
        held[at], self.targets[at] = True, limits.values[binds]
        self.is_open: Array = held == limits.is_row  # free variables, and held rows' multipliers
        self.scale: Array = self.balance * self.is_open

    def move_to(self, unknowns: Array) -> None:
        before, self.unknowns = self.unknowns, np.where(self.is_open, unknowns, self.targets)
        if unknowns is not before or self.unknowns.tobytes() != before.tobytes():
            self.state.move_to(self.unknowns[: self.count], self.unknowns[self.count :])
        self.residual = np.where(self.is_open, self.targets - self.state.conditions, 0.0)

    def estimate_multipliers(self) -> None:
        """Those that leave the least unbalanced force."""
        state, system, is_row = self.state, self.system, self.limits.is_row
        no_curvature = np.zeros(len(state.problem.hessian_pattern[0]))
        system.factor(no_curvature, state.jacobian, 1.0 * ~is_row, 1.0 * self.is_open, _DAMPING)
        self.move_to(self.unknowns + system.solve(self.residual * ~is_row) * is_row)

    def _let_one_go(self, forces: Array) -> bool:
        """Where held limits contradict each other, drop that whose multiplier turns first."""
        now = self.limits.slacks_and_forces(self.unknowns, self.state.conditions)[1]
        if not (turns := self.binds & (forces < -_CONFLICT)).any():
            return False
        first = np.argmin(np.where(turns, now / (now - forces), np.inf))
        self.hold(self.binds & (np.arange(len(turns)) != first))
        self.move_to(self.unknowns)
        return True

    def _first_changes(self, flips: Array, margins: Array) -> tuple[Array, float]:
        """The few of these limits that a step changes first, and the share of it that does."""
        now = self.limits.slacks_and_forces(self.unknowns, self.state.conditions).clip(0)
        before, after = (np.where(self.binds, both[1], both[0]) for both in (now, margins))
        shares = np.where(flips, before / (before - after), np.inf)
        first = np.argsort(shares)[:_AT_ONCE]
        return np.bincount(first, minlength=len(flips)) > 0, float(shares[first[-1]])

    def _largest_multiplier(self) -> float:
        return max(largest(np.abs(self.state.y)), 1.0)

    def step(self) -> tuple[float, int]:
        """Move, and return how far, and how many limits were added or dropped.

        The length is infinite where the Hessian is not that of a minimum.
        """
        state, system, count = self.state, self.system, self.count
        if self.stale:
            self.factorizations += 1
            if self.factor(state.hessian(), state.jacobian, self.no_diagonal, self.scale, _DAMPING):
                return np.inf, 0
        change = system.step(self.residual)
        if (length := largest(state.length(change[:count]))) <= _SHORT_STEP:  # it may be the last
            change = system.refined(self.residual, change)
            length = largest(state.length(change[:count]))
        unknowns = self.unknowns + change
        margins = self.limits.slacks_and_forces(unknowns, state.conditions + system.times(change))
        dual_length = largest(np.abs(change[count:]) / self.limits.weights[count:])
        dual_length /= self._largest_multiplier()
        if dual_length > _CONFLICT and self._let_one_go(margins[1]):
            return 0.0, 1
        self.stale = max(length, dual_length) > _SHORT_STEP or not self.factorizations
        flips = np.where(self.binds, margins[1], margins[0]) < -_ROUNDING
        if (changed := int(np.count_nonzero(flips))) > _AT_ONCE and self.is_cautious:
            flips, share = self._first_changes(flips, margins)
            unknowns, length, changed = self.unknowns + share * change, share * length, _AT_ONCE
        if changed:
            self.hold(self.binds != flips)
        self.move_to(unknowns)
        return length, changed

    def finished(self, base: Outcome, tol: float) -> Outcome | None:
        """The solution, if no violation or relative force is left that exceeds `tol`."""
        state, missed = self.state, np.abs(self.residual)
        missed[: self.count] /= state.weights[: self.count] * self._largest_multiplier()
        slacks, forces = self.limits.slacks_and_forces(self.unknowns, state.conditions)
        if not (largest(missed) <= tol and largest(-slacks) <= tol):
            return None
        on_limits, forces = np.zeros(state.limits.shape), forces[self.binds]
        on_limits.put(self.limits.places[self.binds], np.fmax(forces, 0.0))
        return state.outcome(
            base,
            on_limits * state.weights,
            iterations=self.factorizations,
            barrier_error=0.0,
            # The last factors passed the second-order test, unless they held a weak limit.
            curvature=None if np.count_nonzero(forces <= WEAK) else 0.0,
        )


@np.errstate(all="ignore")
def newton_steps(
    state: PrimalDual,
    base: Outcome,
    binding: Array,
    tol: float,
    most: int,
    deadline: float | None,
    *,
    has_multipliers: bool = True,
    is_repeated: bool = False,
    is_cautious: bool = False,
) -> Outcome | None:
    """Iterate to a strict minimum, or return None.

    Args:
        base: What the result says, but for its numbers.
        binding: Which lower and upper limits to hold at first.
        tol: On the remaining step, and on the residual.
        most: The most factorizations, which the result counts as its iterations.
        deadline: On the clock of `time.perf_counter`.
        has_multipliers: Whether those of the state mean anything.
        is_repeated: Whether the Program was solved before, and so will probably be again.
        is_cautious: Whether to change only a few limits in each step.
    """
    iteration = _Iteration(state, binding, is_repeated, is_cautious)
    last, changes, setbacks, fresh = np.inf, np.inf, 0, 0
    try:
        if not has_multipliers:
            iteration.estimate_multipliers()
        while iteration.factorizations + iteration.stale <= most and setbacks <= _MOST_SETBACKS:
            if deadline is not None and time.perf_counter() > deadline:
                break
            fresh = fresh + 1 if iteration.stale else 0  # steps in a row with factors of their own
            length, changed = iteration.step()
            if not length <= _LONGEST_STEP:
                break
            if changed:
                setbacks += changed > max(_FEW_CHANGES, changes / 2)
                last, changes = np.inf, changed
                continue
            # The steps shrink at least geometrically, so the next is no longer than this. At a
            # minimum that is clear enough for the quick factors, exact ones shrink quadratically.
            order = 2 if fresh > 1 and state.system.is_factored_quickly() else 1
            remaining = (
                length * min(1.0, 2 * length / last) ** order if 0 < last < np.inf else length
            )
            if not iteration.stale and remaining <= tol:
                if outcome := iteration.finished(base, tol):
                    return outcome if np.isfinite(outcome.objective) else None
            iteration.stale |= length > _CONTRACTION * last
            last, setbacks = length, setbacks + (not length < last / 2)
    except SingularMatrix:
        pass
    return None


@np.errstate(all="ignore")
def solve_nearby(
    program: Program,
    point: Point,
    duals: driver.Duals | None,
    scaling: Scaling,
    tol: float,
    most: int,
    deadline: float | None,
) -> Outcome | None:
    """`newton_steps` from a point, with the multipliers that it had as a solution, if any.

    `most` is the user's limit on iterations.
    """
    started, none = time.perf_counter(), np.zeros(len(point.x))
    y = np.zeros(len(program.rows)) if duals is None else duals.y
    state = PrimalDual(program, point, y, scaling)
    if not state.count or driver.contradiction(state.reduction, point):
        return None
    binding = state.room <= ACTIVE if duals is None else _bound_before(state, duals)
    base = Outcome(*ENDINGS[0], point, y, np.nan, 0, 0.0, (none, none))
    is_repeated, start = driver.was_solved(program), (state.x, state.y)

    def attempt(is_cautious: bool) -> Outcome | None:
        is_quick = is_cautious and state.system.has_quick_factors
        limit = min(most, _MOST_QUICK_STEPS if is_quick else _MOST_STEPS)
        return newton_steps(
            state,
            base,
            binding,
            tol,
            limit,
            deadline,
            has_multipliers=duals is not None,
            is_repeated=is_repeated,
            is_cautious=is_cautious,
        )

    outcome = attempt(is_cautious := bool(_CAUTIOUS.get(program)))
    if outcome is None and is_repeated and not is_cautious and state.limited.any():
        state.move_to(*start)
        outcome = attempt(is_cautious := True)
    _CAUTIOUS.put(program, is_cautious and outcome is not None)
    if outcome is not None:
        outcome.seconds = time.perf_counter() - started
    return outcome
