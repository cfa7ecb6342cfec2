"""The first solve of a refinement, from the user's guess."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.polynomials import legendre_matrix
from ..fixed_mesh.attempts import described, stopped_by
from ..fixed_mesh.damping import free_controls
from ..guesses.completion import completed, from_data
from ..guesses.simulation import (
    ROUGH,
    Simulation,
    final_layer,
    following,
    integrated,
    is_initial_value_problem,
    lacks_shape,
)
from ..nlp.program import Point, starting_point
from ..optimality.solved import Solved
from ..problem.layout import Layout
from ..problem.scaling.automatic import variable_sizes
from ..problem.transcription import Transcription
from ..results.failure import solve_error
from ..results.tabulation import solution_of
from .goal import Goal, count_nodes
from .mesh import Mesh, Meshes
from .passes import Passes, Start

_UNRESOLVED = 0.02  # the last Legendre coefficient of a guess that an element does not resolve
_HALVINGS = 6  # of an element, to resolve a guess
_ACCURATE = 1e-6  # for a simulation that is the solution: near enough for Newton's method
_STEPS_PER_ELEMENT = 10  # five Radau points are about as accurate as so many multistep steps
_EXPLOSION = 1e4  # a state that grows by more under guessed controls is no guide to the optimum


def _unresolved(layout: Layout, point: Point) -> Array:
    """The elements on which some state's guess varies faster than their polynomials can."""
    values = layout.columns(point.x)[:, layout.states]
    sizes = np.nan_to_num(np.abs(values)).max(axis=0)
    rough = np.zeros(len(layout.grid.rules), dtype=bool)
    for rule, elements, nodes, _ in layout.grid.batches:
        if len(rule.points) > 5:  # the ends are left out, since fixed values need not match
            last = legendre_matrix(rule.points[1:-1])[-1] @ values[nodes[:, 1:-1]]
            rough[elements] = (np.abs(last) > _UNRESOLVED * sizes).any(axis=1)
    return rough


def _on_steps(mesh: Mesh, steps: Array) -> Mesh:
    """With each element cut wherever the integrator had taken enough steps in it."""
    cuts = [mesh.breakpoints]
    for inside in np.split(steps, np.searchsorted(steps, mesh.breakpoints[1:-1])):
        pieces = np.array_split(inside, max(round(len(inside) / _STEPS_PER_ELEMENT), 1))
        cuts.append(np.array([piece[0] for piece in pieces[1:]]))
    return mesh.on(np.unique(np.concatenate(cuts)))


class _Shaping:
    """A shape for states that were given none: from the data of a fit, or by simulation."""

    def __init__(self, nlp: Transcription, deadline: float | None) -> None:
        self.simulations: dict[str, Simulation] = {}
        self.is_solution = False  # whether there is nothing to choose, so that these are it
        program, layouts, point = nlp
        self.fits_data = from_data(*nlp) is not None
        if self.fits_data or not all(is_initial_value_problem(one, point) for one in layouts):
            return
        point = starting_point(program, completed(program, layouts, point))
        sizes = variable_sizes(program, layouts, point)
        self.is_solution = all(
            point.fixed[one.statics].all() and not len(free_controls(one, point)) for one in layouts
        )
        for layout in layouts:
            found = integrated(
                layout, point, sizes, _ACCURATE if self.is_solution else ROUGH, deadline
            )
            if found and not self.is_solution:
                usual = np.maximum(sizes[layout.index[1, layout.states]], 1.0)
                stopped = found.steps[-1] < layout.grid.times[-1]
                if stopped or (np.abs(found.states(found.steps)) > _EXPLOSION * usual).any():
                    continue
            if found:
                self.simulations[layout.name] = found

    def meshes(self, nlp: Transcription, meshes: Meshes) -> Meshes:
        """Those that suit the simulations, which `nlp` follows, and their costates."""
        found = {name: _on_steps(meshes[name], one.steps) for name, one in self.simulations.items()}
        if nlp.program.has_objective:
            sizes = variable_sizes(*nlp)
            for layout in (one for one in nlp.layouts if one.name in found):
                mesh = found[layout.name]
                cuts = final_layer(layout, nlp.point, sizes, mesh.breakpoints[-2])
                found[layout.name] = mesh.on(np.union1d(mesh.breakpoints, cuts))
        return found

    def apply(self, nlp: Transcription) -> Transcription:
        program, layouts, point = nlp
        if self.fits_data:
            return nlp._replace(point=from_data(*nlp) or point)
        if self.simulations:
            point = starting_point(program, completed(program, layouts, point))
            sizes = variable_sizes(program, layouts, point)
            for layout in (one for one in layouts if one.name in self.simulations):
                point = following(self.simulations[layout.name], layout, point, sizes)
        return nlp._replace(point=point)


def _fitted_to_guess(passes: Passes, meshes: Meshes, goal: Goal) -> tuple[Transcription, Meshes]:
    """The problem on meshes fine enough to keep what the guess says, such as many revolutions."""
    nlp, shaping = passes.transcribe(meshes, None), None
    if not passes.guess.entries and all(lacks_shape(one, nlp.point) for one in nlp.layouts):
        shaping = _Shaping(nlp, passes.task.deadline)
        nlp = shaping.apply(nlp)
    for halvings in range(0 if goal.gives_mesh else _HALVINGS):
        finer = {
            one.name: meshes[one.name].divided(1 + _unresolved(one, nlp.point))
            for one in nlp.layouts
        }
        if shaping and shaping.is_solution and not halvings:
            finer |= shaping.meshes(nlp, meshes)
        if (
            passes.is_late
            or not count_nodes(meshes) < count_nodes(meshes | finer) <= goal.max_nodes
        ):
            break
        nlp = passes.transcribe(meshes := meshes | finer, None)
        nlp = shaping.apply(nlp) if shaping else nlp
    return nlp, meshes


def first_solve(passes: Passes, meshes: Meshes, goal: Goal) -> tuple[Solved, Meshes]:
    """Solve on the first meshes; failing that, on finer ones, then through ones of low order."""
    nlp, meshes = _fitted_to_guess(passes, meshes, goal)
    first = passes.solve(meshes, None, nlp)
    if first.outcome.solved:
        return first, meshes
    finer = {name: mesh.divided(4) for name, mesh in meshes.items()}
    low = {
        name: replace(mesh, counts=0 * mesh.counts + 2).divided(2) for name, mesh in meshes.items()
    }
    last, tried = first, passes.tried
    for label, route in (("a finer mesh", [finer]), ("a mesh of low order", [low, finer])):
        if count_nodes(finer) > goal.max_nodes or not passes.task.worth_retrying(last.outcome):
            break
        last = passes.solve(route[0], None)
        if last.outcome.solved and len(route) > 1:
            last = passes.solve(finer, Start(last))
        tried.append((label, last.outcome.condition))
        if last.outcome.solved:
            passes.notes.append(
                f"The first mesh failed ({first.outcome.reason}); solved from {label}."
            )
            return last, finer
    first.outcome = stopped_by(last.outcome, first.outcome)
    passes.record(first, np.nan)
    solution = solution_of(first, passes.task.backend.name, passes.records, tol=goal.tol)
    raise solve_error(first, solution, described(tried))
