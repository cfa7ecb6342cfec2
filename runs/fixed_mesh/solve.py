"""Solve a model on the mesh it has, with fallbacks if the first attempt fails."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.opt import TerminationCondition as Ended

from ...discretizations.arrays import Array
from ..guesses.completion import completed, from_data
from ..nlp.compiling.compiled import CompiledModel
from ..nlp.program import Point, Scaling, starting_point
from ..optimality.solved import Solved
from ..problem.scaling.automatic import automatic_scaling, variable_sizes
from ..problem.transcription import Transcription
from ..solvers.outcome import Outcome
from .attempts import Attempt, attempts, stopped_by
from .bounding_rows import BoundingRows
from .damping import damped, undamped
from .loosening import Loosening
from .minimum import Sized, from_last_solution, from_start, remember
from .pitfalls import check_time_factor, warn_of_coarse_integrals
from .task import Task, total_iterations


class Run(NamedTuple):
    """What came of a Task."""

    solved: Solved
    iterations: int | None
    notes: list[str]
    tried: list[tuple[str, Ended]]  # each attempt, and how it ended


def _scaling(start: Transcription, sizes: Array, automatic: bool) -> Scaling | None:
    if automatic:
        return automatic_scaling(*start, sizes)
    given = start.program.given_scaling
    return None if given is None else Scaling(*(np.nan_to_num(part, nan=1.0) for part in given))


def _from_guess(nlp: Transcription, task: Task) -> Iterator[tuple[str, Outcome, Sized]]:
    """Each attempt's label and result, until one succeeds or no other is worth making."""
    bounding = BoundingRows(nlp) if task.refining and task.backend.is_ours else None
    program, layouts, point = nlp = bounding.transcription if bounding else nlp
    warn_of_coarse_integrals(program, layouts)
    for layout in layouts:
        check_time_factor(layout, point)
    if not task.refining and any(
        np.isnan(one.columns(point.x, 0.0)[:, one.states]).any() for one in layouts
    ):
        point = from_data(*nlp) or point
    point = starting_point(program, completed(program, layouts, point))
    earlier = task.earlier_sizes and task.earlier_sizes(program, layouts)
    sizes = variable_sizes(program, layouts, point, earlier)
    nlp, failures = nlp._replace(point=point), list[Outcome]()
    posed = damped(nlp, sizes, task.damping if task.backend.is_ours else 0.0)
    loosening = Loosening(nlp, sizes, task)

    def run(attempt: Attempt, start: Point, hints: Mapping[str, Any]) -> tuple[Outcome, Sized]:
        begun = posed._replace(point=(start := starting_point(program, start)))
        moved = not np.array_equal(start.x, point.x)
        own = variable_sizes(program, layouts, start, earlier) if moved else sizes
        sized = Sized(own, _scaling(begun, own, attempt.scaled))
        hints, is_near = {**attempt.hints, **hints}, task.is_warm and not failures
        outcome, sized = from_start(begun, sized, attempt.scaled, task, hints, is_near)
        return outcome if posed is nlp else undamped(program, outcome), sized

    for attempt in islice(attempts(nlp, sizes, task, failures), task.attempts):
        outcome, sized = loosening.solve(partial(run, attempt), attempt.start)
        yield attempt.label, bounding.restored(outcome) if bounding else outcome, sized
        if outcome.solved or not task.worth_retrying(outcome):
            return
        failures.append(outcome)


def solve_on_mesh(nlp: Transcription, task: Task) -> Run:
    """Solve from the transcription's point. A failure is returned, as it first ended."""
    task.backend.check(nlp.program)
    again = from_last_solution(nlp, task)
    with nullcontext() if again else PauseGC():  # the pause costs a small re-solve 2%
        tried = [("the last solution", *again)] if again else list(_from_guess(nlp, task))
        outcomes, notes = [outcome for _, outcome, _ in tried], []
        label, outcome, sized = tried[-1 if outcomes[-1].solved else 0]
        if outcome is not outcomes[0]:
            notes.append(f"The first attempt failed ({outcomes[0].reason}); solved with {label}.")
        outcome, endings = (
            stopped_by(outcomes[-1], outcome),
            [(a, o.condition) for a, o, _ in tried],
        )
        solved = Solved(nlp.program, nlp.layouts, outcome, sized.sizes)
        if isinstance(nlp.program, CompiledModel):
            solved.load()
        remember(nlp.program, (solved.outcome, sized), task)
    return Run(solved, total_iterations(outcomes), notes, endings)
