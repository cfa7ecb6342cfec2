"""What a model says only at its first few points, and what becomes of that at the new ones.

A rule extends to any time. A `fix()`, a dict or a sum over the set does not. Where the meaning
is plain it is carried over; either way the component is named in a warning or an error.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, Param, Var, value
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.dae import DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction

from . import pyomo_internals as internals
from .equations import is_collocation
from .errors import ModelError, listing, warn
from .hold import Hold
from .series import Series, find_series, sets_of, split_index, time_position


def _all_same(values: list[Any]) -> bool:
    first = values[0]
    numbers = (int, float)
    return all(
        other is first
        or (isinstance(other, numbers) and isinstance(first, numbers) and other == first)
        for other in values
    )


def _refuse_what_cannot_expand(model: Any, time: Any) -> None:
    for component in model.component_objects(descend_into=(Block, Disjunct)):
        if time_position(component, time) is None or component.is_reference():
            continue
        block, disjunctive = component, False
        while block is not None:
            disjunctive |= block.ctype in (Disjunct, Disjunction)
            block = block.parent_block()
        if disjunctive:
            raise ModelError(
                f"'{component.name}' is disjunctive and indexed by '{time.name}', so it would "
                "be missing at the new points. Add Disjuncts after discretizing."
            )
        if component.ctype is Block and internals.rule_of(component) is None:
            if any(child.component_map() for child in component.values()):
                raise ModelError(
                    f"Block '{component.name}' is indexed by '{time.name}' but was filled "
                    "without a rule, so it would be empty at the new points. Give it a rule."
                )


class Intent:
    """Notes taken before a set gets new points, and the repairs that follow from them."""

    def __init__(self, model: Any, time: Any) -> None:
        _refuse_what_cannot_expand(model, time)
        self.model, self.time, self.old = model, time, list(time)
        self.states = {
            id(member)
            for var in model.component_objects((Var, DerivativeVar), descend_into=True)
            if isinstance(var, DerivativeVar)
            for member in (*var.values(), *var.get_state_var().values())
            if any(other is time for other in var.get_continuousset_list())
        }
        self.place = {
            id(member): (series.name, node)
            for series in find_series(model, time, (Var, DerivativeVar), self.old)
            for node, member in enumerate(series.members)
            if member is not None
        }
        self.messages: dict[str, list[str]] = defaultdict(list)
        self.rebuildable: list[Any] = []
        self.absent: list[tuple[Any, Any]] = []
        self._find_mesh_dependence()

    # Before the new points

    def _places(self, expression: Any, static_only: bool = False) -> set[tuple[str, int]]:
        if not hasattr(expression, "is_expression_type"):
            return set()
        return {
            self.place[id(var)]
            for var in variables_outside_integrals(expression)
            if id(var) in self.place and not (static_only and id(var) in self.states)
        }

    def _covers_every_point(self, places: set[tuple[str, int]]) -> bool:
        counts: dict[str, int] = defaultdict(int)
        for name, _ in places:
            counts[name] += 1
        return len(self.old) in counts.values()

    def _find_mesh_dependence(self) -> None:
        for component in self.model.component_objects((Constraint, Objective, Expression)):
            rule = internals.rule_of(component)
            if (
                component.is_reference()
                or isinstance(component, Integral)
                or is_collocation(component)
                or isinstance(rule, Hold)
            ):
                continue
            callable_rule = internals.callable_of(component) is not None
            timed = any(other is self.time for other in sets_of(component))
            position = time_position(component, self.time)
            if position is not None and callable_rule:
                self.absent += [(component, i) for i in component.index_set() if i not in component]
            loose = []
            for index, member in component.items():
                places = self._places(member.expr)
                if position is not None:
                    own = self.time.ord(split_index(index, position)[0]) - 1
                    spans = any(node != own for _, node in places)
                else:
                    spans = len({node for _, node in places}) > 1
                    spans &= timed or self._covers_every_point(places)
                if spans and callable_rule and self._follows_rule(rule, member):
                    self.rebuildable.append(member)
                elif not timed and position is None:
                    loose.append(member)
            if self._written_point_by_point(loose):
                self.messages[_POINT_BY_POINT].append(component.name)

    @staticmethod
    def _follows_rule(rule: Any, member: Any) -> bool:
        again = _expression_from(rule, member)
        return again is not None and compare_expressions(again, member.expr)

    def _written_point_by_point(self, members: list[Any]) -> bool:
        """Whether these look like a loop or a sum over the set, and not like end conditions."""
        derivatives = {
            self.place[id(var)]
            for member in members
            if member.ctype is Constraint
            for var in variables_outside_integrals(member.expr)
            if id(var) in self.place
            and isinstance(var.parent_component(), DerivativeVar)
            and len(self._places(member.expr)) > 1
            and len({node for _, node in self._places(member.expr)}) == 1
        }
        others = set().union(
            *(
                self._places(m.expr, static_only=True)
                for m in members
                if len(members) > 1 and not getattr(m, "equality", False)
            )
        )
        sums = any(self._sums_over_points(member.expr) for member in members)
        return sums or self._covers_every_point(derivatives) or self._covers_every_point(others)

    def _sums_over_points(self, expression: Any) -> bool:
        for node in _nodes_outside_integrals(expression):
            if isinstance(node, SumExpression):
                alike: dict[Any, set[int]] = defaultdict(set)
                for term in node.args:
                    places = self._places(term)
                    if len({k for _, k in places}) == 1:
                        form = term.__class__, frozenset(name for name, _ in places)
                        alike[form].add(next(iter(places))[1])
                if any(len(nodes) == len(self.old) for nodes in alike.values()):
                    return True
        return False

    # After them

    def check_blocks(self) -> None:
        """Refuse if members of a Block were added to after its rule built them."""
        for series in find_series(self.model, self.time, Block, list(self.time)):
            old, new = self._old_and_new(series)
            if not new or not old:
                continue
            kinds = (Var, Constraint, Block)
            everywhere = set.intersection(*(set(child.component_map(kinds)) for child in old))
            # hasattr lets a Block that builds on demand, as IDAES's do, supply the component.
            lost = [name for name in everywhere if not any([hasattr(b, name) for b in new])]
            if lost:
                raise ModelError(
                    f"{listing(sorted(lost))} of Block '{series.name}' would be missing at the "
                    f"new points of '{self.time.name}'. Declare them in the Block's rule."
                )

    def _old_and_new(self, series: Series) -> tuple[list[Any], list[Any]]:
        """A series' old members, if it had one at every old point, and its new ones."""
        nodes = [self.time.ord(point) - 1 for point in self.old]
        old, new = [series.members[k] for k in nodes], series.members.copy()
        for k in reversed(nodes):
            del new[k]
        complete = all(member is not None for member in old)
        return old if complete else [], [member for member in new if member is not None]

    def repair(self) -> None:
        """Carry over what was meant for all times."""
        for component, index in self.absent:  # skipped or deleted, and to stay so
            internals.members(component).pop(index, None)
        for member in self.rebuildable:
            again = _expression_from(internals.rule_of(member.parent_component()), member)
            if again is not None and not compare_expressions(again, member.expr):
                member.set_value(again)
                self.messages[_REBUILT].append(member.parent_component().name)
        times = list(self.time)
        repairs: tuple[tuple[Any, Callable[..., None]], ...] = (
            ((Var, DerivativeVar), self._repair_var),
            (Param, self._repair_param),
            ((Constraint, Block), self._repair_activity),
        )
        for ctypes, repair in repairs:
            for series in find_series(self.model, self.time, ctypes, times):
                if not is_collocation(series.component) and len(times) > len(self.old):
                    repair(series, *self._old_and_new(series))

    def report(self) -> None:
        """Warn of everything that was guessed or could not be."""
        for template, names in self.messages.items():
            warn(template.format(names=listing(names), time=self.time.name))

    def _repair_var(self, series: Series, old: list[Any], new: list[Any]) -> None:
        if not old or not new:
            return
        in_block = time_position(series.component, self.time) is None
        lowers, uppers, guesses = zip(*map(internals.declared, old), strict=True)
        pinned = any(member.lb is not None and member.lb == member.ub for member in old)
        for read, setter, given in (
            (internals.lower_of, "setlb", lowers),
            (internals.upper_of, "setub", uppers),
        ):
            now = [read(member) for member in old]
            edited = not any(_all_same([a, b]) for a, b in zip(now, given, strict=True))
            if edited and not pinned and not (in_block and _all_same([now[0], read(new[0])])):
                if _all_same(now):
                    for member in new:
                        getattr(member, setter)(now[0])
                    self.messages[_BOUNDED].append(series.name)
                elif id(old[0]) not in self.states:
                    self.messages[_UNEVEN].append(series.name)
        if _all_same([member.domain for member in old]) and old[0].domain is not new[0].domain:
            if old[0].domain.bounds() != new[0].domain.bounds() or not old[0].is_continuous():
                for member in new:
                    member.domain = old[0].domain
                self.messages[_BOUNDED].append(series.name)
        values = [member.value for member in old]
        if all(m.fixed for m in old) and id(old[0]) not in self.states and not new[0].fixed:
            if _all_same(values):
                for member in new:
                    member.fix(values[0])
            self.messages[_FIXED if _all_same(values) else _UNEVEN].append(series.name)
        guessed = any(
            not member.fixed
            and member.value is not None
            and (given is None or member.value != value(given))
            for member, given in zip(old, guesses, strict=True)
        )
        if (guessed or new[0].value is None) and None not in values and not in_block:
            if not all(member.fixed for member in old):
                line = np.interp(list(self.time), self.old, values).tolist()
                for member, guess in zip(series.members, line, strict=True):
                    if member is not None and not member.fixed:
                        member.set_value(guess, skip_validation=True)

    def _repair_param(self, series: Series, old: list[Any], new: list[Any]) -> None:
        param = series.component
        if time_position(param, self.time) is None:
            return
        rule = internals.rule_of(param)
        given = [value(m, exception=False) for m in series.members if m is not None]
        if rule is None or rule.contains_indices():
            default = param.default()
            if any(v is not None and v != default for v in given) and not callable(default):
                self.messages[_TABULATED].append(series.name)
        elif param.mutable and old:
            block = param.parent_block()
            if any(member.value != value(rule(block, member.index())) for member in old):
                uniform = _all_same([member.value for member in old])
                for member in new if uniform else ():
                    member.set_value(old[0].value)
                self.messages[_SET if uniform else _UNEVEN].append(series.name)

    def _repair_activity(self, series: Series, old: list[Any], new: list[Any]) -> None:
        if series.component.ctype is Constraint and old and not new:
            by_hand = internals.callable_of(series.component) is None
            if by_hand and time_position(series.component, self.time) is not None:
                self.messages[_POINT_BY_POINT].append(series.name)
        fresh = set(map(id, new))
        before = [m for m in series.members if m is not None and id(m) not in fresh]
        if before and new and new[0].active and not any(member.active for member in before):
            whole = time_position(series.component, self.time) is not None
            whole &= not series.component.active
            if whole or old:
                for member in new:
                    member.deactivate()
            if not whole:
                self.messages[_DEACTIVATED if old else _UNEVEN].append(series.name)


def _nodes_outside_integrals(expression: Any) -> Iterator[Any]:
    stack, seen = [expression], set()
    while stack:
        node = stack.pop()
        if id(node) in seen or not hasattr(node, "is_expression_type"):
            continue
        seen.add(id(node))
        if node.is_named_expression_type() and isinstance(node.parent_component(), Integral):
            continue
        yield node
        if node.is_expression_type():
            stack.extend(node.args)


def variables_outside_integrals(expression: Any) -> Iterator[Any]:
    return (node for node in _nodes_outside_integrals(expression) if node.is_variable_type())


def _expression_from(rule: Any, member: Any) -> Any:
    """What the rule gives for this member now, or None if that is not an expression."""
    try:
        again = rule(member.parent_block(), member.index())
    except Exception:  # a rule that cannot be called twice tells us nothing
        return None
    if again.__class__ is tuple:
        scratch = Constraint(expr=again)
        scratch.construct()
        return scratch.expr
    return again if hasattr(again, "is_expression_type") else None


_AFTER = "To mean only the old points, do it after discretizing; that also avoids this warning."
_FIXED = "{names}: fixed at every point of '{time}', and so at the new points too. " + _AFTER
_SET = "{names}: set to one value at every point of '{time}', and so at the new points too."
_BOUNDED = (
    "{names}: given the same bound at every point of '{time}', and so at the new points too. "
    "Use bounds= in the Var to say so. " + _AFTER
)
_DEACTIVATED = (
    "{names}: deactivated at every point of '{time}', and so at the new points too. " + _AFTER
)
_UNEVEN = (
    "{names}: fixed, bounded, set or deactivated point by point, which the new points of "
    "'{time}' do not inherit. Use a rule, or do it after discretizing."
)
_TABULATED = (
    "Param {names}: has values only at the old points of '{time}'; at the new ones it has its "
    "default or nothing. Initialize it with a function of time."
)
_REBUILT = (
    "{names}: depends on which points '{time}' holds (a sum over it, or prev or next), and was "
    "rebuilt on the new points. Its meaning changes with the mesh; prefer Integral or DerivativeVar."
)
_POINT_BY_POINT = (
    "{names}: looks like a sum or a loop over '{time}', and stays at the old points. Use an "
    "Integral or a rule indexed by '{time}', or build it after discretizing."
)
