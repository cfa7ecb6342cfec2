"""The results of a solve as plain data: what plots, summaries and files are made from."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...discretizations.arrays import Array
from ...discretizations.schemes.grid import Grid, physical_times
from ...discretizations.schemes.interpolation import Places
from ..concurrency import exclusive
from ..optimality.reached import within_limits

INTERPOLATED = ("states", "controls", "derivatives", "costates")
TIME = ""  # the key of time in a phase's `units`, since no variable can have that name
# A time this far outside a phase is still its end: the solver's error in a free length, and the
# rounding of the time itself.
_OF_LENGTH, _OF_TIME = 1e-9, 1e-14


class Tables(Mapping[str, Any]):
    """Named results that are computed when first read, and then kept."""

    def __init__(self, sources: Mapping[str, Callable[[], Any]]) -> None:
        self.sources, self.kept = dict(sources), dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self.kept:
            with exclusive():  # another thread may be solving the same compiled model
                self.kept[name] = self.sources[name]()
        return self.kept[name]

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)

    def __getstate__(self) -> dict[str, Any]:
        return {"sources": dict.fromkeys(self.sources), "kept": dict(self)}


@dataclass(frozen=True)
class Facts:
    """The plain numbers and words of a solve."""

    name: str
    objective: float | None
    sense: str | None
    success: bool
    message: str
    solver: str
    iterations: int | None
    seconds: float
    tol: float | None = None
    error: float | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(eq=False)
class PhaseRecord:
    """The tables along one ContinuousSet, and the mesh that interpolates them."""

    name: str
    grid: Grid
    span: tuple[float, float]  # in physical time
    tables: Tables

    @cached_property
    def mesh(self) -> pd.DataFrame:
        """The start, end and number of collocation points of each element."""
        ends = self.physical(self.grid.breakpoints)
        points = [len(rule.nodes) for rule in self.grid.rules]
        frame = pd.DataFrame({"start": ends[:-1], "end": ends[1:], "points": points})
        return frame.rename_axis("element")

    def table(self, name: str) -> Any:
        """One of `tables`, or the mesh."""
        return self.mesh if name == "mesh" else self.tables[name]

    def physical(self, times: Array) -> Array:
        """Times of the set, in physical time."""
        return physical_times(self.grid, self.span, times)

    def covers(self, times: Array) -> Array:
        """Which physical times lie in the phase, allowing for rounding at its ends."""
        low, high = sorted(self.span)
        margin = _OF_LENGTH * (high - low) + _OF_TIME * max(abs(low), abs(high))
        return (times >= low - margin) & (times <= high + margin)

    def places(self, times: Array) -> Places:
        """Where physical times lie on the mesh. A time that a table lists is exactly its node."""
        grid, (start, end) = self.grid, self.span
        order = slice(None, None, 1 if end >= start else -1)
        listed = self.physical(grid.times)
        return Places.at(grid, np.interp(times, listed[order], grid.times[order]))

    def interpolate(self, places: Places, table: str) -> Array:
        """Places x columns of a table, by the scheme's own polynomials."""
        known = self.tables[table].to_numpy(dtype=float)
        if table == "states":
            stretch = (self.span[1] - self.span[0]) / float(np.ptp(self.grid.breakpoints))
            rates = self.tables["derivatives"].to_numpy(dtype=float) * stretch
            return places.states(known, np.nan_to_num(rates))
        if table == "costates":
            jumps = self.tables["costate_jumps"].to_numpy()
            return places.costates(known, known[self.grid.starts[:-1]] + jumps)
        curves = places.controls(known)
        if table == "controls":
            for name, levels in self.tables["limits"].items():
                if name in (columns := self.tables[table].columns):
                    k, own = columns.get_loc(name), levels.to_numpy(dtype=float).T
                    curves[:, k] = within_limits(places, curves[:, k], known[:, k], own)
        return curves


@dataclass(eq=False)
class Record:
    """All that a solve found, without the model."""

    facts: Facts
    phases: list[PhaseRecord]
    tables: Tables  # those that belong to no one phase
    _stacks: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def table(self, name: str) -> Any:
        """One of `tables`, or else that table of every phase, stacked."""
        if name in self.tables:
            return self.tables[name]
        if name not in self._stacks:
            parts = [phase.table(name) for phase in self.phases] or [pd.DataFrame()]
            self._stacks[name] = parts[0] if len(parts) == 1 else pd.concat(parts)
        return self._stacks[name]
