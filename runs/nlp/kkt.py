"""The linearized optimality conditions, on which every Newton step of ours is taken."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...discretizations.arrays import Array
from .condensing import Banded, Condensed, Dense
from .csr import INDEX, Entries, Pattern, largest
from .factoring import Factors, Ordering
from .functions import joined, rows_of
from .limits import WEAK, Active, active_limits, row_norms
from .program import Point, Program

NO_ENTRIES: Pattern = np.empty(0, INDEX), np.empty(0, INDEX)
# Well above the rounding of a scaled matrix, and below the curvature of one node in a million.
_DAMPING = 1e-13
# In place of the identity in [[I, J'], [J, 0]]. It is near the small singular values of a scaled
# J, which keeps their condition unsquared.
BALANCE = 1e-4
_MOST_REFINEMENTS = 10
_ROUNDING = 1e-15  # a relative residual that no refinement lowers
# For a solution by condensed factors: a relative residual that gives a useful Newton step, and a
# relative correction after which the next would be about its square.
_NEGLIGIBLE, _SETTLED, _MOST_CORRECTIONS = 1e-5, 1e-4, 3
_MOST_MISSES = 8  # minima in a row at which they failed, as they do on a flat cost


def pattern_of(matrix: Any) -> Pattern:
    """Where the entries `matrix.data` of a CSR array stand."""
    return rows_of(matrix), matrix.indices


class KKTSystem:
    """`[[H, J'], [J, 0]] + diag(d)`, for any values on one pattern.

    The unknowns are the variables, then the rows' multipliers. They are ordered once, by minimum
    degree. On a collocation mesh that eliminates each element's interior and then joins
    neighbours, so the work is linear in the number of elements, and a sparse model stays sparse.

    Args:
        shape: Of J.
        hessian: The pattern of one triangle of H.
        jacobian: The pattern of J.
        adjoint: The pattern of a matrix that takes the place of J in J', if there is one.
        ordering: "paired" pairs each row with a variable by the first matrix's values. That suits a
            system that is factored once, if it still holds the derivatives of a stiff model.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        hessian: Pattern,
        jacobian: Pattern,
        adjoint: Pattern | None = None,
        ordering: Ordering = "degree",
    ) -> None:
        self.variable_count, self.size = shape[1], sum(shape)
        self.is_dense = Dense.suits(shape, jacobian)
        every, upper = np.arange(self.size), adjoint or jacobian
        self._mirrored = np.flatnonzero(hessian[0] != hessian[1])
        first, second = (part[self._mirrored] for part in hessian)
        rows = joined([every, hessian[0], shape[1] + jacobian[0], second, upper[1]], INDEX)
        columns = joined([every, hessian[1], jacobian[1], first, shape[1] + upper[0]], INDEX)
        self._entries = Entries(rows, columns, self.size, self.size)
        half = self.size + len(hessian[0]) + len(jacobian[0])
        self._stored = rows[: None if adjoint else half], columns[: None if adjoint else half]
        self._structure, self._options = (shape, hessian, jacobian), (adjoint is None, ordering)
        self._scale = np.ones(self.size)
        self._unpivoted: tuple[Condensed, tuple[float, float]] | None = None  # and the damping
        self._misses = 0
        self.residual = np.inf  # of the last refined solve, relative to its right-hand side

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.size, *self._stored, *self._options)

    @cached_property
    def _condensed(self) -> Condensed | None:
        return Dense(*self._structure) if self.is_dense else Banded.of(*self._structure)

    def _set(self, hessian: Array, jacobian: Array, diagonal: Array, upper: Array) -> None:
        mirrored = hessian.take(self._mirrored)
        self._values = np.concatenate([diagonal, hessian, jacobian, mirrored, upper])

    def _pivot(self, damping: tuple[float, float]) -> int:
        (rows, columns), count, scale = self._stored, self.variable_count, self._scale
        values = self._values[: len(rows)] * scale.take(rows) * scale.take(columns)
        values[:count] += damping[0]
        values[count : self.size] -= damping[1]
        values[: self.size][scale == 0] = 1.0
        self._unpivoted = None
        return self._factors.factor(values) - int(np.count_nonzero(scale[count:]))

    def factor(
        self,
        hessian: Array,
        jacobian: Array,
        diagonal: Array,
        scale: Array | None = None,
        damping: tuple[float, float] = (0.0, 0.0),
        adjoint: Array | None = None,
    ) -> int:
        """Factor the matrix with these entries, or raise SingularMatrix.

        Args:
            scale: A factor on the row and the column of each unknown, which should make the
                entries about one. Zero leaves the unknown and its equation out.
            damping: Added to the scaled diagonal of the variables, and taken from that of the
                multipliers, in the factors alone: refinement removes it from a solution.

        Returns:
            The number of negative eigenvalues beyond one for each multiplier. It is the number of
            independent directions that keep J dx = 0 and along which H curves down.
        """
        self._scale = np.ones(self.size) if scale is None else scale
        self._set(hessian, jacobian, diagonal, jacobian if adjoint is None else adjoint)
        return self._pivot(damping)

    def pair_anew(self) -> None:
        """Order by the values of the next matrix, for a run of others much like it."""
        self._factors = Factors(self.size, *self._stored, self._options[0], "paired")

    def pivot_more_strictly(self) -> bool:
        """Make each later `factor` more accurate and slower. Returns whether it could be."""
        return self._factors.pivot_more_strictly()

    @property
    def has_quick_factors(self) -> bool:
        """Whether `factor_quickly` will try other factors than `factor` does."""
        return self._misses < _MOST_MISSES and self._condensed is not None

    def factor_quickly(
        self,
        hessian: Array,
        jacobian: Array,
        diagonal: Array,
        scale: Array,
        damping: tuple[float, float],
    ) -> int:
        """Like `factor`, for `step` alone, and where the multipliers have no diagonal.

        At a clear minimum the `Condensed` factors serve. They are several times quicker, which
        repays their set-up if the system `is_dense`, or is used for more than one solve.
        """
        self._scale, condensed = scale, self.has_quick_factors and self._condensed
        self._set(hessian, jacobian, diagonal, jacobian)
        if condensed and condensed.factor(hessian, jacobian, diagonal, scale):
            self._unpivoted, self._misses = (condensed, damping), 0
            return 0
        negative = self._pivot(damping)
        self._misses += not negative
        return negative

    def is_factored_quickly(self, scale: Array | None = None) -> bool:
        """Whether the last factors are the condensed ones, and had this `scale` if one is given."""
        is_same = scale is None or scale.tobytes() == self._scale.tobytes()
        return is_same and self._unpivoted is not None

    def step(self, right: Array) -> Array:
        """The solution for a vector. After `factor_quickly` it is rough, until it is `refined`."""
        if self._unpivoted is None:
            return self.solve(right)
        (found, missed), scaled = self._unpivoted[0].solve(right), self._scale * right
        is_near = missed**2 <= _NEGLIGIBLE**2 * scaled.dot(scaled)
        return found if is_near else self.refined(right, found)

    def refined(self, right: Array, found: Array) -> Array:
        """What `step` found, to full accuracy.

        A small residual would not show that, since the misses of the rows add up along the horizon.
        """
        if self._unpivoted is None:
            return found
        (condensed, damping), count = self._unpivoted, self.variable_count
        for _ in range(_MOST_CORRECTIONS):
            correction = condensed.solve(right - self.times(found))[0]
            found = found + correction
            changes, sizes = np.abs(correction), np.abs(found)
            if all(
                largest(changes[part]) <= _SETTLED * largest(sizes[part]) + _ROUNDING
                for part in (slice(count), slice(count, None))
            ):
                return found
        self._pivot(damping)  # the rows are nearly dependent
        return self.solve(right)

    def times(self, vector: Array) -> Array:
        """The product of the whole matrix, unscaled and undamped, with a vector or a matrix."""
        if vector.ndim == 1:
            return self._entries.times(self._values, vector)
        places = self._entries.rows, self._entries.columns
        return (sparse.coo_array((self._values, places), (self.size,) * 2) @ vector).reshape(
            vector.shape
        )

    def solve(self, right: Array, refinements: int = 0, enough: float = _ROUNDING) -> Array:
        """The solution for a vector or each column of a matrix, with 0 for what was left out.

        Iterative refinement goes on, up to `refinements` times, while it halves the relative
        residual and that is not yet small `enough`.
        """
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        found = scale * self._factors.solve(scale * right)
        if not refinements:
            return found
        size = np.abs(scale * right).max(axis=0).clip(np.finfo(float).tiny)
        best, self.residual = found, np.inf
        for remaining in reversed(range(refinements + 1)):
            left = scale * (right - self.times(found))
            residual, before = float((np.abs(left) / size).max(initial=0.0)), self.residual
            if residual < before:
                best, self.residual = found, residual
            if not remaining or not enough < residual < before / 2:
                break
            found = found + scale * self._factors.solve(left)
        return best


def _finite(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[~np.isfinite(matrix.data)] = 0.0  # as the slope of sqrt(x) at a fixed x = 0
    return matrix


class Linearization:
    """The optimality conditions of a whole Program near a point, in the model's own units.

    Undetermined variables and dependent rows do no harm, as long as a system has a solution.

    Args:
        y: The multipliers, as in `Outcome`.
        sizes: Of the variables.
        active: What is held; by default, what `active_limits` finds.
        hessian: A symmetric matrix in place of the Hessian of the Lagrangian.
        adjoint: A matrix in place of the Jacobian, in the equations of stationarity alone.
    """

    def __init__(
        self,
        program: Program,
        point: Point,
        y: Array,
        sizes: Array,
        active: Active | None = None,
        hessian: Any = None,
        adjoint: Any = None,
    ) -> None:
        self.program, self.point, self.y, self.sizes = program, point, y, sizes
        with np.errstate(all="ignore"):
            self.jacobian = _finite(program.rows.jacobian(point.x, point.p))
            self.hessian = _finite(
                program.rows.hessian(point.x, point.p, y) if hessian is None else hessian
            )
            self.norms = row_norms(self.jacobian, sizes)
            self.active = active or active_limits(program, point, sizes, self.norms)
        self._adjoint = None if adjoint is None else _finite(adjoint)

    @cached_property
    def _system(self) -> KKTSystem:
        free, adjoint = self.sizes * ~self.active.variables, self._adjoint
        half = sparse.tril(self.hessian, format="csr")
        first, second = triangle = pattern_of(half)
        replaced = None if adjoint is None else pattern_of(adjoint)
        system = KKTSystem(
            self.jacobian.shape, triangle, pattern_of(self.jacobian), replaced, "paired"
        )
        curvatures = np.abs(half.data) * free[first] * free[second]
        cost = np.sqrt(curvatures.max(initial=0.0) or np.abs(self.y * self.norms).max() or 1.0)
        movable = self.active.rows & (abs(self.jacobian) @ free > 0)
        system.factor(
            half.data,
            self.jacobian.data,
            np.zeros(system.size),
            np.append(free / cost, movable * cost / row_norms(self.jacobian, free)),
            (_DAMPING, _DAMPING),
            None if adjoint is None else adjoint.data,
        )
        return system

    @property
    def residual(self) -> float:
        """What the last `solve` left, relative to its right-hand side. Large: no solution."""
        return self._system.residual

    def solve(
        self, gradient: Array | None = None, rows: Array | None = None, held: Array | None = None
    ) -> tuple[Array, Array]:
        """The changes dx and dy. Each argument is a vector, or has one column per case.

        `H dx + J' dy + gradient = 0` for the free variables, and `J dx + rows = 0` for the active
        rows. The other variables change by `held`, and the other multipliers not at all.
        """
        cases = next(part for part in (gradient, rows, held) if part is not None).shape[1:]
        count, system = len(self.sizes), self._system
        right, given = np.zeros((2, system.size, *cases))
        if gradient is not None:
            right[:count][~self.active.variables] = -gradient[~self.active.variables]
        if rows is not None:
            right[count:][self.active.rows] = -rows[self.active.rows]
        if held is not None:
            given[:count][self.active.variables] = held[self.active.variables]
            right -= system.times(given)
        found = given + system.solve(right, _MOST_REFINEMENTS)
        return found[:count], found[count:]

    @cached_property
    def weakly_active(self) -> Active:
        """The inequalities and bounds that are reached, but whose multipliers are about zero."""
        slopes, y, point = abs(self.jacobian), self.y, self.point
        forces = np.abs(y) @ slopes + abs(self.hessian) @ (self.sizes * ~point.fixed)
        shares = np.abs(y) * row_norms(slopes, ~point.fixed / np.where(forces > 0, forces, np.inf))
        reactions = np.abs(y @ self.jacobian)
        return Active(
            self.active.rows & ~point.equalities & (shares <= WEAK),
            self.active.variables & ~point.fixed & (reactions <= WEAK * forces),
        )
