"""How wrong a solution is: on each element, and against another solution."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...discretizations.arrays import Array
from ...discretizations.schemes.interpolation import Places
from ...discretizations.schemes.polynomials import integration_matrix, legendre_matrix
from ..optimality.costates import costates_of
from ..optimality.solved import Solved
from ..problem.integration import open_loop_slopes
from ..problem.layout import Layout
from ..problem.sampling import Between
from ..problem.trajectory import SolvedPhase
from ..verification.feasibility import violations
from .transients import unsampled

ROUNDING = 1e-14  # no estimate means anything below this
_EXTRA_SAMPLES = 3  # beyond an element's nodes, so that the residual's leading terms are seen
_CUT_ORDER = 3  # the power of its length that an element's error is taken to fall with, at least
_CURVATURE = 10.0  # a generous second derivative of an objective, all sizes being one
_FELT = 0.1  # of an element: the part on which a control passes its limit by about the most
_OFF_CENTRE = 0.18  # of an element: about where a kink a quarter from an end puts its bending


class Local(NamedTuple):
    """One number an element."""

    errors: Array
    decay: Array  # the ratio of successive Legendre coefficients; near 1 where nothing is smooth
    lean: Array  # -1 or 1 if the trouble is at the element's start or end, else 0

    def on_parts(self, parents: Array, shares: Array) -> Local:
        """For elements cut from these at kinks, each with such a share of its parent's length."""
        errors = self.errors[parents] * shares.clip(max=1) ** _CUT_ORDER
        return Local(errors, self.decay[parents], self.lean[parents])


def _spectrum(phase: SolvedPhase, spare: Array, regained: Array | int) -> tuple[Array, Array]:
    """The first Legendre coefficient that the states lack, and the rate of decay."""
    grid, states = phase.grid, phase.layout.states
    missing, decay = np.zeros((2, len(grid.rules)))
    for rule, elements, nodes, lengths in grid.batches:
        degree = len(rule.nodes) - (not rule.integral_form)
        where = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        on_values, on_rates = rule.state_basis(where)
        values = on_values @ phase.table[:, states][nodes] + lengths[:, None, None] * (
            on_rates @ np.nan_to_num(phase.table[:, phase.layout.rates])[nodes]
        )
        sizes = (
            np.abs(legendre_matrix(where) @ (values / phase.magnitudes[states])).max(axis=2) + 1e-17
        )
        top, every = degree - spare[elements], np.arange(len(elements))
        last = sizes[every, top]
        ratios = [
            (last / sizes[every, top - back]) ** (1 / back) for back in (1, 2) if back < top.min()
        ]
        decay[elements] = np.clip(np.mean(ratios, axis=0) if ratios else 0.5, 0.01, 1.0)
        missing[elements] = last
    return missing * decay ** (1 + regained), decay


def _sampled_columns(layout: Layout) -> Array:
    """Those other than states that the objective reads inside elements, as a fit's does."""
    program = layout.program
    sums = [
        program.constraint_count + k for k, one in enumerate(program.totals) if one.time is None
    ]
    variables = program.rows.variables_in(np.array([*sums, len(program.rows) - 1]))[1]
    inner = ~np.isin(layout.node_of[variables], [-1, *layout.grid.starts])
    return np.intersect1d(layout.column_of[variables[inner]], layout.controls)


def _filtered(phase: SolvedPhase, defects: Array) -> Array:
    """The largest error on each element that its integrated residuals cause.

    A mode that decays at the rate k answers a residual r with r / k, however long the element is.
    So they are divided by I - h J / (2 n). With n points,
    the residual changes sign n times, which makes its integral about h r / (2 n).
    """
    grid, sizes = phase.grid, phase.magnitudes[phase.layout.states]
    plain = np.abs(defects).max(axis=(1, 2), initial=0.0)
    spans = grid.lengths / (2 * np.diff(grid.starts))
    slopes = open_loop_slopes(phase)[(grid.starts[:-1] + grid.starts[1:] + 1) // 2]
    slopes = slopes.scaled(spans[:, None] / sizes, sizes)
    if len(stiff := np.flatnonzero(slopes.diagonal().min(axis=1, initial=0.0) < -1)):
        blocks = slopes[stiff].block_diagonal()
        residuals = defects[stiff].swapaxes(1, 2).reshape(blocks.shape[0], -1)
        with suppress(RuntimeError):  # singular
            errors = splu(sparse.eye_array(len(residuals), format="csc") - blocks).solve(residuals)
            plain[stiff] = np.fmin(plain[stiff], np.abs(errors).reshape(len(stiff), -1).max(axis=1))
    return plain


def local_errors(
    phase: SolvedPhase,
    pinned: Array,
    spare: Array,
    cost_size: float,
    of_states: bool = True,
    regained: Array | int = 0,
) -> Local:
    """The largest of five relative errors.

    They are the defect of the dynamics between the nodes, the part of the states and of any
    sampled variable that the polynomials lack, the element's error in the objective, the violation
    of limits between the nodes, and any transient beside a `pinned` breakpoint that the samples
    miss. Unless the errors `of_states` are wanted, their part counts only for what it does to the
    objective. The top `spare` modes of each element are not free, and the error is that which will
    be left once `regained` of them are.
    """
    between, layout, grid = Between(phase, _EXTRA_SAMPLES), phase.layout, phase.grid
    interpolated = phase.interpolate(between.places)
    samples = between.settle(interpolated)
    values = between.equations.values(samples)
    shape, sizes = between.shape, phase.magnitudes[layout.states]

    integrals = integration_matrix(between.rule.nodes, between.rule.points[1:])
    rates = samples[:, layout.rates].reshape(*shape, -1) * grid.lengths[:, None, None] / sizes
    ends = phase.table[grid.starts][:, None, layout.states]
    reached = np.concatenate(
        [interpolated[:, layout.states].reshape(rates.shape), ends[1:]], axis=1
    )
    defects = integrals @ rates - (reached - ends[:-1]) / sizes
    # A residual costs its costate, which is large where a small state steers the rest.
    residuals = np.nan_to_num((samples - interpolated)[:, layout.rates])
    priced = (between.places.costates(*costates_of(phase)) * residuals).sum(axis=1)
    costs = (between.weights * priced).reshape(shape).sum(axis=1)
    defects = _filtered(phase, defects)

    constraints = len(layout.constraints.names)
    running = (
        (between.weights * (values[:, constraints:] @ phase.integrand_weights))
        .reshape(shape)
        .sum(axis=1)
    )
    at_nodes = np.nan_to_num(phase.values[:, constraints:] @ phase.integrand_weights)
    for rule, elements, nodes, lengths in grid.batches:
        running[elements] -= lengths * (at_nodes[nodes] @ rule.weights)

    # A limit on a control matters through what the control does over the element.
    broken = (
        violations(phase, samples, values, between.limits).reshape(*shape, -1).max(axis=1).clip(0)
    )
    on_states = np.concatenate([phase.state_only, layout.is_state])
    broken *= np.where(on_states, 1.0, _FELT * grid.lengths[:, None] / np.ptp(grid.breakpoints))

    missing, decay = _spectrum(phase, spare, regained)
    if not of_states:  # at an optimum the objective feels an error only in its square
        missing = np.minimum(missing, _CURVATURE * missing**2)
    if len(sampled := _sampled_columns(layout)):
        misread = np.abs(samples - interpolated)[:, sampled] / phase.magnitudes[sampled]
        missing = np.maximum(missing, misread.reshape(len(missing), -1).max(axis=1))
    errors = np.max(
        [defects, missing, np.abs(running + costs) / cost_size, broken.max(axis=1)],
        axis=0,
    )

    bends = np.abs(
        np.diff(np.nan_to_num(interpolated[:, layout.rates].reshape(rates.shape) / sizes), axis=1)
    ).sum(axis=2)
    centre = (bends @ (between.rule.nodes[1:] + between.rule.nodes[:-1]) / 2 + 1e-300) / (
        bends.sum(axis=1) + 2e-300
    )
    lean = 1 * (centre > 0.5 + _OFF_CENTRE) - 1 * (centre < 0.5 - _OFF_CENTRE)

    missed = unsampled(phase, between, samples, values, pinned) / np.append(sizes, cost_size)
    if (hidden := missed.max(axis=(1, 2)) > np.maximum(errors, ROUNDING)).any():
        brief = np.maximum(_filtered(phase, missed[:, :, :-1]), missed[:, :, -1].max(axis=1))
        hidden &= brief > errors
        errors[hidden], decay[hidden] = brief[hidden], 1.0
        lean[hidden] = 2 * missed[hidden].max(axis=2).argmax(axis=1) - 1
    return Local(np.where(np.isfinite(errors), errors, 1.0), decay, lean)


class Change(NamedTuple):
    """How much two solutions differ, relatively."""

    objective: float
    size: float  # the largest change in a state or a parameter
    name: str  # of that one
    time: float | None  # the physical time at which a state changes most

    @property
    def largest(self) -> float:
        """Of the two."""
        return max(self.objective, self.size)


def difference(old: Solved, new: Solved) -> Change:
    """The change in the objective, and the largest in a state or a parameter."""
    found: list[tuple[float, str, float | None]] = [(0.0, "", None)]
    for earlier, after in zip(old.phases, new.phases, strict=True):
        grid, states = after.grid, after.layout.states
        times = np.concatenate([grid.times, (grid.times[1:] + grid.times[:-1]) / 2])
        was, now = (
            phase.interpolate(Places.at(phase.grid, times))[:, phase.layout.states]
            for phase in (earlier, after)
        )
        changes = np.nan_to_num(np.abs(now - was) / after.magnitudes[states], nan=np.inf)
        if changes.size:
            row, column = np.unravel_index(changes.argmax(), changes.shape)
            time = float(after.physical(times[[row]])[0])
            found.append((float(changes[row, column]), after.layout.names[states[column]], time))
    for k in new.statics:
        number, name = new.outcome.point.x[k], new.program.variable_name(k)
        change = abs(number - old.parameters.get(name, number)) / max(abs(number), new.sizes[k])
        found.append((float(change), name, None))
    objective = abs(new.outcome.objective - old.outcome.objective) / new.objective_size
    return Change(objective, *max(found, key=lambda one: one[0]))
