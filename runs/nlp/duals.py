"""Complete, check and if need be recompute multipliers, and find those that are not unique."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...discretizations.arrays import Array
from .factoring import SingularMatrix
from .kkt import BALANCE, NO_ENTRIES, KKTSystem, pattern_of
from .limits import active_limits, row_norms
from .program import Point, Program

_STATIONARY = 1e-6  # the relative residual below which a solver's own multipliers are kept
# On the scaled J J'. The first bounds the multipliers of dependent rows; the second is so small
# that such rows swamp a solution.
_LEAST_SQUARES_DAMPING, _EXPOSING_DAMPING = 1e-14, 1e-20
_DEPENDENT = 1e-11  # what is left of a sum of scaled gradients that should cancel
_INVOLVED = 1e-6  # the share in that sum from which a limit takes part in it


def with_total_multipliers(program: Program, x: Array, p: Array, y: Array) -> Array:
    """y with the multipliers of the Totals' own equations, which no other solver sees."""
    y, count = y.copy(), len(program.totals)
    y[-count - 1 :] = 0.0
    y[-1] = 1.0
    for _ in range(count):  # one round a level of nesting
        change = program.rows.gradient(x, p, y)[-count:]
        y[-count - 1 : -1] += change
        if not change.any():
            break
    return y


def _active_block(program: Program, point: Point, sizes: Array) -> tuple[Any, Array, Array, Array]:
    """The scaled Jacobian, its row norms, the rows at a limit and the variables at none."""
    jacobian = program.rows.jacobian(point.x, point.p)
    jacobian.data[~np.isfinite(jacobian.data)] = 0.0
    norms = row_norms(jacobian, sizes)
    active = active_limits(program, point, sizes, norms)
    scaled = sparse.csr_array(sparse.diags_array(1 / norms) @ jacobian @ sparse.diags_array(sizes))
    return scaled, norms, np.flatnonzero(active.rows), np.flatnonzero(~active.variables)


def _normal_solver(block: Any, damping: float) -> Any:
    """Solves (block block' + damping) y = block g + h, given g and h, without forming it."""
    system = KKTSystem(block.shape, NO_ENTRIES, pattern_of(block), ordering="paired")
    diagonal = np.repeat([-BALANCE, damping / BALANCE], block.shape[::-1])
    try:
        system.factor(np.empty(0), block.data, diagonal)
    except SingularMatrix:  # the damping was lost in rounding
        return _normal_solver(block, 1e4 * damping)
    return lambda g, h: system.solve(np.concatenate([g, h / BALANCE]))[block.shape[1] :]


def _unbalanced(jacobian: Any, weights: Array, columns: Array) -> float:
    size = (np.abs(weights) @ abs(jacobian)).max(initial=0.0)
    return float(np.abs((weights @ jacobian)[columns]).max(initial=0.0) / (size or 1.0))


def unbalanced_share(program: Program, point: Point, sizes: Array, y: Array) -> float:
    """The largest net force on a variable that is free to move, against the largest force."""
    jacobian, norms, _, columns = _active_block(program, point, sizes)
    return _unbalanced(jacobian, y * norms, columns)


def stationary_multipliers(program: Program, point: Point, sizes: Array, reported: Array) -> Array:
    """A solver's multipliers if they make the point stationary, or else the best that do.

    Solvers differ in sign, presolve rows away, or report no duals at all.
    """
    jacobian, norms, rows, columns = _active_block(program, point, sizes)

    def residual(y: Array) -> float:
        return _unbalanced(jacobian, y * norms, columns)

    candidates = [
        with_total_multipliers(program, point.x, point.p, sign * np.nan_to_num(reported))
        for sign in (1, -1)
    ]
    best = min(candidates, key=residual)
    if residual(best) <= _STATIONARY or not len(rows):
        return best
    block = jacobian[rows][:, columns]
    solve, y = _normal_solver(block, _LEAST_SQUARES_DAMPING), np.zeros(len(norms))
    y[-1] = 1.0
    for _ in range(3):  # iterative refinement removes the damping's bias
        y[rows] -= solve(((y * norms) @ jacobian)[columns], np.zeros(len(rows))) / norms[rows]
    return min(best, y, key=residual)


def dependent_limits(program: Program, point: Point, sizes: Array) -> tuple[Array, Array]:
    """The rows and the variables' bounds whose multipliers are not unique.

    These take part in a linear dependence among the gradients of the active constraints, which
    inverse iteration from a random vector exposes.
    """
    jacobian, _, rows, columns = _active_block(program, point, sizes)
    none = np.empty(0, dtype=int)
    if not len(rows):
        return none, none
    block = jacobian[rows][:, columns]
    solve = _normal_solver(block, _EXPOSING_DAMPING)
    direction = np.random.default_rng(0).uniform(1, 2, len(rows))
    for _ in range(2):
        direction = solve(np.zeros(len(columns)), direction)
        direction /= np.abs(direction).max()
    if np.abs(direction @ block).max(initial=0.0) > _DEPENDENT:
        return none, none
    on_bounds = np.abs(direction @ jacobian[rows])
    return rows[np.abs(direction) > _INVOLVED], np.flatnonzero(on_bounds > _INVOLVED)
