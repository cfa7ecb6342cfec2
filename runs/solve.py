"""`lobatto.solve`."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from numbers import Real
from typing import Any

from ..discretizations.dae.sets import check_concrete, continuous_sets, is_discretized
from ..discretizations.errors import ModelError, listing
from .concurrency import exclusive
from .fixed_mesh.attempts import described
from .fixed_mesh.pitfalls import warn_if_barrier_remains, warn_if_underdetermined
from .fixed_mesh.solve import solve_on_mesh
from .fixed_mesh.task import Task
from .guesses.given import Guess
from .problem.reading import read_transcription
from .results.failure import solve_error
from .results.solution import Solution
from .results.tabulation import pass_record, solution_of
from .solvers.backends import Backend
from .solvers.outside_tables import warn_if_outside_tables

DEFAULT_TOL = 1e-6


def _check_positive(**numbers: Any) -> None:
    for name, number in numbers.items():
        if number is not None and (
            isinstance(number, bool)
            or not isinstance(number, Real)
            or not 0 < float(number) < math.inf
        ):
            raise ModelError(f"{name} must be a positive number, got {number!r}.")


def _with_warnings(solution: Solution, model: Any) -> Solution:
    if (solved := solution._solved) is not None:
        warn_if_outside_tables(solved.program, solved.outcome.point, model)
        warn_if_barrier_remains(solved)
    return solution


@exclusive()
def solve(
    model: Any,
    *,
    solver: Any = "lobatto.ipopt",
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
    tol: float | None = None,
    guess: Any = None,
    wrt: Any = None,
    scale: bool = True,
    fallbacks: bool = True,
    max_time: float | None = None,
    refinement: str = "hp",
    scheme: str | Mapping[str, Any] | None = None,
    max_passes: int = 40,
    max_nodes: int = 20_000,
    progress: bool | None = None,
    converge: str = "states",
) -> Solution:
    """Solve a `pyomo.dae` model, and return its Solution.

    A discretized model is solved on its mesh and receives the values. Otherwise copies of it
    are solved on meshes that are refined until the error is below `tol`, and it is not changed.

    Args:
        model: A ConcreteModel, with at most one active objective.
        solver: A SolverFactory name or a solver object.
        options: Options for that solver.
        tee: Show the solver's log.
        tol: The relative error to reach in the states and the objective; 1e-6 by default. Only
            for a model that is not discretized.
        guess: A Solution on any mesh; a DataFrame of values in time; a dict from names to
            numbers, (start, end) pairs, Series or functions of physical time; or the path of a
            saved solution, a CSV file or a folder that `to_csv` wrote.
        wrt: The ContinuousSet that is time, if a variable has several, as in a PDE.
        scale: Scale variables, equations and objective automatically.
        fallbacks: If the first attempt fails, try other starting points and settings.
        max_time: A limit in seconds for the whole call.
        refinement: "hp" or "de_boor".
        scheme: The transformation to refine: its name, or a dict of "name" and options for the
            first mesh, such as {"name": "gauss_lobatto", "degree": 7, "nfe": 14}.
        max_passes: The most meshes to solve on.
        max_nodes: The largest mesh to solve on.
        progress: Show each pass; by default, only on a terminal.
        converge: What `tol` bounds: "states", with parameters and the objective; or only the
            "objective" and feasibility, for a problem whose states are ill-determined.

    Returns:
        The trajectories, costates and multipliers. If `tol` was not met, it is the best one found,
        with `success` false, and an `AccuracyWarning` is given.

    Raises:
        ModelError: The model or an argument cannot be used.
        SolveError: The solver found no solution.
    """
    started = time.perf_counter()
    _check_positive(tol=tol, max_time=max_time, max_passes=max_passes, max_nodes=max_nodes)
    if converge not in ("states", "objective"):
        raise ModelError(f"converge must be 'states' or 'objective', got {converge!r}.")
    check_concrete(model)
    task = Task(
        Backend(solver, options, tee), scale, fallbacks, max_time and started + max_time, wrt
    )
    start = Guess(guess)
    sets = continuous_sets(model)
    if not all(map(is_discretized, sets)):
        from .refinement.goal import Goal
        from .refinement.loop import refine

        tol = DEFAULT_TOL if tol is None else tol
        goal = Goal(tol, refinement, scheme, max_passes, max_nodes, progress, converge)
        return _with_warnings(refine(model, task, start, goal), model)
    if sets and (tol is not None or scheme is not None):
        raise ModelError(
            f"tol and scheme choose the mesh, but {listing(s.name for s in sets)} is already "
            "discretized. Pass a fresh model, or set the solver's tolerance with "
            "options={'tol': ...}."
        )
    nlp = read_transcription(model, wrt)
    solved, iterations, notes, tried = solve_on_mesh(nlp._replace(point=start.apply(*nlp)), task)
    record = pass_record(solved, iterations, time.perf_counter() - started)
    solution = solution_of(solved, task.backend.name, [record], notes=notes)
    if not solution.success:
        raise solve_error(solved, solution, described(tried))
    warn_if_underdetermined(solved)
    return _with_warnings(solution, model)
