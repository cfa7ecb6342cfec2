"""From one start to a minimum: Newton steps or the solver, polishing, and the test for a saddle."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ended

from ...discretizations.arrays import Array
from ..nlp.program import Kept, Point, Program, Scaling
from ..optimality.second_order import Descent, descent
from ..problem.scaling.automatic import automatic_scaling, node_factor, variable_sizes
from ..problem.scaling.rescaling import rescaled
from ..problem.transcription import Transcription
from ..solvers import driver
from ..solvers.active_set import solve_nearby
from ..solvers.ipopt_library import check_options
from ..solvers.outcome import ENDINGS, Outcome
from ..solvers.polishing import assessed, polish
from ..solvers.primal_dual import release_factors
from .square import solve_square
from .task import Task, staying_near, total_iterations

_MOST_RESCALINGS = 20  # only a solution that is shrinking to zero uses them all
_TOLERABLE = 1e4  # a shortfall in scaling that still leaves IPOPT's acceptable tolerance
_NEARBY = {"max_iter": 250, **staying_near(1e-5)}
_OUTGROWN = 8  # times its size, a variable has left the scaling of an earlier solution behind
_MOST_SADDLES = 10  # each step breaks a symmetry, and usually all of them
# In the variables' sizes. The first leaves the saddle's pull behind; the others serve where it
# lands outside a function's domain, or where the sizes are far from those of the minimum.
_ESCAPES = (0.1, 1e-3, 1.0)
_LOWER = 1e-9  # a fall in the scaled objective, per node, that is more than the solver's error
_UNMOVED = 1e-6  # in the variables' sizes
_PLAIN_SADDLE = 1e-3  # the curvature that verify() fails; less may be the mesh's own error
_HOPELESS = Ended.unbounded, Ended.maxIterations, Ended.maxTimeLimit, Ended.userInterrupt
_SADDLE = "the solver stopped at a saddle point, not a minimum"


class Sized(NamedTuple):
    """The sizes of the variables, and the scaling that the solver was given."""

    sizes: Array
    scaling: Scaling | None


Found = tuple[Outcome, Sized]
# For each value of `Task.scale`, how the last solution was scaled.
_LAST_SCALING: Kept[dict[bool, Sized]] = Kept()


def _demands(task: Task) -> dict[str, float]:
    """The options that every run of the solver shares."""
    demands = {} if task.accuracy is None else {"tol": task.accuracy}
    if task.deadline is not None:
        demands["max_wall_time"] = max(task.deadline - time.perf_counter(), 1e-3)
    return demands


def _by_newton(
    program: Program, start: Point, duals: driver.Duals | None, sized: Sized, task: Task
) -> Outcome | None:
    """Newton steps, unless the user asked for one solver's own answer."""
    backend = task.backend
    if not (backend.is_ours and backend.polishes and sized.scaling and program.has_objective):
        return None
    if backend.options:
        check_options(backend.options)
    settings = backend.settings(_demands(task))
    most = int(float(settings["max_iter"]))
    outcome = solve_nearby(
        program, start, duals, sized.scaling, settings["tol"], most, task.deadline
    )
    if outcome is not None and backend.tee:
        print(
            f"Solved from an earlier solution in {outcome.iterations} Newton steps, without IPOPT."
        )
    return outcome


def _if_square(program: Program, start: Point, sized: Sized, task: Task) -> Outcome | None:
    """The pass of a refinement that has nothing to choose, unless the user set solver options."""
    backend = task.backend
    if not (task.accuracy and backend.is_ours and sized.scaling) or backend.options or backend.tee:
        return None
    return solve_square(program, start, sized.scaling, task.accuracy, task.deadline)


def _polished(nlp: Transcription, outcome: Outcome, sized: Sized, task: Task) -> Outcome:
    program, layouts, _ = nlp
    if not outcome.solved or not program.has_objective:
        return outcome
    scaling = sized.scaling or automatic_scaling(program, layouts, outcome.point, sized.sizes)
    if not task.backend.polishes:
        return assessed(program, outcome, scaling)
    return polish(program, outcome, scaling, task.barrier, task.deadline, task.is_degenerate)


def _by_solver(
    nlp: Transcription, start: Point, sized: Sized, task: Task, hints: Mapping[str, Any]
) -> Outcome:
    hints = {**hints, **_demands(task)}
    outcome = task.backend.run(nlp.program, start, sized.scaling, sized.sizes, hints)
    if outcome.solved and (exact := _if_square(nlp.program, outcome.point, sized, task)):
        return replace(exact, iterations=total_iterations([outcome, exact]))
    return _polished(nlp, outcome, sized, task)


def _well_scaled(nlp: Transcription, found: Found, automatic: bool, task: Task) -> Found:
    """Solve again with the solution's own scaling, while that is much stricter."""
    (program, layouts, _), (outcome, sized) = nlp, found
    applies = outcome.solved and automatic and task.backend.takes_ipopt_options
    for _ in range(_MOST_RESCALINGS if applies else 0):
        better = sized.scaling and rescaled(program, layouts, outcome.point, sized.scaling)
        if not better:
            break
        resized = Sized(better.sizes, better.scaling)
        again = _if_square(program, better.point, resized, task)
        again = again or _by_newton(program, better.point, driver.duals_of(outcome), resized, task)
        again = again or _by_solver(nlp, better.point, resized, task, _NEARBY)
        again.iterations = total_iterations([outcome, again])
        if not again.solved:
            return again if better.shortfall > _TOLERABLE else outcome, sized
        outcome, sized = again, resized
    return outcome, sized


def _beyond(
    nlp: Transcription, saddle: Found, way: Descent, automatic: bool, task: Task
) -> Found | None:
    """A lower solution along the direction, or why there is none; None if it does not matter."""
    (outcome, sized), tried = saddle, list[Outcome]()
    is_plain = way.curvature > _PLAIN_SADDLE
    for start in (p for length in _ESCAPES[: None if is_plain else 1] for p in way.points(length)):
        tried.append(_by_solver(nlp, start, sized, task, _NEARBY))
        tried[-1], resized = _well_scaled(nlp, (tried[-1], sized), automatic, task)
        last = replace(tried[-1], iterations=total_iterations([outcome, *tried]))
        fall = nlp.program.sense * (outcome.objective - last.objective)
        factor = ((automatic and resized.scaling) or way.state.scaling).factors[-1]
        if last.solved and fall * factor > _LOWER * node_factor(nlp.layouts):
            return last, resized
        if last.condition in _HOPELESS:
            break
    if all(one.solved for one in tried) or not (is_plain or last.condition == Ended.unbounded):
        return None
    failed = next(one for one in reversed(tried) if not one.solved)
    reason = f"{_SADDLE}, and from a lower point beside it {failed.reason}"
    return replace(failed, reason=reason, iterations=last.iterations), sized


def _confirmed(
    nlp: Transcription, found: Found, automatic: bool, task: Task, is_guess: bool = False
) -> Found:
    """A solution that is well scaled, and no saddle."""
    outcome, sized = _well_scaled(nlp, found, automatic, task)
    program, layouts, start = nlp
    if not outcome.solved or not program.has_objective:
        return outcome, sized
    # A guess that is stationary as it stands may be a saddle of higher order, such as x**3 at 0.
    or_flat = is_guess and bool(
        (np.abs(outcome.point.x - start.x) <= _UNMOVED * sized.sizes)[~program.rates].all()
    )
    for _ in range(_MOST_SADDLES):
        if not outcome.solved or (outcome.curvature is not None and not or_flat):
            return outcome, sized
        scaling = automatic and sized.scaling
        scaling = scaling or automatic_scaling(program, layouts, outcome.point, sized.sizes)
        way = descent(program, outcome, scaling, or_flat)
        lower = way and _beyond(nlp, (outcome, sized), way, automatic, task)
        if not lower:
            return replace(outcome, curvature=way.curvature if way else 0.0), sized
        (outcome, sized), or_flat = lower, False
    return replace(outcome, condition=ENDINGS[-2][0], reason=_SADDLE), sized


def from_start(
    nlp: Transcription,
    sized: Sized,
    automatic: bool,
    task: Task,
    hints: Mapping[str, Any],
    is_near: bool,
) -> Found:
    """Solve from the transcription's point.

    Args:
        automatic: Whether the scaling is ours, so that it may be changed.
        hints: Options for IPOPT.
        is_near: Whether the point is a solution on another mesh, so that Newton steps may do.
    """
    program, _, start = nlp
    outcome = _if_square(program, start, sized, task)
    if outcome is None and is_near and not task.is_degenerate:
        outcome = _by_newton(program, start, None, sized, task)
    outcome = outcome or _by_solver(nlp, start, sized, task, hints)
    found = _confirmed(nlp, (outcome, sized), automatic, task, is_guess=not is_near)
    if task.accuracy is not None:  # a pass of a refinement
        release_factors(program)
    return found


def from_last_solution(nlp: Transcription, task: Task) -> Found | None:
    """Solve from the last solution, with its scaling, if nothing but data has changed."""
    program, backend = nlp.program, task.backend
    sized = (_LAST_SCALING.get(program) or {}).get(task.scale)
    if not backend.is_ours or sized is None or program.given_scaling:
        return None
    last, point = driver.last_solution(program, nlp.point), nlp.point
    if last is None or "warm_start_init_point" in backend.options:
        return None
    x = np.minimum(np.maximum(last.point.x, point.lower), point.upper)  # it has the Totals too
    start = point._replace(x=np.where(point.fixed, point.x, x))
    grown = (np.abs(start.x) > _OUTGROWN * sized.sizes) & ~program.rates
    if task.scale and np.count_nonzero(grown[: program.variable_count]):
        sizes = variable_sizes(program, nlp.layouts, start, sized.sizes)
        sized = Sized(sizes, automatic_scaling(program, nlp.layouts, start, sizes))
    outcome = _by_newton(program, start, driver.duals_of(last), sized, task)
    if outcome is None:
        settings = backend.settings({**driver.FROM_LAST_SOLUTION, **_demands(task)})
        del settings["warm_start_init_point"]
        if sized.scaling is not None:
            settings["nlp_scaling_method"] = "none"
        outcome = driver.resolve(program, nlp.point, settings, sized.scaling, backend.tee)
        if outcome is None:
            return None
        if not outcome.solved:  # time ran out
            return outcome, sized
        outcome = _polished(nlp, outcome, sized, task)
    outcome, sized = _confirmed(nlp, (outcome, sized), task.scale, task)
    return (outcome, sized) if outcome.solved else None


def remember(program: Program, found: Found, task: Task) -> None:
    """Keep what `from_last_solution` needs."""
    driver.remember(program, found[0])
    if found[0].solved:
        _LAST_SCALING.put(program, {task.scale: found[1]})
