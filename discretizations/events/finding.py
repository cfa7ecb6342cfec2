"""Find the times at which a model's rules are not smooth. See docs/methods/jumps.md."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..dae.expansion import undoer
from ..dae.instants import Instant
from ..schemes.events import Event, Events, distinct
from .coefficients import coefficients
from .constants import untraced_times
from .series_search import Horizon, SeriesSearch
from .time_rules import (
    ROW,
    VALUE,
    TimeRule,
    evaluated_afresh,
    time_rules,
)

_SAMPLES, _FEWEST_SAMPLES = 128, 16  # over the horizon: for all the series of a rule, and for each
_FEW = 100  # numbers in a rule; more are a table, and each would cost ten calls as a peak's time

_NOWHERE = (
    "{names}: the rule gives no constraint at any time of '{time}' that could be found. If it is "
    "meant for a single time, put that time in the ContinuousSet."
)
_ONLY_AT_INSTANTS = (
    "{names}: has other values at single times of '{time}' than between them, as `data.get(t, 0)` "
    "has, and those do not move a trajectory. For data in time, use lobatto.signal."
)
_STEADY_DATA = (
    "{names}: looks up data at the points of '{time}' only. Where two neighbours have the same "
    "data, so have the new points between them. For data in time, use lobatto.signal."
)


class _Search:
    """Collects the events of a model's rules along one set."""

    def __init__(self, horizon: Horizon, with_kinks: bool) -> None:
        self.horizon, self.with_kinks = horizon, with_kinks
        self.by_rule: dict[tuple[str, str], list[Event]] = defaultdict(list)
        self.jumps: list[float] = []
        self.waypoints: list[float] = []
        self.kinks: list[float] = []
        self.peaks: list[float] = []
        self.lost: list[tuple[SeriesSearch, list[float]]] = []
        self.findings: list[tuple[str, str]] = []

    def examine(self, rule: TimeRule) -> bool:
        """Note the events of one rule. Returns whether it uses the time at all."""
        every = [
            SeriesSearch(self.horizon, rule, rest)
            for rest in rule.series(self.horizon.time, inside_others=True)
        ]
        traced = [(series, series.thresholds()) for series in every]
        varying = [(s, found) for s, found in traced if found or s.trace.computes]
        first, last = self.horizon.points[0], self.horizon.points[-1]
        computes = any(series.trace.computes for series in every)
        looks_up = any(series.trace.looks_up for series in every)
        constants = untraced_times(rule.function, first, last, looks_up) if computes else set()
        for series, candidates in varying:
            if series.trace.computes:
                candidates |= constants | set(self.horizon.points if series.trace.looks_up else ())
            spacing = (last - first) / max(_SAMPLES // len(varying), _FEWEST_SAMPLES)
            events, kinks = series.find(candidates, spacing, self.with_kinks)
            self.kinks += kinks
            if self.with_kinks and series.trace.computes:
                named = series.trace.centres | (constants if len(constants) <= _FEW else set())
                self.peaks += series.peaks(named, [*kinks, *(event.time for event in events)])
            self._note(series, events)
        signals = {key: one for series in every for key, one in series.trace.signals.items()}
        for signal in signals.values():
            self.by_rule[rule.key] += signal._events()
        asks = computes or any(series.trace.equalled for series in every)
        if rule.role == ROW and asks and not len(rule.component) and not self.by_rule[rule.key]:
            skip = coefficients(None)
            if all(found == skip for series in every for found in series.sampler.known.values()):
                self.findings.append((_NOWHERE, rule.component.name))
        return bool(varying or signals)

    def _note(self, series: SeriesSearch, events: list[Event]) -> None:
        rule, lost = series.rule, []
        for event in events:
            self.jumps += [event.time] * (event.steps and series.is_inner(event))
            if event.isolated and series.is_condition(event):
                self.waypoints.append(event.time)
            elif event.isolated and series.is_lost(event):
                lost.append(event.time)
            # Data at single times stay as they are; so does a value that may be a weight in a sum.
            is_data = series.trace.looks_up and event.time in lost[-1:]
            if event.steps or not (is_data or (rule.role == VALUE and series.is_inner(event))):
                self.by_rule[rule.key].append(event)
        if lost:
            self.lost.append((series, lost))

    def steady_data(self) -> dict[str, dict[Any, list[tuple[float, float]]]]:
        """Judge the values that rules give at single times only."""
        found: dict[str, dict[Any, list[tuple[float, float]]]] = defaultdict(dict)
        for series, times in self.lost:
            rule, name = series.rule, series.rule.component.name
            extends = rule.role in (ROW, VALUE) and not hasattr(rule.component, "mutable")
            intervals = series.steady_intervals(times) if extends else []
            if intervals and not any(isinstance(part, Instant) for part in series.rest):
                found[name][series.rest] = intervals
            self.findings.append((_STEADY_DATA if intervals else _ONLY_AT_INSTANTS, name))
        return dict(found)


def find_events(
    model: Any,
    time: Any,
    points: Sequence[float],
    jumps: Sequence[float] = (),
    knots: Sequence[float] = (),
    with_kinks: bool = False,
) -> Events:
    """The events of a model along a set that is not discretized. The model is not changed.

    Args:
        points: The set's points, less those that differ from another only by rounding.
        jumps: Times at which something other than a rule is known to jump.
        knots: Other times that must be breakpoints.
        with_kinks: Whether to look for kinks and narrow peaks too.
    """
    search = _Search(horizon := Horizon(model, time, points), with_kinks)
    with ExitStack() as cleanup, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the rules will give theirs at the nodes
        cleanup.callback(undoer(model, []))  # Pyomo creates a missing member when it is indexed
        with ExitStack() as afresh:
            for rule in time_rules(model, time):
                if search.examine(rule) and rule.role == VALUE:
                    afresh.enter_context(evaluated_afresh([rule]))
        steady = search.steady_data()
    ends = horizon.points[0], horizon.points[-1]
    required = distinct([*search.jumps, *jumps, *search.waypoints, *knots], horizon.points)
    known = np.union1d(required, horizon.points)
    return Events(
        jumps=np.setdiff1d(distinct([*search.jumps, *jumps], known.tolist()), ends),
        required=np.setdiff1d(required, ends),
        kinks=np.setdiff1d(distinct(search.kinks, known.tolist()), known),
        peaks=np.setdiff1d(distinct(search.peaks, known.tolist()), known),
        by_rule={key: events for key, events in search.by_rule.items() if events},
        steady_data=steady,
        findings=search.findings,
    )
