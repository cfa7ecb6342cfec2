"""Refine until the error is measured to be below the tolerance. See docs/methods/refinement.md."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...discretizations.errors import AccuracyWarning, warn
from ..fixed_mesh.pitfalls import warn_if_underdetermined
from ..fixed_mesh.task import Task
from ..guesses.given import Guess
from ..problem.problem import Problem
from ..results.failure import explained
from ..results.solution import Solution
from ..results.tabulation import solution_of
from . import de_boor, estimates, hp
from .dividing import divider
from .estimates import ROUNDING, Change
from .goal import Goal, count_nodes, first_meshes
from .history import History, Pass
from .junctions import with_kinks
from .mesh import Meshes, has_singular_arc
from .passes import Passes
from .stepping import Stepper, Stop
from .switching.search import RESOLVED
from .touches import LEAST_ERROR

_IDLE_PASSES = 4  # that fail to halve the local error, before it is measured as it is
# Times the target. From there one pass can both refine the mesh and measure its error, since the
# change is then about twice `tol`, and `_LEAST_LEFT` of that is within it.
_ALMOST = 4
_IDLE_MEASUREMENTS = 3  # that fail to halve the measured error, before giving up
_KINK_PASSES = 4  # that do nothing but move junctions
# If errors fell by the ratio r, what is left is r / (1 - r) of the change. Local estimates give r,
# and since they miss what junctions do, it is taken to leave between these shares.
_LEAST_LEFT, _MOST_LEFT = 0.3, 3.0
_DEEPEST = 1e-5  # times tol: the lowest that local errors are driven, however much they grow
_MOST_GROWTH, _SMALL_MESH = 2.0, 250  # in nodes per pass, but for meshes that cost little anyway
# Plain passes with a singular arc stalled near this error on each problem that was tried. So below
# it they are given up, unless they start within this factor of tol.
_PLAIN_FLOOR, _WITHIN_REACH = 3e-6, 10
_NEAR_ROUNDING = 1e-11
_NO_PROGRESS = "finer meshes no longer lower the error"


class _Refinement:
    def __init__(self, model: Any, task: Task, guess: Guess, goal: Goal) -> None:
        meshes = first_meshes(model, task.wrt, goal)
        self.goal = goal = goal.with_room_for(meshes)
        self.method = de_boor if goal.method == "de_boor" else hp
        problem = Problem(
            model, {n: mesh.pinned for n, mesh in meshes.items()}, task.backend.is_ours
        )
        self.passes = Passes(problem, task, guess, float(np.clip(goal.tol / 100, 1e-13, 1e-10)))
        self.kink_passes = 0
        self.growth = 1.0  # the error over a whole phase, against the worst local one
        self.stepper = Stepper(self.passes, meshes, goal)
        self.history = History(self.passes, goal, self.current)
        warn_if_underdetermined(self.current.solved)
        self.note()

    @property
    def current(self) -> Pass:
        return self.stepper.current

    def note(self, supersedes: bool = False) -> None:
        error = max(self.current.worst * self.growth, self.current.solved.outcome.barrier_error)
        self.history.add(self.current, error, supersedes)

    def lower_local_errors(self, target: float, enough: float) -> Meshes:
        """Refine towards `target` until no element's error is above `enough`.

        Returns the meshes to go on from, which should meet the target.
        """
        idle, least, last_move = 0, self.current.worst, np.inf
        while True:
            if self.stepper.needs_other_arcs():
                before, effort = self.current, self.passes.effort
                if self.stepper.try_other_arcs():
                    if has_singular_arc(before.meshes) and not self.current.has_arcs:
                        self.check_reach(before)
                    self.note(supersedes=before.has_arcs)
                    idle, least = 0, self.current.worst
                    continue
                self.passes.effort = effort  # arcs that failed say nothing of what meshes can do
                if before.has_arcs:
                    continue
            meshes, move = with_kinks(self.current, target)
            is_done = self.current.worst <= target or idle >= _IDLE_PASSES
            if is_done or self.current.worst <= enough:
                # A kink that is off by a share d of the phase leaves an error of about d**2.
                near = move <= 0.1 * np.sqrt(self.goal.tol) or not self.goal.bounds_states
                wanders = move > last_move / 2 or self.kink_passes >= _KINK_PASSES
                if (near or wanders) and self.current.solved.outcome.solved:
                    return meshes if is_done else self.refined(meshes, target)
                self.kink_passes += is_done
            last_move = move or np.inf
            meshes = self.refined(meshes, target)
            self.check_progress()
            self.stepper.advance(meshes)
            self.note()
            idle, least = (
                (0, self.current.worst) if self.current.worst < least / 2 else (idle + 1, least)
            )
            worse = idle >= _IDLE_PASSES and self.current.worst > 3 * least
            if worse and has_singular_arc(self.current.meshes):
                # The objective is so flat there that more freedom only adds noise to the control.
                self.give_up("finer meshes only add noise to the control on a singular arc")

    def refined(self, meshes: Meshes, target: float) -> Meshes:
        """The current meshes, which have been cut at their kinks, refined towards the target.

        Large errors spread to other elements, so a mesh grows only so fast, at its worst ones.
        """
        _, old, local, dips = self.current
        parts = {}
        for name, errors in local.items():
            if name in dips:
                errors = errors._replace(errors=np.maximum(errors.errors, dips[name].ripples))
            mesh = meshes[name]
            parents = old[name].element_of(mesh.breakpoints[:-1] + mesh.lengths / 2)
            parts[name] = errors.on_parts(parents, mesh.lengths / old[name].lengths[parents])
        most = max(_SMALL_MESH, _MOST_GROWTH * count_nodes(old))
        while True:
            found = meshes | {n: self.method.refined(meshes[n], parts[n], target) for n in parts}
            target *= 10
            if (
                self.method is de_boor
                or count_nodes(found) <= most
                or 10 * target > self.current.worst
            ):
                return found

    def check_progress(self) -> None:
        has_optimum = self.goal.bounds_states and not self.current.solved.is_feasibility_problem
        if has_optimum and (change := self.history.undetermined()):
            self.history.error = max(self.history.error, change.size)
            raise Stop("the objective does not seem to determine the states")
        if self.history.is_stalled():
            raise Stop(_NO_PROGRESS)

    def check_reach(self, on_arcs: Pass) -> None:
        """Without imposed arcs, the states on a singular one converge only so far."""
        change, tol = estimates.difference(on_arcs.solved, self.current.solved), self.goal.tol
        is_settled = on_arcs.worst <= RESOLVED and change.objective <= tol
        if is_settled and tol < min(_PLAIN_FLOOR, self.error_in(change) / _WITHIN_REACH):
            self.history.add(self.current, max(self.current.worst, self.error_in(change)))
            self.give_up("the order of the singular and the limited arcs could not be found")

    def give_up(self, cause: str) -> None:
        """Stop with the best pass, which is taken to be as far off as it is from the current."""
        change = estimates.difference(self.history.best.solved, self.current.solved)
        self.history.error = max(self.history.error, self.error_in(change))
        raise Stop(cause)

    def error_in(self, change: Change) -> float:
        return change.largest if self.goal.bounds_states else change.objective

    def least_error(self) -> float:
        """What rounding leaves in the states, and no comparison of meshes would show."""
        return LEAST_ERROR * any(len(mesh.at_touches) for mesh in self.current.meshes.values())

    def measure(self, meshes: Meshes) -> float:
        """Solve on a mesh that is finer everywhere, and judge its error by what changed."""
        coarse = self.current
        self.check_progress()
        finer = {name: self.method.finer(mesh) for name, mesh in meshes.items()}
        self.stepper.advance(finer)
        fine = self.current
        change = estimates.difference(coarse.solved, fine.solved)
        self.growth = max(1.0, self.error_in(change) / max(coarse.worst, ROUNDING))
        ratio = fine.worst_element / max(coarse.worst_element, 100 * ROUNDING)
        ratio = min(ratio, _MOST_LEFT / (1 + _MOST_LEFT))
        error = max(self.error_in(change) * max(ratio / (1 - ratio), _LEAST_LEFT), fine.worst_dip)
        if self.goal.bounds_states:
            error = max(error, fine.solved.outcome.barrier_error, self.least_error())
        # The change in the objective says nothing of feasibility.
        if fine.worst > self.goal.tol or not self.goal.bounds_states:
            error = max(error, fine.worst)
        self.history.add(fine, error, measured=True)
        # More freedom may only add noise between the nodes. Then the coarser one is the answer.
        own = max(change.objective / (1 - ratio), coarse.worst)
        if not self.goal.bounds_states and own <= self.goal.tol < error:
            self.stepper.current, error = coarse, own
        return error

    def run(self) -> None:
        """Leave as the history's best a pass that meets the tolerance, or raise Stop."""
        tol, solved = self.goal.tol, self.current.solved
        if self.stepper.allow_jumps():
            self.note(supersedes=True)
        if solved.is_feasibility_problem and solved.spare_freedom() > 0:
            # Many solutions would do, so two passes need not agree; each must obey the equations.
            self.lower_local_errors(tol / 2, tol / 2)
            if self.history.error > tol:
                raise Stop(_NO_PROGRESS)
            return
        target, idle, least = tol / 2, 0, np.inf
        while True:
            error = self.measure(self.lower_local_errors(target, _ALMOST * target))
            if error <= tol and not self.stepper.needs_other_arcs():
                self.history.best, self.history.error = self.current, error
                return
            if self.goal.bounds_states and tol < error <= self.least_error():
                raise Stop("rounding hides the times at which a state touches its limit")
            idle, least = idle + (error > least / 2), min(least, error)
            if idle >= _IDLE_MEASUREMENTS:
                raise Stop(_NO_PROGRESS)
            target = min(target, max(tol / self.growth / 2, _DEEPEST * tol, ROUNDING))


def _shortfall(refinement: _Refinement, cause: str) -> str:
    """What stopped a run, what is known of its best solution, and what may help."""
    history, tol = refinement.history, refinement.goal.tol
    parts = [f"tol={tol:g} was not met: {cause}"]
    if history.error > tol:
        parts.append(f"the estimated error is {history.error:.1e}")
    else:
        parts.append("the error could not be confirmed")
    if refinement.goal.bounds_states and (change := history.last_change()) and change.size > tol:
        when = "" if change.time is None else f" at time {change.time:.6g}"
        parts.append(f"'{change.name}'{when} still changes by {change.size:.0e} between meshes")
        if change.objective <= tol and not history.best.solved.is_feasibility_problem:
            parts.append(
                f"the objective is settled to {max(change.objective, ROUNDING):.0e}, so the "
                'optimum may be flat or not unique, and converge="objective" asks no more'
            )
    if tol < _NEAR_ROUNDING:
        parts.append("the tolerance may be at the level of rounding")
    message = "; ".join(parts)
    return message if "max_time" in cause else explained(message, history.best.solved)


def refine(model: Any, task: Task, guess: Guess, goal: Goal) -> Solution:
    """Solve copies of `model` until `goal.tol` is met or cannot be."""
    refinement, success = _Refinement(model, task, guess, goal), True
    optimal = "" if refinement.current.solved.is_feasibility_problem else "optimal "
    message = f"{optimal}solution found, to the tolerance"
    message += "" if goal.bounds_states else " in the objective and in feasibility"
    try:
        refinement.run()
    except Stop as stop:
        success, message = False, _shortfall(refinement, str(stop))
        warn(f"{message}. The best solution so far is returned.", AccuracyWarning)
    error, best, passes = refinement.history.error, refinement.history.best, refinement.passes
    solved = best.solved
    solved.divider = divider(passes, refinement.goal, best.meshes)
    if not passes.problem.is_frozen:
        solved.load()  # later, the rules might give another model
    facts = {"success": success, "message": message, "tol": goal.tol, "error": error}
    return solution_of(solved, task.backend.name, passes.records, notes=passes.notes, **facts)
