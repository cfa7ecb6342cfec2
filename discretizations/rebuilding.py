"""Call rules again, to find the expressions that depend on which points a set holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Constraint, Expression, Objective, value
from pyomo.core.expr.compare import compare_expressions
from pyomo.dae import Integral

from . import pyomo_internals as internals
from .equations import is_collocation
from .errors import ModelError
from .grid import is_discretized
from .series import find_series, runs_along, split_index, time_position
from .walking import nodes_outside_integrals, variables_outside_integrals

_SAMPLE = 8  # at each end of a long series, so that few rules are called twice
_REBUILT = (
    "{names}: depends on which points '{time}' holds (a sum over it, or prev or next), and was "
    "rebuilt on the new points. Its meaning changes with the mesh; prefer an Integral or a "
    "DerivativeVar."
)
_EDITED = (
    "{names}: given a new expression at every point of '{time}', but the new points get the one "
    "from its rule. Change the rule, or edit it after discretizing."
)


def _from_rule(member: Any) -> Any:
    """What the rule gives for this member now, or None if that is not a usable expression."""
    rule = internals.rule_of(member.parent_component())
    try:
        again = rule(member.parent_block(), member.index())
        if again.__class__ is tuple:
            scratch = Constraint(expr=again)
            scratch.construct()
            again = scratch.expr
    except Exception:  # such as measurements that exist only at the old points
        return None
    return again if hasattr(again, "is_expression_type") else None


def _follows_rule(member: Any) -> bool:
    again = _from_rule(member)
    if again is None or compare_expressions(again, member.expr):
        return again is not None
    if any(var.model() is not member.model() for var in variables_outside_integrals(again)):
        raise ModelError(
            f"The rule of '{member.parent_component().name}' uses the variables of another model, "
            "as in a clone whose rules name the original. Use the rule's first argument for the "
            "model, or discretize with create_using, which makes an independent copy."
        )
    return False


def _lacks_data(expression: Any) -> bool:
    params = (node for node in nodes_outside_integrals(expression) if node.is_parameter_type())
    return any(value(param, exception=False) is None for param in params)


def _has_own_rule(component: Any) -> bool:
    ours = isinstance(component, Integral) or is_collocation(component) or component.is_reference()
    return not ours and internals.callable_of(component) is not None


class Rebuilder:
    """Made before the set gets new points; `rebuild` is called after."""

    def __init__(self, model: Any, time: Any) -> None:
        self.time = time
        self.groups: list[tuple[list[Any], list[Any]]] = []  # a sample, and those it stands for
        self.absent: list[tuple[Any, Any]] = []  # skipped or deleted, and to stay so
        self.edited: list[str] = []
        self.settled: set[int] = set()  # members that are what their rule gives on the new points
        self.replaced: list[tuple[Any, Any]] = []
        # At a point from `add`, a member may be missing only because it was declared earlier.
        declared = set(time if is_discretized(time) else time.get_finite_elements())
        for component in model.component_objects((Constraint, Objective, Expression)):
            if not _has_own_rule(component):
                continue
            position = time_position(component, time)
            if position is None:
                self.groups += [([m], []) for m in component.values() if self._may_change(m)]
            else:
                missing = (i for i in component.index_set() if i not in component)
                self.absent += [
                    (component, i) for i in missing if split_index(i, position)[0] in declared
                ]
        for series in find_series(model, time, (Constraint, Expression), list(time)):
            present = [member for member in series.members if member is not None]
            if (
                _has_own_rule(series.component)
                and time_position(series.component, time) is not None
            ):
                sample = (
                    present
                    if len(present) <= 2 * _SAMPLE
                    else present[:_SAMPLE] + present[-_SAMPLE:]
                )
                rest = present[_SAMPLE:-_SAMPLE]
                self.groups.append((list(filter(self._may_change, sample)), rest))
                if len(present) > 1 and all(map(self._is_edited, present)):
                    self.edited.append(series.name)

    def _may_change(self, member: Any) -> bool:
        variables = variables_outside_integrals(member.expr)
        timed = any(runs_along(var.parent_component(), self.time) for var in variables)
        return timed and _follows_rule(member)

    @staticmethod
    def _is_edited(member: Any) -> bool:
        first = _from_rule(member)
        if first is None or compare_expressions(first, member.expr):
            return False
        return compare_expressions(first, _from_rule(member))  # else the rule is random

    def _update(self, member: Any) -> bool:
        """Give a member what its rule says now. True if that changes it."""
        again = _from_rule(member)
        changed = again is not None and not compare_expressions(again, member.expr)
        if again is None or (changed and _lacks_data(again)):
            return False
        if changed:
            self.replaced.append((member, member.expr))
            member.set_value(again)
        self.settled.add(id(member))
        return changed

    def rebuild(self) -> Iterator[tuple[str, str]]:
        """Bring members up to date. Yields a message's template and a name for each finding."""
        for component, index in self.absent:
            internals.members(component).pop(index, None)
        for sample, rest in self.groups:
            if sum(map(self._update, sample)):
                for member in rest:
                    self._update(member)
                yield _REBUILT, sample[0].parent_component().name
        yield from ((_EDITED, name) for name in self.edited)

    def undo(self) -> None:
        """Put the old expressions back."""
        for member, expression in self.replaced:
            member.set_value(expression)
