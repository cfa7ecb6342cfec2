"""The times that a model singles out, as numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

# Times closer than this share of the horizon are one time. Moving a jump that far changes a state
# by less than any tolerance that can be met, and a shorter element has no room for its points.
_SAME_TIME = 1e-11
_ROUNDINGS = 16  # units in the last place: the error of a time that a few operations computed


def rounding(first: float, last: float) -> float:
    """How far rounding can move a time between `first` and `last`."""
    return _ROUNDINGS * math.ulp(max(abs(first), abs(last)))


def resolution(first: float, last: float) -> float:
    """The distance within which two times between `first` and `last` count as one."""
    return max(_SAME_TIME * (last - first), 8 * rounding(first, last))


def nearest(points: Array, times: Any) -> Array:
    """For each time, the nearest of some sorted points."""
    return points[np.searchsorted((points[1:] + points[:-1]) / 2, times)]


def roundest(low: float, high: float) -> float:
    """A number from `low` to `high` with as few digits as can be."""
    middle = (low + high) / 2
    shorter = (float(f"{middle:.{digits}g}") for digits in range(1, 17))
    return 0.0 if low <= 0 <= high else next((t for t in shorter if low <= t <= high), middle)


def clusters(times: Iterable[float], distance: float) -> list[list[float]]:
    """The times in order, in groups whose neighbours are within `distance`."""
    groups: list[list[float]] = []
    for time in sorted(times):
        if groups and time - groups[-1][-1] <= distance:
            groups[-1].append(time)
        else:
            groups.append([time])
    return groups


def distinct(times: Iterable[float], beside: Sequence[float]) -> Array:
    """The times less their repeats. One that counts as a point of `beside` becomes that point."""
    distance = resolution(beside[0], beside[-1])
    found = np.array([min(c, key=lambda t: len(repr(t))) for c in clusters(times, distance)], float)
    near = nearest(np.array(beside, dtype=float), found)
    return np.unique(np.where(np.abs(found - near) <= distance, near, found))


class Event(NamedTuple):
    """A time at which one rule is not continuous."""

    time: float
    before: float  # where the rule gives its limit from the left
    at: float  # where it gives what it says of the time itself; `time` but for rounding
    after: float
    steps: bool  # whether the two limits differ
    isolated: bool  # whether it gives neither of them at the time itself

    def joined(self, other: Event) -> Event:
        """One event for two that count as simultaneous."""
        before, after = min(self.before, other.before), max(self.after, other.after)
        at, steps = self.at if self.isolated else other.at, self.steps or other.steps
        return Event(self.time, before, at, after, steps, self.isolated or other.isolated)


def _no_times() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Events:
    """What a model does at single times of one ContinuousSet. Immutable."""

    jumps: Array = field(default_factory=_no_times)  # inner times where something steps
    required: Array = field(default_factory=_no_times)  # the jumps, waypoints and signals' knots
    kinks: Array = field(default_factory=_no_times)  # where only a slope changes
    peaks: Array = field(default_factory=_no_times)  # at and around those that are very narrow
    by_rule: Mapping[tuple[str, str], list[Event]] = field(default_factory=dict)  # by name, role
    # Where a rule looks up the same data at both ends of an interval: by name, then by the rest
    # of the index, the intervals.
    steady_data: Mapping[str, Mapping[Any, list[tuple[float, float]]]] = field(default_factory=dict)
    findings: Sequence[tuple[str, str]] = ()  # the template of a warning, and a name

    def __deepcopy__(self, memo: dict[int, Any]) -> Events:
        return self
