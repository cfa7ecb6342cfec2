"""Take an interior-point solution onto its active limits.

A barrier method stops about sqrt(mu) short of a limit whose multiplier is small, and no mesh
refinement would show that error. Newton's method on the optimality conditions, with each limit
either imposed or dropped, removes it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...discretizations.polynomials import Array
from .outcome import Outcome
from .program import Program
from .reduction import Reduction
from .scaled import ScaledProblem, Scaling

_NEGLIGIBLE = 1e-11
_DAMPING = 1e-13  # keeps the system regular when variables are undetermined or rows dependent
_LONGEST_STEP = 1e-2
_ROUNDS = 12


class _Conditions:
    """The scaled problem, with variables and rows as one vector of limited quantities."""

    def __init__(self, program: Program, outcome: Outcome, scaling: Scaling) -> None:
        self.reduction = Reduction.of(program, outcome.point)
        self.problem = problem = ScaledProblem(self.reduction, outcome.point, scaling)
        self.on_rows = problem.factors[:-1] / problem.factors[-1]
        self.x = outcome.point.x[self.reduction.free] / problem.sizes
        self.y = outcome.y[self.reduction.kept_rows[:-1]] / self.on_rows
        self.lower, self.upper = (np.concatenate(problem.limits[side::2]) for side in (0, 1))
        self.equality = self.lower == self.upper

    def evaluate(self) -> None:
        problem, count = self.problem, len(self.x)
        problem.move_to(self.x)
        self.jacobian = sparse.csr_array((problem.jacobian(), problem.jacobian_pattern), shape=(len(self.y), count))
        self.values = np.concatenate([self.x, problem.values()[:-1]])
        self.slopes = problem.gradient() + self.y @ self.jacobian
        self.pressure = np.concatenate([self.slopes, -self.y])  # positive against a lower limit

    def gaps(self) -> tuple[Array, Array]:
        """min(slack, multiplier) for each side: zero exactly at a solution."""
        return (
            np.where(self.equality, 0.0, np.minimum(self.values - self.lower, self.pressure.clip(0))),
            np.where(self.equality, 0.0, np.minimum(self.upper - self.values, -self.pressure.clip(max=0))),
        )

    def error(self) -> float:
        unlimited = np.isinf(self.lower) & np.isinf(self.upper)
        parts = (*self.gaps(), (self.values - self.lower)[self.equality], self.pressure[unlimited])
        return max(float(np.abs(part).max(initial=0.0)) for part in parts)

    def step(self) -> None:
        """One step of the primal-dual active-set method."""
        count = len(self.x)
        at_lower = self.equality | (self.pressure > self.values - self.lower)
        active = at_lower | (-self.pressure > self.upper - self.values)
        with np.errstate(invalid="ignore"):
            moves = np.where(active, np.where(at_lower, self.lower, self.upper) - self.values, 0.0)
        free, rows = np.flatnonzero(~active[:count]), np.flatnonzero(active[count:])
        entries = self.problem.hessian(np.append(self.y, 1.0))
        half: Any = sparse.csr_array((entries, self.problem.hessian_pattern), shape=(count, count))
        hessian = (half + sparse.tril(half, -1).T).tocsr()[free]
        self.y = np.where(active[count:], self.y, 0.0)
        jacobian = self.jacobian[rows]
        system = sparse.block_array(
            [
                [hessian[:, free] + _DAMPING * sparse.eye_array(len(free)), jacobian[:, free].T],
                [jacobian[:, free], -_DAMPING**1.5 * sparse.eye_array(len(rows))],
            ],
            format="csc",
        )
        slopes = (self.problem.gradient() + self.y @ self.jacobian)[free] + hessian @ moves[:count]
        right = np.concatenate([-slopes, moves[count:][rows] - jacobian @ moves[:count]])
        factors = splu(system)
        change = factors.solve(right)
        change += factors.solve(right - system @ change)
        self.x = self.x + moves[:count]
        self.x[free] += change[: len(free)]
        self.y[rows] += change[len(free) :]


def barrier_error(program: Program, outcome: Outcome, scaling: Scaling) -> float:
    """How far a limit that should bind may be from doing so, relative to its variables."""
    conditions = _Conditions(program, outcome, scaling)
    conditions.evaluate()
    return float(np.abs(conditions.gaps()).max(initial=0.0))


def polish(program: Program, outcome: Outcome, scaling: Scaling) -> Outcome:
    """The outcome with exact complementarity, or as it was if that cannot be had nearby."""
    point = outcome.point
    limited = np.isfinite([point.lower, point.upper]).any() or not point.equalities[:-1].all()
    if program.structure.objective is None or not limited:
        return outcome
    conditions = _Conditions(program, outcome, scaling)
    start, best = conditions.x, None
    with np.errstate(all="ignore"):
        conditions.evaluate()
        if np.abs(conditions.gaps()).max(initial=0.0) <= 10 * _NEGLIGIBLE:
            return outcome
        least = conditions.error()
        for _ in range(_ROUNDS):
            try:
                conditions.step()
            except RuntimeError:  # exactly singular
                break
            if not np.abs(conditions.x - start).max() <= _LONGEST_STEP:
                break
            conditions.evaluate()
            if (error := conditions.error()) < least:
                least, best = error, (conditions.x, conditions.y.copy(), conditions.slopes)
            if least <= _NEGLIGIBLE:
                break
        if best is None:
            return outcome
        reduction, problem = conditions.reduction, conditions.problem
        x, on_bounds = point.x.copy(), np.zeros((2, len(point.x)))
        x[reduction.free] = best[0].clip(*problem.limits[:2]) * problem.sizes
        x, values = reduction.restore(x, point)
    on_bounds[:, reduction.free] = np.array([best[2].clip(0), best[2].clip(max=0)]) / (problem.sizes * problem.factors[-1])
    y = np.append(best[1] * conditions.on_rows, 1.0) @ reduction.combination
    return replace(
        outcome, point=point._replace(x=x), y=y, objective=float(values[-1]), on_bounds=outcome.on_bounds and tuple(on_bounds)
    )
