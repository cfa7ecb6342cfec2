"""The arcs of a refined solution, as conditions on its neighbours.

Refinement has put a breakpoint at each junction. A neighbouring solution then keeps a limit on the
whole of the same elements, since moving a junction at which the controls are continuous changes
nothing to first order. A limit on the states that the controls reach only through two integrations
also constrains its slope in time. See docs/methods/sensitivity.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...discretizations.arrays import Array
from ..nlp.kkt import Linearization
from ..nlp.limits import Active
from ..optimality.junctions import Junction, junctions
from ..optimality.limits import FREE, Limit, linear_controls, other_limits
from ..problem.trajectory import SolvedPhase
from .slopes import Window, steadiest, windows

# As a share of the phase: a junction this far from its breakpoint was not located.
MISPLACED = 1e-3
_CROWDED = 0.05  # of the phase: on a longer element a limit at the nodes holds its slope too
_NO_CORNER = 1e-4  # a relative change of slope within the error of the windows' slopes
_CANCELLED = 1e-8  # the share of a row that is left by rounding where its terms cancel


class Tangency(NamedTuple):
    """The change in the slope of a limit's slack, where a state meets that limit.

    At the ends of an arc it is zero. At a touch it moves the time of the touch, and so lowers the
    least slack to second order: it then yields to its multiplier by `compliance`.
    """

    name: str
    breakpoint: int
    on_variables: Array
    on_rows: Array  # the factors on changes of the rows themselves
    on_bounds: Array
    compliance: float = 0.0
    curvature: float = np.nan  # of the limited quantity in time, at a touch


class Arcs:
    """Of one phase: `phase` as it is reported, and `own` on the Program of `conditions`."""

    def __init__(self, phase: SolvedPhase, own: SolvedPhase, conditions: Linearization) -> None:
        self.phase, self.own, self.conditions, self.grid = phase, own, conditions, phase.grid
        self.tangencies: list[Tangency] = []
        self.imprecise: list[str] = []  # the limits whose junctions the mesh does not resolve
        self.switches, self.others = junctions(phase)
        self.is_on_fixed_mesh = own is phase and bool(self.switches)  # they were not solved for
        self.horizon = np.ptp(self.grid.breakpoints)
        self.reach = MISPLACED * self.horizon
        self.breakpoint_of = {j: self._nearest(j.time) for j in (*self.switches, *self.others)}
        for name in {junction.name for junction in self.others}:
            own_ones = [junction for junction in self.others if junction.name == name]
            for entry, leaving in pairwise(own_ones):
                # A touch may be spread over a few short elements.
                if entry.before == leaving.after == FREE and leaving.time - entry.time < self.reach:
                    self.breakpoint_of[entry] = self.breakpoint_of[leaving] = self._touched(
                        entry, leaving
                    )

    def _nearest(self, time: float) -> int:
        return int(np.abs(self.grid.breakpoints - time).argmin())

    def _touched(self, entry: Junction, leaving: Junction) -> int:
        """The breakpoint nearest to the centre of the multiplier."""
        times, masses = self.grid.times, np.abs(self._multipliers(entry.name))
        masses *= (times > entry.time - self.reach) & (times < leaving.time + self.reach)
        return self._nearest(masses @ times / masses.sum() if masses.any() else entry.time)

    def _multipliers(self, name: str) -> Array:
        """Of a limit at each node, as if it were a row."""
        is_row, members = self._members(name)
        every = self.own.y if is_row else -(self.own.y @ self.conditions.jacobian)
        return np.where(members >= 0, every[members], 0.0)

    def _windows(self, number: int, step: int) -> list[Window]:
        """On one side of a breakpoint, up to the next junction."""
        ends = [0, len(self.grid.rules), *self.breakpoint_of.values()]
        return windows(
            self.grid, number, step * min(step * k for k in ends if step * k > step * number)
        )

    def _members(self, name: str) -> tuple[bool, Array]:
        """Whether a limit is a constraint; and its row, or else its variable, at each node."""
        layout = self.own.layout
        if name in layout.constraints.names:
            return True, layout.constraints.rows[:, layout.constraints.names.index(name)]
        return False, layout.index[:, layout.names.index(name)]

    def impose(self, active: Active, undecided: Active) -> None:
        """Make each limit that has junctions bind on its arcs and nowhere else, in place."""
        phase, point = self.phase, self.own.point
        if self.is_on_fixed_mesh:
            self.imprecise += [switch.name for switch in self.switches]
        for limit in other_limits(phase, linear_controls(phase)):
            is_row, members = self._members(limit.name)
            present = members >= 0
            flags, doubtful = (both[0 if is_row else 1] for both in (active, undecided))
            given = (point.equalities if is_row else point.fixed)[members] & present
            own = [junction for junction in self.others if junction.name == limit.name]
            if (given & (limit.sides != FREE)).any() or not flags[members[present]][1:].any():
                continue  # it was imposed for the switch times, or it pushes nowhere
            on_arc = self._nodes_on_arcs(limit, own)
            inner = present & self.grid.collocated | present & limit.on_states
            inner[[0, -1]] &= on_arc[[0, -1]]  # an end can bind by itself
            flags[members[inner]] = (on_arc | given)[inner]
            doubtful[members[inner]] = False
            if limit.on_states:
                self.tangencies += self._tangencies(limit, own)
            distances = [abs(self.grid.breakpoints[self.breakpoint_of[j]] - j.time) for j in own]
            far = max(distances, default=0.0) > self.reach
            if far or (own and self.grid.rules[0].shares_ends):
                self.imprecise.append(limit.name)

    def _nodes_on_arcs(self, limit: Limit, own: list[Junction]) -> Array:
        grid, reached = self.grid, limit.sides != FREE
        if not own:
            return reached
        on_arc = np.full(len(grid.times), own[0].before != FREE)
        for junction in own:
            on_arc[grid.starts[self.breakpoint_of[junction]] + 1 :] = junction.after != FREE
        if limit.on_states:  # from the instant of entry
            on_arc[grid.starts[[self.breakpoint_of[junction] for junction in own]]] = True
        return on_arc & np.isfinite(np.minimum(limit.lower, limit.upper))

    def _tangencies(self, limit: Limit, own: list[Junction]) -> Iterator[Tangency]:
        grid = self.grid
        exits = {self.breakpoint_of[junction] for junction in own if junction.after == FREE}
        entries = {self.breakpoint_of[junction] for junction in own if junction.before == FREE}
        for number in exits - entries:
            # The limit at the nodes implies it, but too weakly where they are close together.
            if 0 < number < len(grid.rules) and grid.lengths[number - 1] < _CROWDED * self.horizon:
                before = self._windows(number, -1)[0]
                found = self._slope_change(limit.name, grid.starts[number], before)
                if found is not None:
                    yield Tangency(limit.name, number, *found)
        for number in entries:
            if not 0 < number < len(grid.rules):
                continue
            after = self._windows(number, 1)
            found = self._slope_change(limit.name, grid.starts[number], after[0])
            if found is not None and number in exits:
                touch = self._touch(limit.name, number, after)
                if touch is not None:
                    yield Tangency(limit.name, number, *found, *touch)
            elif found is not None and not grid.rules[number].shares_ends:  # else it is implied
                yield Tangency(limit.name, number, *found)

    def _slope_change(self, name: str, node: int, window: Window) -> Any:
        """A Tangency's factors at a node, given the window after it; None if they hold a control.

        They are written on the states at that node alone, so that the costates jump there.
        """
        own, jacobian, (nodes, (_, slope, _)) = self.own, self.conditions.jacobian, window
        layout, (is_row, members) = own.layout, self._members(name)
        if (members[nodes] < 0).any() or members[node] < 0:
            return None
        on_variables, on_bounds = np.zeros((2, jacobian.shape[1]))
        on_rows = np.zeros(jacobian.shape[0])
        (on_rows if is_row else on_bounds)[members[nodes]] = slope
        source = jacobian if is_row else sparse.eye_array(jacobian.shape[1], format="csr")
        entries = source[members[nodes]].tocoo()
        local = layout.node_of[entries.col] == nodes[entries.row]
        targets = np.where(local, layout.index[node, layout.column_of[entries.col]], entries.col)
        np.add.at(on_variables, targets, slope[entries.row] * entries.data)
        on_states = source[members[[node]]][:, layout.index[node, layout.states]].toarray()[0]
        on_variables[layout.index[node, layout.rates]] += on_states

        # The path equations give the rates from the states.
        size = np.abs(on_variables * self.conditions.sizes).max()
        inverse = np.asarray(own.inverse(own.jacobian, own.limits))[node]
        rows, used = layout.constraints.rows[node], inverse.any(axis=0)
        factors = layout.columns(on_variables, 0.0)[node] @ inverse[:, used]
        on_variables -= factors @ jacobian[rows[used]]
        on_rows[rows[used]] -= factors
        left = layout.columns(np.abs(on_variables) * self.conditions.sizes, 0.0)[node]
        if (left[~layout.is_state & ~own.limits.fixed[node]] > _CANCELLED * size).any():
            return None
        return on_variables, on_rows, on_bounds

    def _touch(self, name: str, number: int, after: list[Window]) -> Any:
        """Compliance and curvature; None at a corner, where the time of the touch cannot move."""
        own, point, (is_row, members) = self.own, self.own.point, self._members(name)
        values = own.program.rows.values(point.x, point.p) if is_row else point.x
        limits = (point.row_lower, point.row_upper) if is_row else (point.lower, point.upper)
        here = members[self.grid.starts[number]]
        nearer = min(limits, key=lambda side: abs(side[here] - values[here]))
        excess = np.where(members >= 0, (values - nearer)[members], np.nan)
        after = [window for window in after if np.isfinite(excess[window.nodes]).all()]
        if not after:
            return None
        rate, curvature = (
            steadiest(np.array([one.derivatives[order] @ excess[one.nodes] for one in after]))
            for order in (1, 2)
        )
        near = np.abs(self.grid.times - self.grid.breakpoints[number]) <= 2 * self.reach
        mass = self._multipliers(name)[near].sum()
        if not mass or abs(rate) >= self.reach * abs(curvature):
            return None
        return -curvature / mass, curvature

    def junction_moves(self, changes: Array, slopes: dict[tuple[str, int], float]) -> list[float]:
        """How far each switch, then each other junction, moves away from its breakpoint.

        Args:
            changes: Nodes x columns, following the nodes.
            slopes: The change at each Tangency, by its name and breakpoint.
        """
        touches = {one[:2]: one.curvature for one in self.tangencies if one.compliance}
        solved_for = {switch.time for switch in self.switches}
        moves = [0.0] * len(self.switches)
        for junction in self.others:
            key = junction.name, self.breakpoint_of[junction]
            if key in touches:
                moves.append(-slopes[key] / touches[key])
            else:
                moves.append(0.0 if junction.time in solved_for else self._meeting(changes, *key))
        return moves

    def _meeting(self, changes: Array, name: str, number: int) -> float:
        """The controls stay continuous at a junction, so [du] + [u'] dt = 0."""
        phase, grid = self.phase, self.grid
        if not 0 < number < len(grid.rules):
            return np.nan
        columns = np.flatnonzero(~phase.layout.is_state)
        values, changes = (
            part[:, columns] / phase.magnitudes[columns] for part in (phase.table, changes)
        )

        def jump(table: Array, order: int) -> Array:
            after, before = (
                steadiest(
                    np.array(
                        [w.derivatives[order] @ table[w.nodes] for w in self._windows(number, step)]
                    )
                )
                for step in (1, -1)
            )
            return np.nan_to_num(after - before)

        step, bend, change = jump(values, 0), jump(values, 1), jump(changes, 0)
        if max(np.linalg.norm(step), np.linalg.norm(bend) * self.horizon) < _NO_CORNER:
            self.imprecise.append(name)  # the junction is not at this breakpoint
            return np.nan
        if np.linalg.norm(step) >= 10 * self.reach * np.linalg.norm(bend):
            return 0.0  # a jump in the data holds it
        return float(-change @ bend / (bend @ bend))
