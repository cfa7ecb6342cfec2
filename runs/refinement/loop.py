"""Refine until the error is measured to be below the tolerance. See docs/accuracy.md."""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.dae import ContinuousSet

from ...discretizations.errors import AccuracyWarning, ModelError, listing, warn
from ...discretizations.grid import is_discretized
from ...discretizations.transformations import scheme_named
from ..analysis.arcs import junctions, linear_controls
from ..analysis.layout import time_sets
from ..analysis.results import Solved, solution_of
from ..analysis.solution import Solution
from ..failure import SolveError
from ..guesses import Guess
from ..single_mesh import Task, warn_if_underdetermined
from . import de_boor, estimates, hp, switching
from .locating import solve_on_arcs
from .mesh import Mesh
from .passes import Meshes, Passes, Start

METHODS = {"hp": hp, "de_boor": de_boor}
_FIRST_ELEMENTS = 10
_SURVEY_CELLS = (32, 128)
_ROUNDING = 1e-14
_PATIENCE = 5  # passes without progress
_MOST_KINK_MOVES = 6


@dataclass(frozen=True)
class Goal:
    """What the user asked of the refinement."""

    tol: float
    method: str
    scheme: str | Mapping[str, Any] | None
    max_passes: int
    max_nodes: int
    progress: bool | None


class Pass(NamedTuple):
    """A solution of the model as the user wrote it, and its errors on each element."""

    solved: Solved
    meshes: Meshes
    local: dict[str, estimates.Local]

    @property
    def worst(self) -> float:
        """The largest local error."""
        return max((float(local.errors.max()) for local in self.local.values()), default=0.0)


class _Stop(Exception):
    """Refinement cannot go on; the message says why."""


def first_meshes(model: Any, task: Task, goal: Goal) -> Meshes:
    """From the `scheme` argument, whose options are those of the transformation."""
    if goal.method not in METHODS:
        raise ModelError(f"Unknown refinement '{goal.method}'. Choose from {listing(METHODS)}.")
    options = dict(goal.scheme) if isinstance(goal.scheme, Mapping) else {"name": goal.scheme}
    name = options.pop("name", None) or ("radau" if goal.method == "hp" else "gauss_lobatto")
    scheme = scheme_named(name)
    options.setdefault(scheme.count_option, hp.FEWEST + 1 if goal.method == "hp" else 7)
    if "mesh" not in options and not isinstance(options[scheme.count_option], (list, tuple)):
        options.setdefault("nfe", _FIRST_ELEMENTS)
    config = scheme.configure(options)
    if options.get("form") == "differential":
        raise ModelError(
            "The differential form cannot be refined, since each element takes freedom from the controls. Use form='integral'."
        )
    if goal.method == "de_boor" and not isinstance(config[scheme.count_option], int):
        raise ModelError(
            f"de_boor keeps one order on every element. Give {scheme.count_option} as one number."
        )
    sets = time_sets(model, task.wrt)
    for other in model.component_objects(ContinuousSet, descend_into=True, active=True):
        if any(other is time for time in sets) == is_discretized(other):
            advice = (
                "Discretize every phase, or none."
                if is_discretized(other)
                else "Discretize it first: only time is refined."
            )
            raise ModelError(
                f"'{other.name}' is {'already' if is_discretized(other) else 'not'} discretized. {advice}"
            )
    return {time.name: Mesh.of(scheme.grid_for(time, config), list(time)) for time in sets}


def _nodes(meshes: Meshes) -> int:
    return sum(len(mesh.grid().times) for mesh in meshes.values())


class _Refinement:
    def __init__(self, model: Any, task: Task, guess: Guess, goal: Goal) -> None:
        self.goal, self.method = goal, METHODS[goal.method]
        self.passes = Passes(
            model, task, guess, accuracy=float(np.clip(goal.tol / 100, 1e-13, 1e-10))
        )
        self.surveys, self.kink_moves = list(_SURVEY_CELLS), 0
        self.best: tuple[float, Pass] | None = None
        self.since_best, self.arcs_confirmed = 0, False
        self.shows = sys.stderr.isatty() if goal.progress is None else goal.progress

    def first(self, meshes: Meshes) -> Pass:
        """Solve from the user's guess; failing that, on a finer mesh and then a coarser one."""
        if _nodes(meshes) > self.goal.max_nodes:
            raise ModelError(
                f"The first mesh has {_nodes(meshes)} nodes, more than max_nodes={self.goal.max_nodes}."
            )
        passes, failures = self.passes, []
        finer = {name: mesh.divided(4) for name, mesh in meshes.items()}
        lower = {
            name: replace(mesh, counts=0 * mesh.counts + 2).divided(2)
            for name, mesh in meshes.items()
        }
        for label, trial in (
            ("", meshes),
            ("a finer first mesh", finer),
            ("a first mesh of low order", lower),
        ):
            if _nodes(trial) > self.goal.max_nodes:
                continue
            solved = passes.solve(passes.discretized(trial), trial, None)
            if solved.outcome.solved and trial is lower:
                solved, trial = passes.solve(passes.discretized(finer), finer, Start(solved)), finer
            if solved.outcome.solved:
                passes.notes += (
                    [f"The first mesh failed ({failures[0].outcome.reason}); solved on {label}."]
                    if label
                    else []
                )
                warn_if_underdetermined(solved)
                return self.assessed(solved, trial)
            failures.append(solved)
            if not passes.task.worth_retrying(solved.outcome):
                break
        passes.record(failures[0], np.nan)
        raise SolveError(
            failures[0].outcome.reason,
            solution_of(failures[0], passes.task.backend.name, passes.records, tol=self.goal.tol),
        )

    def assessed(self, solved: Solved, meshes: Meshes) -> Pass:
        size, local = solved.objective_size, {}
        with np.errstate(all="ignore"):
            for phase in (
                phase for phase in solved.phases if len(phase.layout.states) or phase.layout.totals
            ):
                name = phase.layout.time.name
                if self.method is de_boor and len(phase.layout.states):
                    local[name] = de_boor.local_errors(phase, meshes[name])
                else:
                    local[name] = estimates.local_errors(
                        phase, meshes[name].spare_points, size, self.passes.model
                    )
        return Pass(solved, meshes, local)

    def note(self, current: Pass, error: float) -> None:
        """Record a pass, and keep the best so far."""
        self.passes.record(current.solved, error)
        progress = self.best is None or error < self.best[0] / 2
        self.since_best = 0 if progress else self.since_best + 1
        if self.best is None or error <= self.best[0]:
            self.best = error, current
        if self.shows:
            row = self.passes.records[-1]
            print(
                f"pass {len(self.passes.records):2d}: {row['elements']:4d} elements, {row['nodes']:5d} nodes, "
                f"error {error:.1e}, objective {row['objective']:.12g}, {row['seconds']:.2f} s",
                file=sys.stderr,
                flush=True,
            )

    def check_limits(self, meshes: Meshes) -> None:
        goal, deadline = self.goal, self.passes.task.deadline
        if deadline is not None and time.perf_counter() > deadline:
            raise _Stop("max_time was reached")
        if len(self.passes.records) >= goal.max_passes:
            raise _Stop(f"max_passes={goal.max_passes} was reached")
        if _nodes(meshes) > goal.max_nodes:
            raise _Stop(f"the next mesh would exceed max_nodes={goal.max_nodes}")
        if self.since_best >= _PATIENCE:
            raise _Stop(
                "finer meshes no longer lower the error; the solution may not be unique or smooth "
                "enough, or the tolerance may be at the level of rounding"
            )

    def next(self, current: Pass, meshes: Meshes, start: Start | None = None) -> Pass:
        """Solve on new meshes; failing that, on finer ones."""
        for trial in (meshes, {name: mesh.divided(2) for name, mesh in meshes.items()}):
            self.check_limits(trial)
            solved, trial = solve_on_arcs(
                self.passes, trial, start or Start(current.solved), current.solved, self.goal.tol
            )
            if solved.outcome.solved:
                return self.assessed(solved, trial)
        self.check_limits(meshes)
        raise _Stop(f"the solve on a finer mesh failed ({solved.outcome.reason})")

    def needs_other_arcs(self, current: Pass) -> bool:
        imposed = any(mesh.arcs for mesh in current.meshes.values())
        return (
            not self.arcs_confirmed
            and bool(self.surveys or imposed)
            and switching.disagrees(current.solved, current.meshes, current.worst)
        )

    def on_other_arcs(self, current: Pass) -> Pass:
        """Solve on the arcs that the next survey shows; after the last, with none imposed."""
        self.check_limits(current.meshes)
        cells = self.surveys.pop(0) if self.surveys else 0
        found = cells and switching.survey(self.passes, current.solved, current.meshes, cells)
        bare = {name: replace(mesh, arcs={}) for name, mesh in current.meshes.items()}
        before, imposed = current, any(mesh.arcs for mesh in current.meshes.values())
        current = (
            self.next(current, found[1], Start(found[0])) if found else self.next(current, bare)
        )
        # If a closer look leads back to the same solution, the doubt was in the multipliers.
        same = estimates.difference(before.solved, current.solved) <= 10 * max(
            before.worst, current.worst, _ROUNDING
        )
        self.arcs_confirmed = bool(found) and imposed and same
        self.best = None  # the earlier errors did not know of these arcs
        return current

    def with_kinks(self, current: Pass, meshes: Meshes) -> tuple[Meshes, bool]:
        """With a breakpoint at each junction of a limit, and whether one had to move far."""
        updated, far = dict(meshes), False
        for phase in current.solved.phases if self.kink_moves < 3 * _MOST_KINK_MOVES else ():
            name, old = phase.layout.time.name, current.meshes[phase.layout.time.name]
            if not (phase.activity.rows.any() or phase.activity.columns.any()):
                continue
            with np.errstate(all="ignore"):
                switches, others = junctions(phase)
            loose = [] if old.arcs else switches
            times = np.unique(
                [j.time for j in (*others, *loose) if old.pinned[0] < j.time < old.pinned[-1]]
            )
            times = times[np.abs(times[:, None] - old.anchors).min(axis=1) > 1e-7 * old.horizon]
            if len(times) > len(old.counts):
                continue  # chatter, not structure
            mesh = meshes[name].through(times.tolist(), old.anchors)
            updated[name] = replace(mesh, kinks=np.intersect1d(times, mesh.breakpoints))
            distances = np.abs(times[:, None] - old.breakpoints).min(axis=1, initial=np.inf)
            far |= bool((distances > 0.1 * np.sqrt(self.goal.tol) * old.horizon).any())
        self.kink_moves += far
        return updated, far and self.kink_moves <= _MOST_KINK_MOVES

    def run(self, current: Pass) -> tuple[float, Pass]:
        """The error and the pass that meets the tolerance, or _Stop."""
        tol, target = self.goal.tol, self.goal.tol / 2
        solved = current.solved
        # Where many solutions would do, two passes need not agree; each must obey the equations.
        unique = not solved.is_feasibility_problem or solved.spare_freedom() <= 0
        growth = 1.0  # of the error over the whole phase, against the worst local one
        self.note(current, current.worst)
        jumping = [p.layout.time.name for p in solved.phases if linear_controls(p)]
        if stuck := [name for name in jumping if not current.meshes[name].allows_jumps]:
            if self.goal.scheme is None:
                radau = {name: replace(current.meshes[name], recipe=("radau",)) for name in stuck}
                current = self.next(current, current.meshes | radau)
                self.note(current, current.worst)
            else:
                self.passes.notes.append(
                    "Under this scheme a control cannot jump. Radau and Gauss find switches exactly."
                )
        while True:
            if self.needs_other_arcs(current):
                current = self.on_other_arcs(current)
                self.note(current, current.worst * growth)
                continue
            meshes, unsettled = self.with_kinks(current, current.meshes)
            if current.worst > target or unsettled:
                for name, local in current.local.items():
                    old = current.meshes[name]
                    parents = old.element_of(
                        meshes[name].breakpoints[:-1] + meshes[name].lengths / 2
                    )
                    meshes[name] = self.method.refined(
                        meshes[name], estimates.Local(*(part[parents] for part in local)), target
                    )
                current = self.next(current, meshes)
                self.note(current, current.worst * growth)
                continue
            if not unique:
                return current.worst, current
            coarse, current = (
                current,
                self.next(current, {n: self.method.finer(m) for n, m in meshes.items()}),
            )
            change = estimates.difference(coarse.solved, current.solved)
            growth = max(1.0, change / max(coarse.worst, 1e-16))
            # If errors fell by the ratio r, what is left is r / (1 - r) of the change.
            ratio = min(current.worst / max(coarse.worst, 100 * _ROUNDING), 0.75)
            error = change * max(ratio / (1 - ratio), 0.3)
            error = max(
                error,
                current.worst if current.worst > tol else 0.0,
                current.solved.outcome.barrier_error,
            )
            if self.best is not None and self.best[0] < change / 2:  # a guess, now refuted
                self.best = change, coarse
            self.note(current, error)
            if error <= tol and not self.needs_other_arcs(current):
                return error, current
            target = min(target, max(tol / growth / 2, 1e-5 * tol, _ROUNDING))


def refine(model: Any, task: Task, guess: Guess, goal: Goal) -> Solution:
    """Solve copies of `model` until `goal.tol` is met or cannot be."""
    meshes = first_meshes(model, task, goal)
    refinement = _Refinement(model, task, guess, goal)
    first, passes = refinement.first(meshes), refinement.passes
    try:
        error, last = refinement.run(first)
        met, message = (
            True,
            "optimal solution found, to the tolerance"
            if first.solved.program.structure.objective is not None
            else "solution found, to the tolerance",
        )
    except _Stop as stop:
        assert refinement.best is not None
        error, last = refinement.best
        estimate = (
            f"the estimated error is {error:.1e}"
            if error > goal.tol
            else "the error could not be confirmed"
        )
        met, message = False, f"tol={goal.tol:g} was not met: {stop}; {estimate}"
        warn(f"{message}. The best solution so far is returned.", AccuracyWarning)
    return solution_of(
        last.solved,
        task.backend.name,
        passes.records,
        success=met,
        message=message,
        tol=goal.tol,
        error=error,
        notes=passes.notes,
    )
