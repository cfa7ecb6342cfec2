"""The mesh of one phase as refinement sees it: elements, orders and the arcs of linear controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.events import Events
from ...discretizations.schemes.grid import Grid
from ...discretizations.schemes.rules import make_rule
from ..optimality.limits import SINGULAR

SHORTEST = 1e-11  # as a share of the phase
SPARE_POINTS = 4  # on a singular arc, beyond those that the control's degree needs
# Of the phase. The objective curves in a singular control as the cube of its element's length, and
# on a shorter element that is lost in rounding.
_SLIVER = 1e-3


@dataclass(frozen=True)
class Mesh:
    """Immutable. Breakpoints of the user's, and switches, are never dropped."""

    breakpoints: Array
    counts: Array  # collocation points an element
    recipe: tuple[Any, ...]  # of the rule, less the count
    pinned: Array  # the set's own points and the model's events, both ends included
    arcs: Mapping[str, Array] = field(default_factory=dict)  # a label an element, by control
    kinks: Array = field(default_factory=lambda: np.empty(0))  # breakpoints at other junctions
    at_touches: Array = field(default_factory=lambda: np.empty(0))  # those that enclose one
    # For each kink at a touch: its time, the one before, and where the touch then seemed to be.
    trials: tuple[tuple[float, float, float], ...] = ()
    events: Events | None = None  # the model's own, which are among the pinned

    @classmethod
    def of(cls, grid: Grid, pinned: Sequence[float]) -> Mesh:
        """From a first grid."""
        family, _, *options = grid.rules[0].recipe
        counts = np.array([rule.recipe[1] for rule in grid.rules])
        times = np.array(pinned, dtype=float)
        return cls(grid.breakpoints, counts, (family, *options), times, events=grid.events)

    def grid(self) -> Grid:
        """For the transformation."""
        family, *options = self.recipe
        counts = (self.counts + self.spare_points).tolist()
        rules = [make_rule(family, n, *options) for n in counts]
        return Grid(self.breakpoints, rules, self.events)

    @property
    def spare_points(self) -> Array:
        """The points that each element has beyond its count."""
        singular = [labels == SINGULAR for labels in self.arcs.values()]
        return SPARE_POINTS * np.any([0 * self.counts, *singular], axis=0)

    @property
    def lengths(self) -> Array:
        """Of the elements."""
        return np.diff(self.breakpoints)

    @property
    def horizon(self) -> float:
        """The length of the phase."""
        return float(np.ptp(self.pinned))

    @property
    def allows_jumps(self) -> bool:
        """Whether a control can jump at a breakpoint."""
        return self.recipe[0] != "jacobi"

    @property
    def switches(self) -> Array:
        """The breakpoints where some control changes arc."""
        changes = [self.breakpoints[1:-1][np.diff(labels) != 0] for labels in self.arcs.values()]
        return np.unique(np.concatenate([np.empty(0), *changes]))

    @property
    def anchors(self) -> Array:
        """The breakpoints that only the search for switches may move."""
        return np.union1d(self.pinned, self.switches)

    def element_of(self, times: Array) -> Array:
        """The element that holds each time."""
        return np.searchsorted(self.breakpoints[1:-1], times)

    def on(self, breakpoints: Array, counts: Array | None = None) -> Mesh:
        """With other breakpoints. Each element inherits from the one that held its middle."""
        parents = self.element_of((breakpoints[1:] + breakpoints[:-1]) / 2)
        return replace(
            self,
            breakpoints=breakpoints,
            counts=self.counts[parents] if counts is None else counts,
            arcs={name: labels[parents] for name, labels in self.arcs.items()},
            kinks=np.intersect1d(self.kinks, breakpoints),
            at_touches=np.intersect1d(self.at_touches, breakpoints),
        )

    def divided(self, parts: Array | int) -> Mesh:
        """With each element cut into equal parts."""
        cuts = np.broadcast_to(parts, self.counts.shape)
        pieces = [
            a + h * np.arange(n) / n
            for a, h, n in zip(self.breakpoints, self.lengths, cuts, strict=False)
        ]
        return self.on(np.append(np.concatenate(pieces), self.breakpoints[-1]))

    def through(self, times: Sequence[float], kept: Array) -> Mesh:
        """With breakpoints at these times. One that is near, and not among `kept`, gives way."""
        breakpoints = self.breakpoints
        for time in times:
            right = int(np.searchsorted(breakpoints[1:-1], time)) + 1
            nearest = right - (time - breakpoints[right - 1] < breakpoints[right] - time)
            distance = abs(breakpoints[nearest] - time)
            if breakpoints[nearest] not in kept and distance < 0.4 * (
                breakpoints[right] - breakpoints[right - 1]
            ):
                breakpoints = np.delete(breakpoints, nearest)
            elif distance <= 100 * SHORTEST * self.horizon:
                kept = np.append(kept, breakpoints[nearest])
                continue
            breakpoints, kept = np.union1d(breakpoints, [time]), np.append(kept, time)
        return self.on(breakpoints)

    def with_arcs(self, arcs: Mapping[str, Sequence[tuple[int, float]]]) -> Mesh:
        """With these arcs, each a label and a start time, and a breakpoint at each start."""
        mesh = replace(self, arcs={}).through(
            [start for found in arcs.values() for _, start in found[1:]], self.pinned
        )
        middles, labelled = mesh.breakpoints[:-1] + mesh.lengths / 2, {}
        for name, found in arcs.items():
            labels, starts = map(np.array, zip(*found, strict=True))
            labelled[name] = labels[np.searchsorted(starts[1:], middles)]
        return replace(mesh, arcs=labelled)._without_slivers()

    def _without_slivers(self) -> Mesh:
        """Earlier arcs and jumps leave tiny elements. On a singular arc each joins a neighbour."""
        mesh = self
        while True:
            slivers = (mesh.spare_points > 0) & (mesh.lengths < _SLIVER * mesh.horizon)
            ends = np.append(slivers, False) | np.append(False, slivers)
            loose = np.flatnonzero(ends & ~np.isin(mesh.breakpoints, mesh.anchors))
            if not len(loose):
                return mesh
            joined = mesh.breakpoints[loose + 1] - mesh.breakpoints[loose - 1]
            mesh = mesh.on(np.delete(mesh.breakpoints, loose[joined.argmin()]))

    def moved(self, old: Array, new: Array) -> Mesh:
        """With the anchors `old` at `new`, and what lies between stretched. Equal ones merge."""
        breakpoints = np.interp(self.breakpoints, old, new)
        alive = np.diff(breakpoints) > 0
        return replace(
            self,
            breakpoints=np.unique(breakpoints),
            counts=self.counts[alive],
            arcs={name: labels[alive] for name, labels in self.arcs.items()},
            kinks=np.unique(np.interp(self.kinks, old, new)),
            at_touches=np.unique(np.interp(self.at_touches, old, new)),
        )


Meshes = dict[str, Mesh]  # by the name of the ContinuousSet


def without_arcs(meshes: Meshes) -> Meshes:
    """The same elements, with nothing imposed on them."""
    return {name: replace(mesh, arcs={}) for name, mesh in meshes.items()}


def has_singular_arc(meshes: Meshes) -> bool:
    """Whether any phase has one."""
    return any(mesh.spare_points.any() for mesh in meshes.values())
