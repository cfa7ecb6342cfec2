"""One solve of the problem on given meshes, started from an earlier solution."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.interpolation import Places
from ..fixed_mesh.solve import solve_on_mesh
from ..fixed_mesh.task import Task, staying_near
from ..guesses.given import Guess
from ..nlp.program import Point, Program
from ..optimality.solved import Solved
from ..problem.layout import Layout, matching_statics, shared_columns
from ..problem.problem import Problem
from ..problem.trajectory import ACTIVE, SolvedPhase
from ..problem.transcription import Transcription
from ..results.tabulation import pass_record
from .mesh import Meshes, has_singular_arc

# The objective is so flat in a singular control that any more of the barrier would bend it.
_SINGULAR_BARRIER = 1e-16
CAUTIOUS_BARRIER = 1e-5  # to start with, where the solution may be some way from the start
# The barrier from which polishing takes over where close nodes make limits nearly dependent. Below
# it IPOPT is slow, and moves the limits by more than a touch can bear.
_HANDOVER = 1e-8
# IPOPT's few matrices up to there are alike, so MUMPS may match pivots on the first, as 7 lets it.
_BEFORE_HANDOVER = {"mu_target": _HANDOVER, "mumps_permuting_scaling": 7}
_LAXER = 30  # there the last steps of polishing are slow, and a thirtieth of `tol` may stay
# There a pass lowers the error by far less than this factor. So the same share of the start's error
# may stay too, if the limits still count as reached.
_BEYOND_ONE_PASS = 300
_NO_PUSH = 1e-16  # IPOPT needs a positive distance from the bounds
_DAMPING = 1.0  # tried from 0.01, which left fed-batch reactors exploited
_SINGULAR_COST = 4  # of an iteration, per variable: measured, with its corrections of inertia
_BRIEF_ITERATIONS = 100  # a start from a solution that needs more has mostly gone astray
_BRIEF_ON_SINGULAR = 60  # the right arcs took at most 35


Warp = Callable[[str, Array], Array]  # from a phase's new times to those of the earlier solution


def _is_steep_at_a_bound(nlp: Transcription) -> bool:
    """Whether a variable is fixed on a bound at which a slope is infinite, as y is in sqrt(y).

    At the nodes beside it the variable is then tiny and matters, so it must not be pushed inside.
    """
    terms, (x, lower, upper, fixed, p, _, _) = nlp.program.rows.terms, nlp.point
    on_bound = (fixed & ((x == lower) | (x == upper)))[terms.gradient_variable]
    return bool(on_bound.any() and not np.isfinite(terms.gradients(x, p)[on_bound]).all())


class Start:
    """An earlier solution as the guess on other meshes."""

    def __init__(self, solved: Solved, warp: Warp | None = None, error: float = 0.0) -> None:
        """`error` is the solution's, which is about how far the next one will be from it."""
        self.solved, self.warp, self.error = solved, warp, error
        self.phases = {phase.layout.name: phase for phase in solved.phases}

    def earlier_times(self, name: str, times: Array) -> Array:
        """Where the nodes of a new mesh were."""
        return times if self.warp is None else self.warp(name, times)

    def _carry(
        self,
        program: Program,
        layouts: Sequence[Layout],
        into: Array,
        statics: Array,
        columns: Callable[[SolvedPhase, Layout], Array],
    ) -> None:
        earlier = [phase.layout for phase in self.solved.phases]
        sources = matching_statics(self.solved.program, earlier, program, layouts)
        into[sources >= 0] = statics[sources[sources >= 0]]
        for layout in layouts:
            phase, table = self.phases[layout.name], layout.columns(into)
            theirs, ours = shared_columns(phase.layout, layout)
            table[:, ours] = columns(phase, layout)[..., theirs]
            layout.assign(into, table)

    def values(self, program: Program, layouts: Sequence[Layout], point: Point) -> Point:
        """The point with the earlier values."""

        def interpolated(phase: SolvedPhase, layout: Layout) -> Array:
            times = self.earlier_times(layout.name, layout.grid.times)
            return phase.interpolate(Places.at(phase.grid, times))

        x = point.x.copy()
        self._carry(program, layouts, x, self.solved.outcome.point.x, interpolated)
        return point._replace(x=np.where(point.fixed, point.x, x.clip(point.lower, point.upper)))

    def sizes(self, program: Program, layouts: Sequence[Layout]) -> Array:
        """The earlier sizes."""
        sizes = np.ones(program.width)
        self._carry(program, layouts, sizes, self.solved.sizes, lambda phase, _: phase.sizes)
        return sizes


def _barrier(error: float) -> float:
    """The first one. It keeps the iterates off a limit by about its square root."""
    return float(np.clip(error**2, 1e-8, 1e-2))


def _is_degenerate(meshes: Meshes, start: Start) -> bool:
    """Whether nodes crowd at touches, and Newton steps could not polish the last solution."""
    crowded = any(len(mesh.at_touches) for mesh in meshes.values())
    return crowded and start.solved.outcome.barrier_error > 0


@dataclass
class Passes:
    """Solves one problem on mesh after mesh, and keeps the record."""

    problem: Problem
    task: Task
    guess: Guess
    accuracy: float  # for the solver
    records: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    clock: float = field(default_factory=time.perf_counter)
    iterations: int | None = 0
    overhead: float = 0.0  # the seconds that the last transcription took
    effort: int = 0  # iterations times variables, over all solves: like time, but repeatable
    tried: list[Any] = field(default_factory=list)  # the attempts of the last solve

    @property
    def is_late(self) -> bool:
        """Whether `max_time` has run out."""
        return self.task.deadline is not None and time.perf_counter() > self.task.deadline

    def transcribe(self, meshes: Meshes, start: Start | None) -> Transcription:
        """The problem on these meshes, at the values of `start` or else of the user's guess."""
        grids = {name: mesh.grid() for name, mesh in meshes.items()}
        started = time.perf_counter()
        nlp = self.problem.transcribe(grids, with_guess=start is None)
        if start is not None:  # the first also reads the model
            self.overhead = time.perf_counter() - started
        return nlp._replace(point=(self.guess.apply if start is None else start.values)(*nlp))

    def solve(
        self,
        meshes: Meshes,
        start: Start | None,
        nlp: Transcription | None = None,
        barrier: float | None = None,
        damped: bool = False,
        brief: bool = False,
    ) -> Solved:
        """Solve on the meshes, from `start` or else from the user's guess.

        Args:
            meshes: Their arcs are not imposed here.
            start: An earlier solution.
            nlp: What `transcribe` gave for the same two, perhaps amended.
            barrier: The solver's first one, in place of what the error of `start` suggests.
            damped: Whether to put a price on controls that oscillate. A first solve always does.
            brief: Whether to make one short attempt only, since there is another idea to try.
        """
        nlp = nlp or self.transcribe(meshes, start)
        hints = {} if start is None else staying_near(barrier or _barrier(start.error))
        if start is not None and _is_steep_at_a_bound(nlp):
            hints |= {"bound_push": _NO_PUSH, "bound_frac": _NO_PUSH}
        brief = brief and self.task.fallbacks
        most = _BRIEF_ON_SINGULAR if has_singular_arc(meshes) else _BRIEF_ITERATIONS
        left = _SINGULAR_BARRIER if has_singular_arc(meshes) else 10 * self.accuracy
        is_degenerate = False
        if start is not None and self.task.backend.polishes and _is_degenerate(meshes, start):
            hints, is_degenerate = hints | _BEFORE_HANDOVER, True
            left = max(_LAXER * left, min(start.error / _BEYOND_ONE_PASS, ACTIVE / 2))
        task = replace(
            self.task,
            hints={**hints, "max_iter": most} if brief else hints,
            attempts=1 if brief else None,
            accuracy=self.accuracy,
            refining=True,
            damping=_DAMPING if damped or start is None else 0.0,
            barrier=left,
            is_degenerate=is_degenerate,
            earlier_sizes=None if start is None else start.sizes,
        )
        if start is not None:
            start.solved.release()
        solved, iterations, notes, tried = solve_on_mesh(nlp, task)
        cost = solved.program.width * (_SINGULAR_COST if has_singular_arc(meshes) else 1)
        self.tried, self.effort = tried, self.effort + (iterations or 0) * cost
        self.notes += notes if start is None else []
        self.iterations = (
            None if iterations is None or self.iterations is None else self.iterations + iterations
        )
        return solved

    def record(self, solved: Solved, error: float) -> None:
        """Close a pass: it counts all the work since the last one."""
        now = time.perf_counter()
        self.records.append(pass_record(solved, self.iterations, now - self.clock, error))
        self.clock, self.iterations = now, 0
