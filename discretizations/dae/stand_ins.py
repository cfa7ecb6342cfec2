"""Call a model's rules at times that its ContinuousSet does not hold.

No variable is made for such a time: those of a nearby node stand in for it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partialmethod
from numbers import Real
from typing import Any, NamedTuple, NoReturn

from pyomo.core import Expression, Param, Var
from pyomo.core.base.initializer import Initializer
from pyomo.dae import ContinuousSet

from . import pyomo_internals as internals
from .series import indices_along, split_index, time_position

_ROUNDING = (
    1e-14  # of an interval: a ramp that is meant to reach a level at its end may miss by this
)


# These two pass through a rule's own `except Exception`.
class _UsesTime(BaseException):
    """A rule's result may differ within one interval."""


class AsksForPoints(BaseException):
    """A rule's result depends on which points its ContinuousSet holds."""


def _uses_time(*_: Any) -> NoReturn:
    raise _UsesTime


class AnyTime:
    """Every time strictly between `start` and `end`, at once.

    It serves as an index, and answers a comparison that all those times would answer alike, also
    after a shift or a scaling, as in `min(0.2 * t, 1)`. Any other use stops the rule. So a rule
    that returns is proved the same all over the interval.
    """

    __slots__ = ("end", "start")
    __hash__ = object.__hash__
    __float__ = __int__ = __bool__ = _uses_time

    def __init__(self, start: float, end: float) -> None:
        self.start, self.end = start, end

    def __lt__(self, other: Any) -> bool:
        if not isinstance(other, Real) or self.start < float(other) < self.end:
            raise _UsesTime
        return float(other) >= self.end

    def __gt__(self, other: Any) -> bool:
        return not self < other

    __le__, __ge__ = __lt__, __gt__

    def __eq__(self, other: Any) -> bool:
        if other is None or isinstance(other, (AnyTime, str, tuple)):
            return other is self
        return self < other and self > other

    def _mapped(self, operation: Callable[[Any, Any], float], number: Any) -> _Ramp:
        # Pyomo takes for a number whatever zero can be added to.
        if type(number) not in (int, float) or not number:
            raise _UsesTime
        return _Ramp(*sorted(operation(end, number) for end in (self.start, self.end)))

    __add__ = __radd__ = partialmethod(_mapped, operator.add)
    __mul__ = __rmul__ = partialmethod(_mapped, operator.mul)
    __sub__ = partialmethod(_mapped, operator.sub)
    __rsub__ = partialmethod(_mapped, lambda end, number: number - end)
    __truediv__ = partialmethod(_mapped, operator.truediv)


class _Ramp(AnyTime):
    """The values of a linear function of an `AnyTime`. They serve only to be compared."""

    __slots__ = ()
    __hash__ = __eq__ = _uses_time

    def __init__(self, start: float, end: float) -> None:
        margin = _ROUNDING * (end - start)
        super().__init__(start + margin, end - margin)


class _Sealed(ContinuousSet):
    """A ContinuousSet that tells its ends and nothing else."""

    ends: tuple[Any, Any]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise AsksForPoints

    def bounds(self) -> tuple[Any, Any]:
        return self.ends

    def first(self) -> Any:
        return self.ends[0]

    def last(self) -> Any:
        return self.ends[1]

    def at(self, index: int) -> Any:
        return self.ends[index < 0] if index in (1, -1) else self._refuse()

    def __contains__(self, time: Any) -> bool:
        """Pyomo asks this on missing a member, such as that of a Param that varies."""
        return _uses_time() if isinstance(time, AnyTime) else self._refuse()

    __iter__ = __reversed__ = __len__ = data = ordered_data = sorted_data = _refuse
    ord = next = nextw = prev = prevw = find_nearest_index = get_discretization_info = _refuse
    get_finite_elements = get_lower_element_boundary = get_upper_element_boundary = _refuse


@contextmanager
def sealed(sets: Sequence[Any]) -> Iterator[None]:
    """While this holds, asking one of the sets about its inner points raises AsksForPoints."""
    kinds = [type(time) for time in sets]
    for time in sets:
        time.ends, time.__class__ = (time.first(), time.last()), _Sealed
    try:
        yield
    finally:
        for time, kind in zip(sets, kinds, strict=True):
            time.__class__ = kind
            del time.ends


def _holds_time(found: Any) -> bool:
    if isinstance(found, (list, tuple)):
        return any(map(_holds_time, found))
    return isinstance(found, AnyTime)


def attempt(call: Callable[..., Any], *arguments: Any) -> Any:
    """What a call of the user's rules returns; None if it fails, or uses an `AnyTime`."""
    try:
        found = call(*arguments)
    except (Exception, _UsesTime):
        return None
    return None if _holds_time(found) else found


class Indexed(NamedTuple):
    """One series of a component that is indexed by time, whether or not it has members."""

    component: Any
    position: int  # of the time in an index
    rest: tuple[Any, ...]

    def indices(self, times: Sequence[Any]) -> Sequence[Any]:
        """The component's index at each time."""
        return indices_along(self.rest, self.position, times)

    def members(self, times: Sequence[Any]) -> list[Any]:
        """The member at each time, or None."""
        return list(map(internals.members(self.component).get, self.indices(times)))

    def call(self, rule: Any, times: Sequence[Any]) -> list[Any]:
        """What one of the component's rules gives at each time."""
        block = self.component.parent_block()
        return [rule(block, index) for index in self.indices(times)]


def indexed_by(model: Any, time: Any, ctypes: Any, active: bool | None = None) -> list[Indexed]:
    """Every series of the given types that `time` indexes directly, in order of declaration."""
    found = []
    for component in model.component_objects(ctypes, active=active):
        position = time_position(component, time)
        if position is not None and not component.is_reference():
            every: Iterable[Any] = component.index_set() if component.dim() > 1 else (None,)
            rests = dict.fromkeys(split_index(index, position)[1] for index in every)
            found += [Indexed(component, position, rest) for rest in rests]
    return found


def rule_in_time(component: Any) -> Any:
    """The rule that gives a Param, Expression or Constraint at a new time; None if it has none."""
    rule = internals.rule_of(component)
    if rule is not None and not rule.contains_indices():
        return rule
    default = component.default() if component.ctype is Param else None
    return Initializer(default) if callable(default) and default is not Param.NoValue else None


class StandIns:
    """Lends a discretized model's members to other times.

    The elements of its mesh are called intervals here, and each lends from one inner node.
    """

    def __init__(self, model: Any, time: Any, breakpoints: list[float], nodes: list[float]) -> None:
        """`nodes` has one time from inside each interval between `breakpoints`."""
        self.any_times = list(map(AnyTime, breakpoints, breakpoints[1:]))
        self.lent: list[tuple[Indexed, list[Any]]] = []  # with a member for each interval
        self.varying: list[Indexed] = []  # Params and Expressions whose rules use the time
        for series in indexed_by(model, time, (Var, Param, Expression)):
            members = series.members(nodes)
            if series.component.ctype is Param:  # one at its default has no member
                members = [attempt(series.component.__getitem__, i) for i in series.indices(nodes)]
            self.lent.append((series, members))

    def find_varying(self) -> None:
        """Stop lending the Params and Expressions that are not the same all over each interval."""
        has_rule = [
            s.component.ctype is not Var and rule_in_time(s.component) for s, _ in self.lent
        ]
        doubtful = [pair for pair, rule in zip(self.lent, has_rule, strict=True) if rule]
        self.lent = [pair for pair, rule in zip(self.lent, has_rule, strict=True) if not rule]
        with self.at_any_time():
            for series, members in doubtful:
                if self.is_steady(series, rule_in_time(series.component)):
                    self.lent.append((series, members))
                    self._lend(series, members, self.any_times, range(len(members)))
                else:
                    self.varying.append(series)
        for series, _ in doubtful:
            for index in series.indices(self.any_times):
                internals.members(series.component).pop(index, None)

    def is_steady(self, series: Indexed, rule: Any) -> bool:
        """Whether a rule gives the same all over each interval. Ask within `at_any_time`."""
        return attempt(series.call, rule, self.any_times) is not None

    @staticmethod
    def _lend(series: Indexed, members: list[Any], times: Sequence[Any], intervals: Any) -> None:
        data = internals.members(series.component)
        for index, interval in zip(series.indices(times), intervals, strict=True):
            if members[interval] is not None:
                data[index] = members[interval]

    @contextmanager
    def _lending(self, times: Sequence[Any], intervals: Sequence[int]) -> Iterator[None]:
        owners = {id(s.component): s.component for s in (*self.varying, *(s for s, _ in self.lent))}
        saved = [(data, data.copy()) for data in map(internals.members, owners.values())]
        try:
            for series, members in self.lent:
                self._lend(series, members, times, intervals)
            yield
        finally:
            for data, before in saved:
                data.clear()
                data.update(before)

    def at_any_time(self) -> Any:
        """A context in which `any_times` index whatever is the same all over each interval."""
        return self._lending(self.any_times, range(len(self.any_times)))

    @contextmanager
    def at(self, times: Sequence[float], intervals: Sequence[int]) -> Iterator[None]:
        """While this holds, the times index every Var, Param and Expression."""

        def build(series: Indexed) -> bool:
            values = series.call(rule_in_time(series.component), times)
            for index, given in zip(series.indices(times), values, strict=True):
                internals.store_member(series.component, index, given)
            return True

        with self._lending(times, intervals):
            pending = self.varying
            for series in pending:
                for index in series.indices(times):
                    internals.members(series.component).pop(index, None)
            # One may use another that a Block further down declares.
            while len(failed := [s for s in pending if not attempt(build, s)]) < len(pending):
                pending = failed
            yield
