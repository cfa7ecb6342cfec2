"""Equations that a model skips at an end which the scheme collocates.

`if t == 0: return Constraint.Skip` is harmless under Pyomo's Radau scheme, where the first point
carries no weight. Under a Lobatto scheme it would leave a derivative free for the optimizer to
exploit. So the equation is restored from its neighbours, or the model is refused.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Expression, Param, Var
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.visitor import replace_expressions
from pyomo.dae import DerivativeVar

from . import pyomo_internals as internals
from .equations import order_in
from .errors import ModelError
from .grid import Grid, is_discretized
from .hold import Hold
from .intent import variables_outside_integrals
from .series import Series, find_series, indices_along, sets_of, split_index, time_position


def _states(model: Any, time: Any) -> set[int]:
    """The components whose values the discretization equations tie together."""
    found = set()
    for derivative in model.component_objects(DerivativeVar):
        if order := order_in(derivative, time):
            state = derivative.get_state_var()
            lower = [d for d in internals.derivatives_of(state) if 0 < order_in(d, time) < order]
            for component in (state, *lower):
                members = component.values() if component.is_reference() else ()
                found |= {id(component), *(id(member.parent_component()) for member in members)}
    return found


class _End:
    """One end of a set, and some inner nodes to compare it with."""

    def __init__(self, model: Any, time: Any, times: list[float]) -> None:
        self.model, self.time, self.times = model, time, times
        self.rows = [
            series
            for series in find_series(model, time, Constraint, times)
            if not isinstance(internals.rule_of(series.component), Hold)
        ]
        self.skipped = [
            series
            for series in self.rows
            if series.members[0] is None
            and all(m is not None and m.active for m in series.members[1:])
        ]

    def restore(self) -> None:
        if not self.skipped:
            return
        self.columns = find_series(
            self.model, self.time, (Var, DerivativeVar, Param, Expression), self.times
        )
        states = _states(self.model, self.time)
        self.free = [
            {
                id(member)
                for series in self.columns
                if isinstance(series.component, Var) and id(series.component) not in states
                if (member := series.members[k]) is not None and not member.fixed
            }
            for k in (0, 1)
        ]
        needed = [series for series in self.skipped if self._binds(series.members[1], 1)]
        equations = [series for series in needed if series.members[1].equality]
        excess = self._freedom(0) - self._freedom(1)
        if 0 < excess < len(equations):
            self._refuse(equations[0], "other equations replace only some of the skipped ones")
        for series in needed:
            if excess > 0 or not series.members[1].equality:
                self._copy(series)

    def _binds(self, row: Any, k: int) -> bool:
        return any(id(var) in self.free[k] for var in variables_outside_integrals(row.expr))

    def _freedom(self, k: int) -> int:
        rows = [series.members[k] for series in self.rows]
        for component in self.model.component_objects(Constraint, active=True):
            timed = any(other is self.time for other in sets_of(component))
            if not timed and time_position(component, self.time) is None:
                rows += component.values()
        active = (row for row in rows if row is not None and row.active and row.equality)
        return len(self.free[k]) - sum(self._binds(row, k) for row in active)

    def _copy(self, series: Series) -> None:
        component = series.component
        if any(s is not self.time and not is_discretized(s) for s in sets_of(component)):
            self._refuse(series, "it is also indexed by a set that is not yet discretized")
        copies = []
        for k in range(1, len(self.times)):
            pairs = ((column.members[k], column.members[0]) for column in self.columns)
            moved = {id(a): b for a, b in pairs if hasattr(a, "parent_component") and b is not None}
            copies.append(replace_expressions(series.members[k].expr, moved))
        if len(copies) < 2 or not all(compare_expressions(copies[0], c) for c in copies[1:]):
            self._refuse(series, "it changes with time, so its form there is unknown")
        position = time_position(component, self.time)
        if position is None:
            self._refuse(series, "it is inside a Block indexed by time")
        else:
            rest = split_index(series.members[1].index(), position)[1]
            index = indices_along(rest, position, self.times[:1])[0]
            if index not in component.index_set():
                self._refuse(series, "its index set leaves that point out")
            component[index] = copies[0]

    def _refuse(self, series: Series, reason: str) -> None:
        raise ModelError(
            f"'{series.name}' is skipped at {self.time.name} = {self.times[0]:g}, where this scheme "
            f"needs it, and cannot be restored: {reason}. Write it there too, or use a scheme "
            "that does not collocate that end (lobatto.gauss; lobatto.radau for the start)."
        )


def restore_skipped_ends(model: Any, time: Any, grid: Grid) -> None:
    """Write the path constraints that are missing only at a collocated end."""
    last = len(grid.times) - 1
    inner = [k for k in range(1, min(last, 5)) if grid.collocated[k]][:2]
    for end in (0, last):
        probes = [abs(end - k) for k in (*inner, last // 2, last - 1)]
        nodes = list(dict.fromkeys([end, *(k for k in probes if 0 < k < last)]))
        if grid.collocated[end] and len(nodes) > 1:
            _End(model, time, grid.times[nodes].tolist()).restore()
