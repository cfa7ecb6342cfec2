"""The checks that a trajectory and its costates satisfy the maximum principle.

Multipliers of the path equations and of mixed constraints are worked out afresh from the
costates. Only those that the costates cannot give come from the solver: of conditions at single
points, and of constraints on the states alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.polynomials import integration_matrix
from ..optimality.hamiltonian import Forces, slopes_of_hamiltonian
from ..optimality.junctions import runs_of
from ..optimality.solved import Solved
from ..problem.matrices import Matrices
from ..problem.pointwise import response
from ..problem.sampling import depends_on_time
from ..problem.trajectory import ACTIVE
from .candidate import Candidate, Finding, not_applicable, worst


class Optimality:
    """The derivatives of one phase's Hamiltonian, at the nodes and between them."""

    def __init__(self, candidate: Candidate, forces: Forces, noise: float) -> None:
        self.candidate, self.forces = candidate, forces
        self.phase = phase = candidate.phase
        self.layout, self.grid, between = phase.layout, phase.grid, candidate.between
        self.sense, self.width = phase.program.sense, len(phase.sizes)
        self.nearest = between.places.nearest_nodes()
        self.costates = between.places.costates(*candidate.costates)
        self.inside = slopes_of_hamiltonian(
            phase,
            between.equations.jacobian(candidate.samples),
            between.limits,
            self.costates,
            self.nearest,
        )
        jacobian, nodes = phase.equations[0].jacobian(candidate.nodes), np.arange(len(phase.table))
        self.on_nodes = slopes_of_hamiltonian(
            phase, jacobian, phase.limits, candidate.costates.values, nodes
        )
        self.size = phase.hamiltonian_size(jacobian, candidate.costates.values)
        self.sizes, self.names = (
            phase.magnitudes[self.layout.states],
            self.layout.labels(self.layout.states),
        )
        self.costate_size = float((np.abs(candidate.costates.values) * self.sizes).max()) or 1.0
        # Where the objective is at its unconstrained best, the costates are only rounding noise.
        self.costate_size = max(self.costate_size, noise)
        self.noise, horizon = noise, np.ptp(self.grid.breakpoints)
        self.least_size = max(1e-3 * self.size, noise / horizon)
        self.size = max(self.size, self.least_size)
        self.tied = self.layout.columns(forces.tied, False)

    @cached_property
    def on_statics(self) -> tuple[Array, Array]:
        """The integrals of H's slope in each variable, and of its size."""
        found = np.zeros((2, len(self.forces.total)))
        for total, part in zip(found, self.inside[:2], strict=True):
            total[self.layout.statics] = self.candidate.between.weights @ part[:, self.width :]
        return found[0], found[1]

    @cached_property
    def moves(self) -> Matrices:
        """At the nodes: how the path equations move each column with each other one."""
        jacobian = self.on_nodes.jacobian
        return response(jacobian, self.phase.inverse(jacobian, self.phase.limits))[
            :, :, : self.width
        ]

    @cached_property
    def impulses(self) -> Array:
        """Nodes x states: by how much each costate should drop there."""
        forces = self.layout.columns(self.forces.total + self.on_statics[0], 0.0)
        return self.moves.T.times(np.nan_to_num(forces))[:, self.layout.states]

    @cached_property
    def decided(self) -> Array:
        """Nodes x columns: the variables that the maximum principle chooses, instant by instant."""
        independent = np.abs(self.moves.diagonal()) > 1e-6
        reaches_tied = abs(self.moves.T).times(self.tied & ~self.layout.is_state) > 0
        return (
            independent
            & ~self.layout.is_state
            & ~self.phase.limits.fixed
            & ~reaches_tied
            & self.grid.collocated[:, None]
        )

    @cached_property
    def slope_sizes(self) -> Array:
        """What H's slope in each column is measured against."""
        return np.maximum(
            self.on_nodes.size[self.grid.collocated, : self.width].max(axis=0),
            self.least_size / self.phase.magnitudes,
        )

    @cached_property
    def pushed(self) -> Array:
        """The nodes where a constraint on the states has a multiplier."""
        activity = self.phase.activity
        binding: Any = activity.rows[:, self.phase.state_only].any(axis=1) | activity.columns[
            :, self.layout.states
        ].any(axis=1)
        binding |= (self.phase.limits.equalities & self.phase.state_only).any(axis=1)
        inner = ~np.isin(np.arange(len(binding)), self.grid.starts)
        binding[[0, -1]] &= binding[[1, -2]]
        felt = (np.abs(self.impulses) * self.sizes).max(
            axis=1
        ) > 1e-3 * self.candidate.tol * self.costate_size
        return felt & (binding | inner)

    @cached_property
    def on_arcs(self) -> Array:
        """The breakpoints at which a jump in the costates is judged only in the sum over an arc.

        A polynomial cannot follow an impulse inside its element, and misses the ends by the rest.
        """
        starts, inner = self.grid.starts, self.pushed.copy()
        inner[starts] = False
        holds = np.logical_or.reduceat(inner, starts[:-1])
        return self.pushed[starts] | np.append(holds, False) | np.append(False, holds)

    @cached_property
    def unexplained_jumps(self) -> Array:
        """Breakpoints x states. Outside the phase a costate counts as zero."""
        values, starts = self.candidate.costates
        nothing = np.zeros((1, len(self.sizes)))
        jumps = np.vstack([starts, nothing]) - np.vstack([nothing, values[self.grid.starts[1:]]])
        return jumps + self.impulses[self.grid.starts]

    def adjoint(self) -> Finding:
        """costate' = -dH/dx, integrated over each element."""
        between, grid = self.candidate.between, self.grid
        values, starts = self.candidate.costates
        slopes = self.inside.reduced[:, self.layout.states].reshape(*between.shape, -1)
        integrals = grid.lengths[:, None, None] * (
            integration_matrix(between.rule.nodes, between.rule.points[1:]) @ slopes
        )
        reached = np.concatenate(
            [self.costates.reshape(slopes.shape), values[grid.starts[1:], None]], axis=1
        )
        residuals = reached - starts[:, None] + integrals
        # Along a state constraint the multiplier is known only in sum, so sum over the arc.
        on_arc = (
            np.logical_or.reduceat(self.pushed, grid.starts[:-1]) | self.pushed[grid.starts[1:]]
        )
        for _, first, last in (run for run in runs_of(on_arc) if run[0]):
            inner = np.setdiff1d(np.arange(grid.starts[first], grid.starts[last]), grid.starts)
            ends = [k for k in range(first, last + 1) if first < k < last or self.on_arcs[k]]
            total = residuals[first:last, -1].sum(axis=0) + self.impulses[inner].sum(axis=0)
            residuals[first:last] = 0.0
            residuals[last - 1, -1] = total + self.unexplained_jumps[ends].sum(axis=0)
        times = grid.breakpoints[:-1, None] + np.outer(grid.lengths, between.rule.points[1:])
        return self.candidate.largest(
            np.abs(residuals) * self.sizes / self.costate_size, times.ravel(), self.names
        )

    def transversality(self) -> Finding:
        """The costates at both ends, and their jumps at breakpoints."""
        starts = self.grid.starts
        free = (
            ~self.phase.equations[1].fixed[starts][:, self.layout.states] & ~self.on_arcs[:, None]
        )
        if not free[[0, -1]].any() and not self.tied[1:-1, self.layout.states].any():
            return not_applicable("no state is free at an end")
        errors = np.abs(self.unexplained_jumps) * self.sizes / self.costate_size
        return self.candidate.largest(errors * free, self.grid.breakpoints, self.names)

    def stationarity(self) -> Finding:
        """dH/du = 0 for controls off their limits: at every node, and in the mean between them."""
        free = self.decided & ~self.phase.activity.columns
        if not free.any():
            return not_applicable("no control is free of its limits")
        errors = np.abs(self.on_nodes.reduced[:, : self.width]) / self.slope_sizes
        inside = (
            np.where(free[self.nearest], np.abs(self.inside.reduced[:, : self.width]), 0.0)
            / self.slope_sizes
        )
        means = self.candidate.between.weights @ inside / np.ptp(self.grid.breakpoints)
        column = int(np.argmax(means))
        between = Finding(
            np.nan_to_num(means[column], nan=np.inf),
            f"mean between nodes for {self.layout.names[column]}",
        )
        return worst(
            [
                self.candidate.largest(
                    np.where(free, errors, 0.0), self.grid.times, self.layout.names
                ),
                between,
            ]
        )

    def hamiltonian(self) -> Finding:
        """H is constant where nothing depends on time."""
        candidate, layout = self.candidate, self.layout
        if depends_on_time(self.phase):
            return not_applicable("the model depends on time")
        if layout.held.any():
            return not_applicable("a control is held")
        running = (
            self.phase.equations[0].values(candidate.nodes)[:, len(layout.constraints.names) :]
            * self.phase.integrand_weights
        )
        terms = np.hstack([running, candidate.costates.values * candidate.nodes[:, layout.rates]])
        # A condition on the states at a given time lets H jump there.
        cuts = np.flatnonzero(self.tied[:, layout.states].any(axis=1))
        usable = self.grid.collocated & ~np.isin(
            np.arange(len(terms)), cuts[(cuts > 0) & (cuts < len(terms) - 1)]
        )
        pieces, errors = (
            np.searchsorted(cuts[cuts > 0], np.flatnonzero(usable)),
            terms[usable].sum(axis=1),
        )
        for piece in np.unique(pieces):
            errors[pieces == piece] -= np.median(errors[pieces == piece])
        size = max(np.abs(terms[usable]).sum(axis=1).max(), self.least_size)
        return candidate.largest(np.abs(errors) / size, self.grid.times[usable], ["H"])

    def complementarity(self) -> Finding:
        """A limit's multiplier has the right sign, and is zero unless the limit binds."""
        phase, layout, candidate = self.phase, self.layout, self.candidate
        slacks = phase.slacks(
            candidate.table, phase.equations[0].values(candidate.table), phase.limits
        )
        if all(np.isinf(slack[self.grid.collocated]).all() for slack in slacks):
            return not_applicable("there is no inequality along the path")
        rows, row_sizes = layout.constraints.rows, phase.row_sizes[: len(layout.constraints.names)]
        on_rows = (
            np.where(
                phase.state_only,
                -phase.y[rows] / self.costate_size,
                -self.on_nodes.multipliers / self.size,
            )
            * row_sizes
        )
        reactions = np.where(phase.equations[1].fixed, 0.0, phase.reactions)
        on_columns = np.where(
            self.decided, self.on_nodes.reduced[:, : self.width] / self.slope_sizes, 0.0
        )
        on_columns[:, layout.states] = reactions[:, layout.states] * self.sizes / self.costate_size
        errors = []
        for pressure, lower, upper in ((on_rows, *slacks[:2]), (on_columns, *slacks[2:])):
            slack = np.where(self.sense * pressure > 0, lower, upper)
            limited = np.isfinite(lower) | np.isfinite(upper)
            errors.append(np.where(limited, np.minimum(np.abs(pressure), slack), 0.0))
        # A free control's slope is the business of the stationarity check.
        errors[1] *= phase.activity.columns | layout.is_state
        return candidate.largest(
            np.hstack(errors), self.grid.times, [*layout.constraints.names, *layout.names]
        )

    def legendre_clebsch(self) -> Finding:
        """H is convex in the free controls when minimizing, concave when maximizing."""
        phase, free = self.phase, self.decided & ~self.phase.activity.columns
        hessian = phase.curvature(
            self.candidate.nodes, self.candidate.costates.values, *self.on_nodes[3:]
        )
        columns = np.flatnonzero(free.any(axis=0))
        sizes = (free * phase.magnitudes)[:, columns]
        scaled = self.sense * np.asarray(hessian[:, columns, columns].scaled(sizes, sizes))
        largest = np.abs(scaled).max(initial=0.0)
        if largest <= 1e-9 * self.size:
            return not_applicable(
                "H is linear in the free controls"
                if len(columns)
                else "no control is free of its limits"
            )
        least = np.linalg.eigvalsh(np.nan_to_num(scaled))[:, 0]
        return self.candidate.largest(-least / largest, self.grid.times, ["the controls"])


def parameter_error(solved: Solved, phases: Sequence[Optimality], forces: Forces) -> Finding:
    """Stationarity in each free parameter. For a free end time it is the end condition on H."""
    point, free = solved.outcome.point, solved.statics
    free = free[
        ~point.fixed[free]
        & (
            np.minimum(point.x - point.lower, point.upper - point.x)[free]
            > ACTIVE * solved.sizes[free]
        )
    ]
    if not len(free):
        return not_applicable("there is no free parameter")
    total = forces.total + sum(phase.on_statics[0] for phase in phases)
    size = forces.size + sum(phase.on_statics[1] for phase in phases)
    floor = (
        max((max(1e-3 * phase.costate_size, phase.noise) for phase in phases), default=1e-3)
        / solved.sizes
    )
    errors = np.nan_to_num(np.abs(total) / np.maximum(size, floor), nan=np.inf)[free]
    return Finding(
        float(errors.max()),
        f"largest for {solved.program.variable_name(free[errors.argmax()])}",
    )


OPTIMALITY = {
    "adjoint equation": Optimality.adjoint,
    "stationarity": Optimality.stationarity,
    "transversality": Optimality.transversality,
    "constant Hamiltonian": Optimality.hamiltonian,
    "complementarity": Optimality.complementarity,
    "Legendre-Clebsch": Optimality.legendre_clebsch,
}
