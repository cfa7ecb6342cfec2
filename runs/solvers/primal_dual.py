"""Values and multipliers of the scaled problem: what our own Newton steps move."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.functions import ONE, largest_by
from ..nlp.kkt import KKTSystem
from ..nlp.presolve import Reduction
from ..nlp.program import Kept, Point, Program, Scaling
from ..nlp.scaled import ScaledProblem
from .outcome import Outcome

SIDES = np.array([[1.0], [-1.0]])  # from a quantity to its distance from the lower, upper limit
# Scaling makes the forces on a variable about one. Those below this get tolerances of their own.
_FAINT = 1e-2
_TRUSTED = 1e-6  # a multiplier this large is not the barrier's doing, nor the solver's error
_LEAST_WEIGHT = 1e-150  # its square is still a number
_CROWDED = 4  # times the median: a variable in that many more rows belongs to no one time
_BESIDE = 0.01, 0.02  # of a variable's size: it changes no term's order of magnitude
_MOST_LINKS = 8  # equations between a variable and the nearest one that the cost holds

_SYSTEM: Kept[tuple[Reduction, KKTSystem] | None] = Kept()
_WEIGHTS: Kept[tuple[Reduction, Scaling, tuple[Array, Array]]] = Kept()


def release_factors(program: Program) -> None:
    """Free the memory of a Program that will not be solved again."""
    _SYSTEM.put(program, None)
    ScaledProblem.forget(program)


def _own_forces(problem: ScaledProblem, x: Array, y: Array) -> Array:
    """The slope and curvature of the Lagrangian's terms in each variable, a little beside x.

    At x itself a term may vanish by chance, as an angle's does while the thrust is off.
    """
    least, most = problem.limits[:2]
    shift = np.random.default_rng(0).uniform(*_BESIDE, len(x)) * np.minimum(most - least, 1)
    problem.move_to(x + np.where(most - x > x - least, shift, -shift))
    reduction, y = problem.reduction, np.append(y, 1.0)
    parts = (
        (reduction.jacobian_columns, problem.entries() * y[reduction.jacobian_rows]),
        (reduction.hessian_rows, curvatures := problem.hessian(y)),
        (reduction.hessian_columns, curvatures),
    )
    return np.max([largest_by(at, np.abs(terms), len(x)) for at, terms in parts], axis=0)


def _local_weights(problem: ScaledProblem, x: Array, y: Array, jacobian: Array) -> Array:
    """See `PrimalDual.weights`."""
    trusted = np.where(np.abs(y) >= _TRUSTED, y, 0.0)
    forces, on_rows = _own_forces(problem, x, trusted), np.abs(trusted)
    if not (forces[forces > 0] < _FAINT).any():
        return np.ones(len(x) + len(y))
    # A multiplier is as large as the forces that it balances, and passes them on.
    rows, columns = problem.jacobian_pattern
    uses = np.bincount(columns, minlength=len(x))
    local = (uses <= _CROWDED * max(np.median(uses), 1) if len(rows) else uses > 0)[columns]
    slopes, pending = np.abs(jacobian).clip(max=1), np.ones(len(x), dtype=bool)
    for _ in range(_MOST_LINKS):
        on_rows = np.where(on_rows > 0, on_rows, largest_by(rows, forces[columns] * local, len(y)))
        # For a variable with no force of its own, a slope that vanishes here would pass on none.
        shares = np.where(forces[columns] > 0, slopes, slopes.clip(_FAINT))
        passed = largest_by(columns, on_rows[rows] * shares, len(x))
        forces = np.where(pending, np.maximum(forces, passed), forces)
        if np.array_equal(pending, forces == 0):
            break
        pending = forces == 0
    found = np.append(forces, on_rows)
    return np.where(found > 0, (found / _FAINT).clip(_LEAST_WEIGHT, 1), 1.0)


class PrimalDual:
    """A point of the problem that IPOPT sees. Its variables, then its rows, are one vector.

    Attributes:
        limits: The lower and the upper limit of each of these quantities.
        conditions: The gradient of the Lagrangian, then the rows' values.
    """

    def __init__(self, program: Program, point: Point, y: Array, scaling: Scaling) -> None:
        self.program, self.point, self.scaling = program, point, scaling
        self.problem = problem = ScaledProblem.of(program, point, scaling)
        self.reduction = reduction = problem.reduction
        self.count = len(reduction.free)
        self._on_rows, self.on_bounds = problem.on_rows, problem.on_bounds
        self.limits = problem.all_limits
        self.equality, self.limited = problem.equality, problem.limited
        self._weights: tuple[Array, Array] | None = None
        x = point.x.take(reduction.free) / problem.sizes
        self.move_to(x, y.take(reduction.kept_rows[:-1]) / self._on_rows)

    def move_to(self, x: Array, y: Array) -> None:
        """Evaluate the problem at other values and multipliers."""
        self.x, self.y, problem = x, y, self.problem
        problem.move_to(x)
        self._with_objective = np.concatenate([y, ONE])
        self.conditions = problem.conditions(self._with_objective)
        self.jacobian = problem.jacobian()

    @property
    def pressure(self) -> Array:
        """The force that each quantity's limits would have to bear: positive on the lower."""
        return np.concatenate([self.conditions[: self.count], -self.y])

    @property
    def room(self) -> Array:
        """The distance of each quantity from its lower and its upper limit."""
        return SIDES * (np.concatenate([self.x, self.conditions[self.count :]]) - self.limits)

    def length(self, dx: Array) -> Array:
        """Of each variable's move, against its size or, if that is larger, its value."""
        return np.abs(dx) / np.maximum(np.abs(self.x), 1.0)

    def hessian(self) -> Array:
        """The entries of the Lagrangian's."""
        return self.problem.hessian(self._with_objective)

    def row_changes(self, dx: Array) -> Array:
        """J dx."""
        rows, columns = self.problem.jacobian_pattern
        return np.bincount(rows, self.jacobian * dx[columns], len(self.y))

    @property
    def system(self) -> KKTSystem:
        """The Program's one system, which is ordered once for all its solves."""
        kept, problem = _SYSTEM.get(self.program), self.problem
        if kept is None or kept[0] is not self.reduction:
            patterns = problem.hessian_pattern, problem.jacobian_pattern
            has_blocks = self.reduction.is_dense and self.reduction.keeps_rates
            shape = len(self.y), self.count
            system = KKTSystem(shape, *patterns, ordering="fill" if has_blocks else "degree")
            kept = self.reduction, system
            _SYSTEM.put(self.program, kept)
        return kept[1]

    def _weighted(self) -> tuple[Array, Array]:
        if self._weights is None:
            kept = _WEIGHTS.get(self.program)
            if kept is None or kept[0] is not self.reduction or kept[1] is not self.scaling:
                weights = _local_weights(self.problem, self.x, self.y, self.jacobian)
                self.problem.move_to(self.x)
                roots = np.sqrt(weights)
                roots[: self.count] = 1 / roots[: self.count]
                kept = _WEIGHTS.put(self.program, (self.reduction, self.scaling, (weights, roots)))
            self._weights = kept[2]
        return self._weights

    @property
    def weights(self) -> Array:
        """How much the objective cares about each quantity: 1, or less where its terms are faint.

        Under a discount the late forces are far below any tolerance or barrier, and yet they
        decide the late controls. So forces are measured against these weights. A part of the
        problem that the objective does not reach at all has the weight 1.
        """
        return self._weighted()[0]

    @property
    def balance(self) -> Array:
        """The scale for `KKTSystem.factor` that undoes the weights."""
        return self._weighted()[1]

    def unscaled(self, x: Array) -> tuple[Point, float]:
        """The Program's point and objective for scaled variables, moved within their bounds."""
        full, (least, most, _, _) = self.point.x.copy(), self.problem.limits
        full[self.reduction.free] = np.minimum(np.maximum(x, least), most) * self.problem.sizes
        full, values = self.reduction.restore(full, self.point)
        return self.point._replace(x=full), float(values[-1])

    def outcome(self, base: Outcome, forces: Array, **changes: Any) -> Outcome:
        """`base` at this point, where `forces` are those on the lower and the upper limits."""
        point, objective = self.unscaled(self.x)
        on_bounds = np.zeros((2, len(point.x)))
        on_bounds[:, self.reduction.free] = SIDES * forces[:, : self.count] / self.on_bounds
        return replace(
            base,
            point=point,
            y=self.reduction.all_multipliers(self.y * self._on_rows, point.x),
            objective=objective,
            on_bounds=base.on_bounds and (on_bounds[0], on_bounds[1]),
            **changes,
        )
