"""Solve a Program with IPOPT."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ended

from ...discretizations.arrays import Array
from ...discretizations.errors import listing
from ..nlp.limits import contradicted_rows, undefined_rows
from ..nlp.presolve import Reduction
from ..nlp.program import Kept, Point, Program, Scaling, starting_point
from ..nlp.scaled import ScaledProblem
from . import ipopt_library
from .outcome import ENDINGS, Outcome

DEFAULTS = {
    "linear_solver": "mumps",
    # MUMPS would order by a matching on the first matrix, and can take minutes on later ones.
    "mumps_permuting_scaling": 0,
    "sb": "yes",
    "honor_original_bounds": "yes",
}
_AMD, _QAMD = 0, 6  # values of mumps_pivot_order
_LAST_SOLUTION: Kept[Outcome | None] = Kept()
_LARGE = 5000  # rows and variables, from which METIS is slow on a band with a few dense rows
_ROOM = 100  # percent, which IPOPT doubles at need; its 1,000 slows a large problem by a sixth
_MOST_NAMED = 6
_NEAR = 1e-9  # how far a warm start is moved off its limits; IPOPT's 1e-3 would undo it
# IPOPT lets the violation grow to this factor on the first, and to at least this sum.
_VIOLATION_GROWTH, _LEAST_VIOLATION = 1.5, 10.0
FROM_LAST_SOLUTION = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "max_iter": 100,
    "warm_start_bound_push": _NEAR,
    "warm_start_bound_frac": _NEAR,
    "warm_start_slack_bound_push": _NEAR,
    "warm_start_slack_bound_frac": _NEAR,
    "warm_start_mult_bound_push": _NEAR,
    "warm_start_mult_init_max": 1e20,
}


class Duals(NamedTuple):
    """A dual starting point, with the signs of `Outcome`."""

    y: Array
    on_lower: Array
    on_upper: Array


def duals_of(outcome: Outcome) -> Duals | None:
    """None if the solver gave no multipliers for the bounds."""
    return outcome.on_bounds and Duals(outcome.y, *outcome.on_bounds)


def was_solved(program: Program) -> bool:
    """Whether its last solve succeeded."""
    return _LAST_SOLUTION.get(program) is not None


def last_solution(program: Program, point: Point) -> Outcome | None:
    """The last solve's, if the free variables still have the values it gave them."""
    last = _LAST_SOLUTION.get(program)
    if last is None:
        return None
    free = Reduction.of(program, point).free
    free = free[free < program.variable_count]
    return None if np.count_nonzero(point.x.take(free) != last.point.x.take(free)) else last


def row_names(program: Program, rows: Array) -> str:
    """The first few of some rows, for a message."""
    names, rest = listing(map(program.row_name, rows[:_MOST_NAMED])), len(rows) - _MOST_NAMED
    return f"{names} and {rest} more" if rest > 0 else names


def contradiction(reduction: Reduction, point: Point) -> str | None:
    """Why the problem has no solution, if a row without a free variable is violated."""
    if len(rows := contradicted_rows(reduction, point)):
        names = row_names(reduction.program, rows)
        return f"{names} cannot hold, since every variable there is fixed"
    return None


def why_undefined(program: Program, point: Point) -> str:
    """Which rows cannot be evaluated at a point."""
    if len(rows := undefined_rows(program, point)):
        return f"{row_names(program, rows)} or a derivative there is not a finite number"
    return ENDINGS[-13][1]


def _ordering(reduction: Reduction) -> dict[str, int]:
    """An ordering and room for MUMPS, where its own choice was measured to be slower."""
    if len(reduction.free) + len(reduction.kept_rows) > _LARGE:
        return {"mumps_pivot_order": _QAMD, "mumps_mem_percent": _ROOM}
    # AMF fills in a global polynomial badly, unless its derivatives remain as variables.
    if reduction.is_dense and not reduction.keeps_rates:
        return {"mumps_pivot_order": _AMD}
    return {}


def _violation_cap(problem: ScaledProblem) -> dict[str, float]:
    """Keep the iterates of a scaled problem about as feasible as its start.

    IPOPT allows 10,000 times the first violation. From a poor guess it then takes one wild step
    and spends most of its iterations coming back.
    """
    with np.errstate(all="ignore"):
        first = problem.violation()
    if not np.isfinite(first):
        return {}
    factor = max(10 * _VIOLATION_GROWTH * first, 10 * _LEAST_VIOLATION) / max(first, 1)
    return {"theta_max_fact": float(np.ceil(factor) / 10)}  # rounded, so that few values occur


def run_ipopt(
    program: Program,
    point: Point,
    options: Mapping[str, Any],
    scaling: Scaling | None = None,
    duals: Duals | None = None,
    tee: bool = False,
) -> Outcome:
    """One solve from `point`. The model is not touched."""
    point = starting_point(program, point)
    reduction = Reduction.of(program, point)
    plain = Scaling(np.ones(len(point.x)), np.ones(len(program.rows)))
    problem = ScaledProblem(reduction, point, scaling or plain)
    free, kept = reduction.free, reduction.kept_rows[:-1]
    on_rows, on_bounds = problem.on_rows, 1 / problem.on_bounds
    is_warm = duals is not None
    duals = duals or Duals(np.zeros(len(program.rows)), *np.zeros((2, len(point.x))))
    iterate = ipopt_library.Iterate(
        point.x[free] / problem.sizes,
        duals.y[kept] / on_rows,
        duals.on_lower[free] / on_bounds,
        -duals.on_upper[free] / on_bounds,
    )
    started = time.perf_counter()
    broken = contradiction(reduction, point)
    if broken or not len(free):
        ipopt_library.check_options(options)
    if broken:
        condition, reason = Ended.infeasible, broken
    else:
        if len(free):
            cap = _violation_cap(problem) if scaling and not is_warm else {}
            settings = {**DEFAULTS, **_ordering(reduction), **cap, **options}
            ipopt_library.minimize(problem, iterate, settings, tee)
        ending = Ended.internalSolverError, f"IPOPT failed with code {iterate.code}"
        condition, reason = ENDINGS.get(iterate.code, ending)
        worst = max(iterate.infeasibility, iterate.dual_infeasibility, iterate.barrier)
        if iterate.code == 3 and worst <= float(options.get("acceptable_tol", 1e-6)):
            condition, reason = ENDINGS[1]
    seconds = time.perf_counter() - started

    x = point.x.copy()
    x[free] = iterate.x * problem.sizes
    with np.errstate(all="ignore"):
        x, values = reduction.restore(x, point)
    point = point._replace(x=x)
    if iterate.code in (0, 1) and not broken and not np.isfinite(values[-1]):
        iterate.code = -13
        condition, reason = ENDINGS[-13]
    if iterate.code == -13:
        reason = why_undefined(program, point._replace(x=np.nan_to_num(x)))
    multipliers = np.zeros((2, len(x)))
    multipliers[:, free] = iterate.on_lower * on_bounds, -iterate.on_upper * on_bounds
    y = reduction.all_multipliers(iterate.multipliers * on_rows, x)
    return Outcome(
        condition,
        reason,
        point,
        y,
        float(values[-1]),
        iterate.iterations,
        seconds,
        (multipliers[0], multipliers[1]),
    )


def resolve(
    program: Program, point: Point, options: Mapping[str, Any], scaling: Scaling | None, tee: bool
) -> Outcome | None:
    """Solve from the last primal and dual solution, if that applies and succeeds."""
    last = None if "warm_start_init_point" in options else last_solution(program, point)
    if last is None or (duals := duals_of(last)) is None:
        return None
    outcome = run_ipopt(program, point, {**FROM_LAST_SOLUTION, **options}, scaling, duals, tee)
    return outcome if outcome.solved or outcome.condition == Ended.maxTimeLimit else None


def remember(program: Program, outcome: Outcome) -> None:
    """Keep a solution for `resolve`."""
    _LAST_SOLUTION.put(program, outcome if outcome.solved else None)
