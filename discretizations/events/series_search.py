"""Search one series of one rule for events, and judge what each of them means."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

from pyomo.core.expr.visitor import identify_variables

from ..dae.instants import Instant, Trace, between_samples
from ..errors import ModelError
from ..schemes.events import Event, clusters, resolution, roundest
from .coefficients import Coefficients, coefficients
from .continuity import Continuity, Relation, point_of
from .peaks import around_peaks
from .sampling import Sampler
from .time_blocks import block_coefficients
from .time_rules import (
    BLOCK,
    BOUNDS,
    INSIDE,
    ROW,
    TimeRule,
    relation,
)
from .tracing import ComparedTime, Computes, TracedTime

# A stretch below this share of the horizon is how a rule writes "equal but for rounding", as with
# the relative tolerance 1e-5 of `numpy.isclose`.
_NARROW = 5e-5
_MOST_THRESHOLDS = 200_000  # a mesh could not hold more
# Times as many samples, for a rule that hides something: it jumps unseen by the tracing, or it
# computes with the time and yet looks constant.
_CLOSER_LOOK = 8
_FAILED: Coefficients = {"failed": 1.0}


class Horizon:
    """A ContinuousSet that is not discretized, with its distinct points."""

    def __init__(self, model: Any, time: Any, points: Sequence[float]) -> None:
        self.model, self.time, self.points = model, time, [float(point) for point in points]
        self.node = time.last()  # whose variables stand in for those of every other time
        self.resolution = resolution(self.points[0], self.points[-1])

    @cached_property
    def continuity(self) -> Continuity:
        """Which variables are declared able to jump."""
        return Continuity.of(self.model, self.time)

    def is_point(self, time: float) -> bool:
        """Whether a time counts as one of the points."""
        above = bisect_left(self.points, time - self.resolution)
        return above < len(self.points) and self.points[above] <= time + self.resolution


class SeriesSearch:
    """The search along one series of one rule."""

    def __init__(self, horizon: Horizon, rule: TimeRule, rest: tuple[Any, ...]) -> None:
        self.horizon, self.rule, self.rest = horizon, rule, rest
        self.first, self.last = horizon.points[0], horizon.points[-1]
        self._middle = self.first + INSIDE * (self.last - self.first)
        self.trace = Trace(finest=_NARROW * (self.last - self.first))
        self.sampler = Sampler(self._coefficients, self.first, self.last)

    def _given(self, time: Any) -> Any:
        given = self.rule(self.rest, time)
        return relation(given) if self.rule.role == ROW else given

    def _probe(self, time: float) -> Instant:
        return Instant(time, self.horizon.node, self.trace)

    def _coefficients(self, time: Any) -> Coefficients:
        try:
            given = self._given(time if isinstance(time, Instant) else self._probe(time))
        except Exception:  # if it fails at a node too, the expansion will say so
            return _FAILED
        return block_coefficients(given) if self.rule.role == BLOCK else coefficients(given)

    def _row(self, time: float) -> Relation | None:
        try:
            given = self._given(self._probe(time))
        except Exception:
            return None
        return self.horizon.continuity.read(given)

    def _traced(self, time: float) -> list[float]:
        """The thresholds that one call compares the time with."""
        trace = self.trace
        trace.thresholds = []
        if not trace.computes:
            try:
                given = self.rule(self.rest, token := ComparedTime(time, self.horizon.node, trace))
                parts = given if isinstance(given, (tuple, list)) else (given,)
                trace.computes |= any(part is token for part in parts)
            except (Exception, Computes):
                trace.computes = True
        if trace.computes:
            with suppress(Exception):
                self.rule(self.rest, TracedTime(time, self.horizon.node, trace))
        return trace.thresholds

    def thresholds(self) -> set[float]:
        """Those of every branch: each new one parts an interval, whose parts are traced in turn."""
        found: set[float] = set()
        close, pending = self.sampler.resolution, [(self.first, self.last)]
        while pending:
            low, high = pending.pop()
            seen = self._traced(low + INSIDE * (high - low))
            found.update(t for t in seen if self.first - close <= t <= self.last + close)
            if inside := sorted({t for t in seen if low + close < t < high - close}):
                pending += pairwise([low, *inside, high])
            if len(found) > _MOST_THRESHOLDS:
                raise ModelError(
                    f"'{self.rule.component.name}' switches over {_MOST_THRESHOLDS:,} times, more "
                    "than a mesh can follow. Shorten the horizon, or average the input."
                )
        return found

    @cached_property
    def _is_random(self) -> bool:
        time = self._middle
        return self.trace.computes and self.sampler(time) != self._coefficients(time)

    def peaks(self, centres: set[float], breaks: list[float]) -> list[float]:
        """Breakpoints for the narrow peaks at some times. `breaks` are what `find` gave."""
        return [] if self._is_random else list(around_peaks(self.sampler, centres, breaks))

    def find(
        self, candidates: set[float], spacing: float, with_kinks: bool
    ) -> tuple[list[Event], list[float]]:
        """The events and the kinks, among the candidates and between them."""
        sampler = self.sampler
        if self._is_random:
            return [], []
        inside = (min(max(t, self.first), self.last) for t in candidates)
        groups = clusters({self.first, self.last, *inside}, sampler.resolution)
        gaps = [(a[-1] + sampler.rounding, b[0] - sampler.rounding) for a, b in pairwise(groups)]
        events: list[Event] = []
        kinks: list[float] = []
        if self.trace.computes:
            events, kinks = sampler.search(gaps, spacing)
            if events or (len(gaps) == 1 and sampler(gaps[0][0]) == sampler(self._middle)):
                events, kinks = sampler.search(gaps, spacing / _CLOSER_LOOK)
        for group in groups:
            if event := sampler.event_among(group):
                events.append(event)
            elif with_kinks and self.trace.computes and sampler.bends_at(group[0]):
                kinks.append(group[0])
        found = self._narrow_as_points(sorted(events))
        return [self._at_an_end(event) for event in found if self._is_real(event)], kinks

    def _narrow_as_points(self, events: list[Event]) -> Iterator[Event]:
        """Read `abs(t - 0.37) < 1e-9` as `t == 0.37`, and `t < 1e-9` as `t == 0`."""
        first, last = (Event(t, t, t, t, True, False) for t in (self.first, self.last))
        stops, merged = [first, *(event for event in events if event.steps), last], set()
        for a, b in pairwise(stops):
            if b.time - a.time <= self.trace.finest and a not in merged:
                outside = [a.before] * (a is not first) + [b.after] * (b is not last)
                inside = self.horizon.points[bisect_left(self.horizon.points, a.time)]
                time = inside if inside <= b.time else roundest(a.after, b.before)
                if self._means_a_point(time, outside):
                    merged |= {a, b}
                    self.trace.equalled.update([] if self.trace.looks_up else [time])
                    yield Event(time, a.before, time, b.after, False, True)
        yield from (event for event in events if event not in merged)

    def _means_a_point(self, time: float, outside: list[float]) -> bool:
        if self.trace.rounds:
            return not self.sampler.differ(outside[0], outside[-1], []) or self.trace.looks_up
        if self.rule.role != ROW:
            return False
        own, *others = rows = [self._row(t) for t in (time, *outside)]
        if any(own and row and own.variables == row.variables for row in others):
            return False
        if len(outside) == 1 and any(row and row.is_equation and row.rates for row in rows):
            return True
        return own is not None and own.is_equation and not own.sided

    def _is_real(self, event: Event) -> bool:
        """A rule that picks the nearest point of the set seems to step half way between two."""
        if not event.steps or self.rule.role != ROW or not self.trace.computes:
            return True
        rows = self._row(event.before), self._row(event.after)
        if None in rows or rows[0].variables == rows[1].variables:  # type: ignore[union-attr]
            return True
        time, node = self.horizon.time, self.horizon.node
        left, right = (
            {point_of(var, time) for var in identify_variables(row.expression)} - {None, node}
            for row in rows
            if row
        )
        return left == right or self.horizon.is_point(event.time)

    def is_explicit(self, event: Event) -> bool:
        """Whether the rule asks for this very time with `==`."""
        return any(event.before <= time <= event.after for time in self.trace.equalled)

    def is_inner(self, event: Event) -> bool:
        """Whether the event is at neither end."""
        return self.first < event.before and event.after < self.last

    def _at_an_end(self, event: Event) -> Event:
        """An end has one side, so only the way a rule is written tells a step from a point."""
        if self.is_inner(event) or self.is_explicit(event) or self.trace.looks_up:
            return event
        return event._replace(steps=True, isolated=False)

    def is_condition(self, event: Event) -> bool:
        """Whether the rule states a condition at an isolated time, such as a waypoint."""
        if self.rule.role != ROW:
            return self.rule.role in (BOUNDS, BLOCK)
        own = self._row(event.at)
        beside = self._row(event.before if event.before > self.first else event.after)
        if own is None or beside is None:
            return beside is None
        is_data = self.trace.looks_up and not self.is_explicit(event)
        return own.variables != beside.variables or not (own.is_equation or is_data)

    def is_lost(self, event: Event) -> bool:
        """Whether an isolated value is one that a trajectory would have to feel."""
        skipped = self.rule.role == ROW and self._row(event.at) is None
        is_data = self.trace.looks_up and not self.is_explicit(event)
        failed = _FAILED in (self.sampler(event.at), self.sampler(event.before))
        # Without `==` it is Pyomo that differs there, as it makes p of p**1.
        is_meant = is_data or (self.is_inner(event) and self.is_explicit(event))
        return is_meant and not skipped and not failed

    def steady_intervals(self, lost: Sequence[float]) -> list[tuple[float, float]]:
        """The intervals between points of the set at both ends of which the data are the same."""
        found, samples = [], set(lost)
        for ends in pairwise(self.horizon.points) if self.trace.looks_up else ():
            if not samples.isdisjoint(ends):
                middle, node = (ends[0] + ends[1]) / 2, self.horizon.node
                left, right = (self._coefficients(between_samples(middle, node, t)) for t in ends)
                if left == right != self._coefficients(middle):
                    found.append(ends)
        return found
