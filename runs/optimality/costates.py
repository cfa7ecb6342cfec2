"""Costates from the multipliers of the discretization equations. See docs/methods/costates.md."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.grid import Batch
from ...discretizations.schemes.polynomials import integration_matrix
from ..nlp.factoring import SingularMatrix
from ..nlp.functions import sparse_matrix
from ..nlp.kkt import BALANCE, NO_ENTRIES, KKTSystem, pattern_of
from ..problem.matrices import Matrices
from ..problem.pointwise import response
from ..problem.trajectory import SolvedPhase, kept_on_phase
from .consistency import corrected, needs_correction

_END_WEIGHT = 1e3  # the end values are the more accurate information
_SPARSE = 16  # places per entry, from which a sparse factorization is the quicker


class Costates(NamedTuple):
    """A costate can jump at a breakpoint, so each element has a first value of its own."""

    values: Array  # nodes x states; at a breakpoint, the limit from the left
    starts: Array  # elements x states


def _moments(phase: SolvedPhase) -> tuple[Array, Array]:
    """The Lagrangian's gradient through each element's equations, in the states and the rates.

    A row of the results is one point of one element: node + element.
    """
    equations, count = phase.layout.collocation, len(phase.layout.states)
    slopes = equations.slopes
    if slopes is None:  # the user made some nonlinear
        jacobian = phase.program.rows.jacobian(phase.point.x, phase.point.p)
        slopes = jacobian[equations.entry_rows, equations.entry_variables]
    parts = phase.y[equations.entry_rows] * slopes
    size = (len(phase.grid.times) + len(phase.grid.rules) - 1) * count
    on_states, on_rates = (
        np.bincount(equations.places[chosen], parts[chosen], size).reshape(-1, count)
        for chosen in (equations.on_state, ~equations.on_state)
    )
    return on_states, on_rates


def _least_squares(parts: list[tuple[Array, Array, Array]], right: Array, width: int) -> Array:
    """For each row of `right`, with a matrix of full rank that is a sum of parts.

    A part has the rows and columns of distinct entries, and each matrix's values there.
    """
    count, height = right.shape
    if height * width <= _SPARSE * sum(len(rows) for rows, _, _ in parts):
        dense = np.zeros((count, height, width + 1))
        dense[:, :, width] = right
        for rows, columns, data in parts:
            dense[:, rows, columns] += data
        triangle: Any = np.linalg.qr(dense, mode="r")
        return np.linalg.solve(triangle[:, :width, :width], triangle[:, :width, width:])[..., 0]
    # The residuals r and the solution x obey r + A x = b and A' r = 0.
    each = np.arange(count)[:, None]
    entries = [
        (each * width + columns, each * height + rows, data) for rows, columns, data in parts
    ]
    blocks = sparse_matrix(entries, (count * width, count * height))
    system = KKTSystem(blocks.shape, NO_ENTRIES, pattern_of(blocks), ordering="paired")
    try:
        system.factor(np.empty(0), blocks.data, np.repeat([BALANCE, 0.0], blocks.shape[::-1]))
    except SingularMatrix:
        return np.full((count, width), np.nan)
    found = system.solve(np.append(right, np.zeros(count * width)), refinements=2)
    return found[right.size :].reshape(count, width)


def _adjoint_solve(
    batch: Batch, slopes: Matrices, sources: Array, masses: Array, ends: Array
) -> Array:
    """Collocate costate' = -(sources + slopes' costate) on each element, meeting both end values.

    Least squares over both ends is stable whether the dynamics grow or decay.
    """
    rule, _, nodes, lengths = batch
    elements, points, count = sources.shape
    integrals = lengths[:, None, None] * integration_matrix(rule.points, rule.points[1:])
    steps = np.tril(np.ones((points, points)))[1:] - np.eye(points)[1:] / 2
    right = np.concatenate([-integrals @ sources - steps @ masses, _END_WEIGHT * ends], axis=1)
    # An equation is a point after the first, or else an end, and then a state.
    equation, point = np.indices(integrals.shape[1:])[..., None] * count
    data = integrals[..., None] * slopes.data[nodes][:, None]
    places = (equation + slopes.columns).ravel(), (point + slopes.rows).ravel()
    each = np.eye(points)
    plain = np.vstack([each[1:] - each[0], _END_WEIGHT * each[[0, -1]]])
    rows, columns = (np.add.outer(at * count, np.arange(count)).ravel() for at in plain.nonzero())
    parts = [
        (*places, data.reshape(elements, -1)),
        (rows, columns, plain[plain != 0].repeat(count)),
    ]
    return _least_squares(parts, right.reshape(elements, -1), points * count).reshape(sources.shape)


@kept_on_phase
def costates_of(phase: SolvedPhase) -> Costates:
    """The derivative of the optimal objective with respect to each state."""
    layout, grid = phase.layout, phase.grid
    values = np.zeros((len(grid.times), len(layout.states)))
    starts = np.zeros((len(grid.rules), len(layout.states)))
    if not len(layout.states):
        return Costates(values, starts)
    on_states, on_rates = _moments(phase)
    if needs_correction(layout) and (better := corrected(phase)) is not None:
        phase, (on_states, on_rates) = phase.moved_to(better.x, better.y), better.moments
    if any(batch.rule.shares_ends for batch in grid.batches):
        inverse = phase.inverse(phase.jacobian, phase.limits, np.arange(len(values)))
        moves = response(phase.jacobian, inverse)[:, :, layout.states]
        # In states of size one, so that least squares does not depend on units.
        sizes = phase.magnitudes[layout.states]
        slopes = moves[:, layout.rates].scaled(1 / sizes, sizes)
        sources = moves.T.times(phase.slopes(phase.jacobian, 0 * values)) * sizes
    for batch in grid.batches:
        rule, elements, nodes, lengths = batch
        flows, moments = (m[nodes + elements[:, None]] for m in (on_states, on_rates))
        weights = (lengths[:, None] * rule.weights)[:, :, None]
        found = np.divide(moments, weights, out=np.zeros(moments.shape), where=weights > 0)
        if rule.shares_ends:
            passed = slopes[nodes.ravel()].T.times((moments * sizes).reshape(nodes.size, -1))
            smooth = weights * sources[nodes] + passed.reshape(moments.shape)
            masses = -flows * sizes - smooth
            ends = np.stack([-masses[:, 0], masses[:, -1]], axis=1)
            masses[:, [0, -1]] = 0.0
            # Along a state constraint the duals of an exact adjoint are already the better answer.
            constrained = np.abs(masses).max(axis=(1, 2)) > 1e-7 * np.abs(ends).max()
            solved = _adjoint_solve(batch, slopes, sources[nodes], masses, ends) / sizes
            found = np.where((constrained & rule.exact_adjoint)[:, None, None], found, solved)
        else:
            if not rule.collocated[0]:
                found[:, 0] = flows[:, 0]
            if not rule.collocated[-1]:
                found[:, -1] = -flows[:, -1]
        values[nodes[:, 1:]], starts[elements] = found[:, 1:], found[:, 0]
    values[0] = starts[0]
    return Costates(values, starts)


def hamiltonian_of(phase: SolvedPhase, costates: Array) -> Array:
    """L + costate . f at the nodes, per unit of the set."""
    layout = phase.layout
    running = np.zeros(len(costates))
    if layout.totals:
        running = phase.values[:, len(layout.constraints.names) :] @ phase.integrand_weights
    return running + (costates * phase.table[:, layout.rates]).sum(axis=1)
