"""Values for controls that no equation determines, such as the first one under Radau."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.matching import underdetermined
from ...discretizations.schemes.interpolation import Places
from ..nlp.csr import from_entries
from ..nlp.program import Kept, Point
from .instants import Limits
from .layout import Layout
from .matrices import Matrices
from .pointwise import at_nodes, balance, preference, right_inverse

_PLANS: Kept[dict[Layout, _Plan]] = Kept()


@lru_cache(maxsize=16)
def _left_free(pattern: bytes, shape: tuple[int, int]) -> Array:
    """Under Radau every mesh of a phase brings the same pattern: that of its first node."""
    rows, columns = np.frombuffer(pattern, dtype=int).reshape(2, -1)
    return underdetermined(from_entries(rows, columns, np.ones(len(rows)), shape))[0]


def _undetermined(layout: Layout, point: Point) -> Array:
    """The variables at weightless nodes that their own path equations leave free."""
    program, weightless = layout.program, ~layout.grid.collocated
    loose = ~layout.present & ~layout.is_state
    if not weightless.any():
        return loose
    rows = layout.constraints.rows[weightless]
    rows = rows[rows >= 0]
    elsewhere = np.ones(len(program.rows), dtype=bool)
    elsewhere[rows] = False
    tied = point.fixed | program.rows.used_by(elsewhere)
    candidates = layout.index[weightless[:, None] & ~layout.is_state & ~layout.columns(tied, True)]
    place = np.full(len(tied), -1)
    place[candidates] = np.arange(len(candidates))
    equations = rows[point.equalities[rows]]
    which, variables = program.rows.variables_in(equations)
    which, places = which[place[variables] >= 0], place[variables][place[variables] >= 0]
    shape = len(equations), len(candidates)
    pattern = np.array([which, places], dtype=int).tobytes()
    free = _left_free(pattern, shape)
    loose[layout.node_of[candidates[free]], layout.column_of[candidates[free]]] = True
    return loose


def _polynomials(layout: Layout, nodes: Array) -> tuple[Array, Array]:
    """`Places.controls` at some nodes, as weights on the nodes of their elements."""
    grid, places = layout.grid, Places.at(layout.grid, layout.grid.times[nodes])
    # No element has two nodes of one colour, so one column for each colour gives every weight.
    colours, first = np.arange(np.diff(grid.starts).max() + 1), grid.starts[places.elements, None]
    basis = places.controls(1.0 * (np.arange(len(grid.times))[:, None] % len(colours) == colours))
    sources = first + (colours - first) % len(colours)
    return np.where(basis != 0, sources, first + 1), basis


class _Plan:
    """What does not depend on the values. It holds for points of the same `structure`."""

    def __init__(self, layout: Layout, point: Point, structure: bytes) -> None:
        self.layout, self.structure, self.loose = layout, structure, _undetermined(layout, point)
        self.nodes = nodes = np.flatnonzero(self.loose.any(axis=1))
        if not len(nodes):
            return
        self.instants, limits = at_nodes(layout, point, nodes)
        self.sources, self.basis = _polynomials(layout, nodes)  # the nodes of each one's element
        self.guessed, self.movable = self.loose[nodes], (self.loose & layout.present)[nodes]
        beside = layout.index[np.where(nodes > 0, nodes - 1, 1)]
        # An absent variable borrows the bounds of its neighbour.
        self.bounded_like = np.where(layout.present[nodes], layout.index[nodes], beside)
        self.is_linear = layout.is_explicit and self._moves_only_rates(limits)
        self._inverse: Matrices | None = None  # of the path equations
        self._key = b""

    def _moves_only_rates(self, limits: Limits) -> bool:
        """Whether every equation that holds a movable variable has a movable derivative."""
        rows, columns = self.instants.gather.pattern
        own = (rows < limits.row_lower.shape[1]) & (columns < self.movable.shape[1])
        rows, columns = rows[own], columns[own]
        nodes, entries = np.nonzero(self.movable[:, columns] & limits.equalities[:, rows])
        served, is_rate = np.zeros(limits.row_lower.shape, bool), self.layout.is_rate[columns]
        served[nodes[is_rate[entries]], rows[entries[is_rate[entries]]]] = True
        return bool(served[nodes, rows[entries]].all())

    def fill(self, table: Array, point: Point, sizes: Array) -> None:
        layout, instants, movable = self.layout, self.instants, self.movable
        if (key := point.limits_key) != self._key:
            self._limits = Limits.of(point, layout.constraints.rows[self.nodes], self.bounded_like)
            self._key, self._targets = key, self._limits.targets(len(layout.totals))
        limits, scale = self._limits, sizes.take(layout.representatives)
        instants.bind(point.x, point.p, self._targets)
        polynomial = (self.basis[:, None] @ table.take(self.sources, axis=0))[:, 0]
        polynomial = np.minimum(np.maximum(polynomial, limits.lower), limits.upper)
        guess = np.where(self.guessed, polynomial, table.take(self.nodes, axis=0))

        def inverse(columns: Array) -> Matrices:
            if self._inverse is None or not self.is_linear:
                bounded = (np.isfinite(limits.lower) | np.isfinite(limits.upper)).max(axis=0)
                groups, slopes = preference(layout, bounded), instants.jacobian(columns)
                self._inverse = right_inverse(slopes, limits.equalities, movable, groups, scale)
            return self._inverse

        start = np.where(np.isfinite(guess), guess, 0.0)
        with np.errstate(all="ignore"):
            settled = balance(instants.values, inverse, start, scale, self.is_linear)
        table[self.nodes] = np.where(movable & np.isfinite(settled), settled, guess)


def extrapolate(layout: Layout, point: Point, sizes: Array) -> tuple[Array, Array]:
    """The phase's columns with undetermined values filled in, and which those are.

    Each comes from its element's polynomial. The path equations at that time then hold again.
    """
    structure = point.fixed.tobytes() + point.equalities.tobytes()
    plans = _PLANS.get(layout.program) or _PLANS.put(layout.program, {})
    plan = plans.get(layout)
    if plan is None or plan.structure != structure:
        plan = plans[layout] = _Plan(layout, point, structure)
    table = layout.columns(point.x)
    if len(plan.nodes):
        plan.fill(table, point, sizes)
    return table, plan.loose
