"""The checks that a trajectory obeys the dynamics and the constraints."""

from __future__ import annotations

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.interpolation import Places
from ..optimality.reached import reached_limits, within_limits
from ..optimality.solved import Solved
from ..problem.angles import angles_of
from ..problem.instants import Limits
from ..problem.integration import open_loop_slopes
from ..problem.trajectory import SolvedPhase
from ..sensitivity.transition import propagated
from .candidate import Candidate, Finding, not_applicable, worst

_UNSTABLE = 1e3  # a growth of errors beyond which integrating in one pass shows nothing
_DIRECTIONS = 8  # of error that are followed; a few soon turn towards the fastest growth


def by_element(candidate: Candidate) -> Finding:
    """Integrate each element from its own start, and compare all along it."""
    phase, table = candidate.phase, candidate.table
    states, names = phase.layout.states, phase.layout.labels(phase.layout.states)
    sizes, fractions = phase.magnitudes[states], candidate.between.rule.points[1:]
    places = Places.on_every_element(phase.grid, fractions)
    integrated = candidate.integrator.element_by_element(fractions).reshape(-1, len(states))
    errors = np.abs(integrated - phase.interpolate(places, table)[:, states]) / sizes
    at_nodes = phase.interpolate(Places.at(phase.grid, phase.grid.times), table) - table
    return worst(
        [
            candidate.largest(errors, places.times, names),
            candidate.largest(np.abs(at_nodes[:, states]) / sizes, phase.grid.times, names),
        ]
    )


def _growth(phase: SolvedPhase) -> float:
    """The most that a small error in the states is magnified later on."""
    sizes = phase.magnitudes[phase.layout.states]
    first, slopes = np.eye(len(sizes)), open_loop_slopes(phase)
    if len(sizes) > _DIRECTIONS:
        first = np.random.default_rng(0).uniform(-1, 1, (len(sizes), _DIRECTIONS))
    errors, largest = first, 1.0
    for element in range(len(phase.grid.rules)):
        errors = errors if np.abs(errors).max() > 1 else first
        errors = propagated(phase, slopes, element, errors * sizes[:, None]) / sizes[:, None]
        largest = max(largest, min(float(np.abs(errors).max()), 1e300))
    return largest


def in_one_pass(candidate: Candidate) -> Finding:
    """Integrate the whole phase from its first state."""
    phase, states = candidate.phase, candidate.phase.layout.states
    misses = candidate.integrator.in_one_pass() - candidate.table[:, states]
    finding = candidate.largest(
        np.abs(misses) / phase.magnitudes[states],
        phase.grid.times,
        phase.layout.labels(states),
    )
    if finding.error > candidate.tol and (growth := _growth(phase)) > _UNSTABLE:
        return not_applicable(
            f"unstable: errors grow {growth:.0e} times, here to {finding.error:.0e}"
        )
    return finding


def violations(phase: SolvedPhase, columns: Array, values: Array, limits: Limits) -> Array:
    """Instants x (constraints, columns): how far each limit is broken; -inf where there is none."""
    slacks, constraints = phase.slacks(columns, values, limits), limits.row_lower.shape[1]
    misfits = np.abs(values[:, :constraints]) / phase.row_sizes[:constraints]
    rows = np.where(limits.equalities, misfits, -np.minimum(slacks.row_lower, slacks.row_upper))
    return np.hstack([rows, -np.minimum(slacks.lower, slacks.upper)])


def _as_given(candidate: Candidate) -> tuple[Array, Finding]:
    """The samples with the controls that `Solution.at` gives, and the mean of what it cuts off.

    The dynamics felt that part, so the states owe about so much to controls beyond their limits.
    """
    phase, between, layout = candidate.phase, candidate.between, candidate.phase.layout
    samples, levels = candidate.samples.copy(), reached_limits(phase).levels
    for k in layout.controls.tolist():
        own = levels.get(layout.names[k], {}).values()
        samples[:, k] = within_limits(between.places, samples[:, k], candidate.table[:, k], own)
    samples = between.settle(samples)
    cuts = np.nan_to_num(np.abs(samples - candidate.samples)) / phase.magnitudes
    means = between.weights @ cuts * ~layout.is_rate / np.ptp(phase.grid.breakpoints)
    for k, turn, _, _ in angles_of(
        layout, phase.point
    ):  # a direction is allowed if any of its names is
        lower, upper = between.limits.lower[:, k], between.limits.upper[:, k]
        turns = 1.0 * (samples[:, k] < lower) - (samples[:, k] > upper)
        other = samples[:, k] + turn * turns
        samples[:, k] = np.where((lower <= other) & (other <= upper), other, samples[:, k])
    name = layout.names[int(means.argmax())]
    return samples, Finding(float(means.max()), f"mean between nodes for the limits of {name}")


def path_constraints(candidate: Candidate) -> Finding:
    """Inequalities, bounds and algebraic equations, at the nodes and between them."""
    phase, between, layout = candidate.phase, candidate.between, candidate.phase.layout
    names = [*layout.constraints.names, *(f"the bounds of {name}" for name in layout.names)]
    samples, overshoot = _as_given(candidate)
    inside = violations(phase, samples, between.equations.values(samples), between.limits)
    on_nodes = violations(
        phase, candidate.table, phase.equations[0].values(candidate.table), phase.limits
    )
    dynamic = np.flatnonzero(phase.differential_equations)
    inside[:, dynamic] = on_nodes[:, dynamic] = -np.inf
    if np.isneginf(inside).all():
        return not_applicable("there is no path constraint")
    weighted = phase.grid.collocated
    return worst(
        [
            candidate.largest(inside, between.places.times, names),
            candidate.largest(on_nodes[weighted], phase.grid.times[weighted], names),
            overshoot,
        ]
    )


def conditions_error(solved: Solved, x: Array) -> Finding:
    """Every constraint that is not along a path, fixed values, and the bounds of parameters."""
    program, point = solved.program, solved.outcome.point
    rows = np.flatnonzero(solved.point_rows)
    values = program.rows.values(x, point.p)[rows]
    slopes = abs(program.rows.jacobian(x, point.p)[rows])
    slopes.data[~np.isfinite(slopes.data)] = 0.0
    scales = slopes @ solved.sizes
    broken = np.maximum(point.row_lower[rows] - values, values - point.row_upper[rows]) / np.where(
        scales > 0, scales, 1.0
    )
    single = np.concatenate([np.flatnonzero(point.fixed), solved.statics])
    outside = np.maximum(point.lower - x, x - point.upper)
    moved = np.where(point.fixed, np.abs(x - point.x), outside)[single] / solved.sizes[single]
    errors = np.nan_to_num(
        np.concatenate([broken, moved]), nan=np.inf, posinf=np.inf, neginf=-np.inf
    )
    if np.isneginf(errors).all():
        return not_applicable("there is none")
    k = int(errors.argmax())
    name = (
        program.row_name(rows[k]) if k < len(rows) else program.variable_name(single[k - len(rows)])
    )
    return Finding(max(float(errors[k]), 0.0), f"largest for {name}")


FEASIBILITY = {
    "dynamics by element": by_element,
    "dynamics in one pass": in_one_pass,
    "path constraints": path_constraints,
}
