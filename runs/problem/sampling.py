"""A phase's equations between its nodes, from the model alone.

Where they change within an element, the residuals are interpolated in time between the samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.errors import DELAY_ADVICE, ModelError, listing
from ...discretizations.schemes.interpolation import Places
from ...discretizations.schemes.polynomials import interpolation_matrix
from ...discretizations.schemes.rules import make_rule
from ..nlp.copies import copied
from .instants import Instants, Limits, Sampled
from .matrices import Matrices
from .pointwise import balance
from .reading import ModelLayout
from .resampling import resampled
from .tiling.template import DoesNotFit
from .tiling.transcribing import TiledLayout
from .trajectory import Trajectory, kept_on_phase


class Equations(NamedTuple):
    """Functions from instants x columns to the expressions' values and Jacobian."""

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrices]


def typical_nodes(phase: Trajectory) -> Array:
    """Nodes that no condition singles out, if there are any."""
    layout, grid = phase.layout, phase.grid
    every = np.flatnonzero(grid.collocated)
    for special in (grid.starts, [0, grid.starts[-1], *layout.node_of[layout.statics]]):
        if len(nodes := np.setdiff1d(every, special)):
            return nodes
    return every


def is_autonomous(phase: Trajectory) -> bool:
    """Whether every node has the same equations and limits."""
    layout, nodes = phase.layout, typical_nodes(phase)
    instants, limits = phase.equations
    alike = (instants.has_expression, *limits)
    if len(nodes) < 3 or not all((array[nodes] == array[nodes[0]]).all() for array in alike):
        return False
    nodes = np.setdiff1d(np.flatnonzero(phase.grid.collocated), layout.node_of[layout.statics])
    random = np.random.default_rng(0)
    for trial in random.choice(typical_nodes(phase), 3):
        table = phase.table.copy()
        table[nodes] = table[trial] + 1e-3 * phase.magnitudes * random.uniform(
            0.5, 1, table.shape[1]
        )
        with np.errstate(all="ignore"):
            values = instants.values(table)
        same = (
            (values[nodes] == values[trial])
            | np.isnan(values[nodes])
            | ~instants.has_expression[nodes]
        )
        if not (same | (np.abs(values[nodes] - values[trial]) <= 1e-14 * phase.row_sizes)).all():
            return False
    return True


@kept_on_phase
def depends_on_time(phase: Trajectory) -> bool:
    """Whether the equations do, or a fixed input does."""
    inputs = phase.table[:, phase.limits.fixed[phase.grid.collocated].all(axis=0)]
    return bool(np.ptp(inputs[phase.grid.collocated], axis=0).any()) or not is_autonomous(phase)


def _repeated(phase: Trajectory, count: int) -> Sampled:
    """The equations of one node, `count` times over."""
    layout, point, node = phase.layout, phase.point, typical_nodes(phase)[0]
    index = len(point.x) + np.arange(count * len(layout.names)).reshape(count, -1)
    written = np.tile(layout.expressions[node] >= 0, (count, 1))
    places, kinds = np.nonzero(written)

    def renumber(which: Array, variables: Array) -> Array:
        own = index[places[which], layout.column_of[variables]]
        return np.where(layout.node_of[variables] == node, own, variables)

    x = np.append(point.x, np.zeros(index.size))
    functions = copied(phase.program.expressions, layout.expressions[node, kinds], renumber, len(x))
    numbers = np.where(written, np.cumsum(written).reshape(written.shape) - 1, -1)
    limits = phase.limits.take(np.full(count, node))
    return Sampled(functions, numbers, index, layout.statics, x, point.p, limits, steady=True)


def equations_at(phase: Trajectory, places: Places) -> Sampled:
    """The path constraints and integrands at places inside the elements, or a ModelError."""
    layout = phase.layout
    if layout.constraints.nonlocal_dynamics:
        raise ModelError(
            f"{listing(layout.constraints.nonlocal_dynamics)} ties a derivative to other times, "
            "as a delay does, so its error between the nodes cannot be judged. Apply a "
            f"transformation to solve it on a fixed mesh, or {DELAY_ADVICE}"
        )
    if isinstance(layout, TiledLayout):
        try:
            return layout.sample(phase.point, places)
        except DoesNotFit as obstacle:
            raise ModelError(
                f"The model cannot be evaluated between the nodes of '{layout.name}': {obstacle}."
            ) from None
    assert isinstance(layout, ModelLayout)
    if is_autonomous(phase):
        return _repeated(phase, len(places.elements))
    return resampled(layout, phase, places)


class Samples:
    """The equations at any places inside the elements."""

    def __init__(self, phase: Trajectory, places: Places) -> None:
        self.phase, self.places, self.sampled = phase, places, equations_at(phase, places)
        self.limits, self.steady = self.sampled.limits, self.sampled.steady

    @cached_property
    def equations(self) -> Instants:
        """At every sample."""
        return self.sampled.instants(np.arange(len(self.places.elements)))

    def settle(self, columns: Array) -> Array:
        """Columns at the samples, with the path equations solved for what they determine."""

        def inverse(trial: Array) -> Matrices:
            return self.phase.inverse(self.equations.jacobian(trial), self.limits)

        sizes, linear = self.phase.magnitudes, self.phase.layout.is_explicit
        return balance(self.equations.values, inverse, columns, sizes, linear)


class Between(Samples):
    """The equations at Gauss points of every element, `extra` more than any element has nodes."""

    def __init__(self, phase: Trajectory, extra: int) -> None:
        grid = phase.grid
        self.rule = make_rule("gauss", max(len(batch.rule.nodes) for batch in grid.batches) + extra)
        self.shape = len(grid.rules), len(self.rule.nodes)
        self.weights = np.outer(grid.lengths, self.rule.weights[1:-1]).ravel()
        super().__init__(phase, Places.on_every_element(grid, self.rule.nodes))

    def on(self, elements: Array) -> Callable[[float], tuple[Equations, Limits]]:
        """From a fraction of these elements to the equations there, one instant per element."""
        count = self.shape[1]
        middles = elements * count + count // 2
        limits = self.limits.take(middles)
        if self.steady:
            instants = self.sampled.instants(middles)
            return lambda _: (Equations(instants.values, instants.jacobian), limits)
        instants = self.sampled.instants((elements[:, None] * count + np.arange(count)).ravel())

        def at(fraction: float) -> tuple[Equations, Limits]:
            basis = interpolation_matrix(self.rule.nodes, np.array([fraction]))[0]

            def values(columns: Array) -> Array:
                return basis @ instants.values(columns.repeat(count, 0)).reshape(
                    len(columns), count, -1
                )

            def jacobian(columns: Array) -> Matrices:
                found = instants.jacobian(columns.repeat(count, 0))
                return replace(found, data=basis @ found.data.reshape(len(columns), count, -1))

            return Equations(values, jacobian), limits

        return at
