"""The passes of a refinement with their errors, and which of them is the best."""

from __future__ import annotations

import sys
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..fixed_mesh.damping import DAMPED_MODES
from ..optimality.limits import has_idle_arc
from ..optimality.solved import Solved
from . import de_boor, estimates
from .goal import Goal
from .mesh import Meshes
from .passes import Passes
from .touches import Dips, dips_of

_DOUBT = 10  # how many times its local estimate the error of a pass's objective may well be
# An objective that determines the states changes by about the square of what they do. This factor
# less, with changes that are so many times `tol`, is taken to mean that it does not.
_UNFELT, _FAR = 1e3, 100
_NEARLY = 3  # times `tol`: from this close, a run is not given up for its effort
_PATIENCE = 3e5  # iterations times variables: several seconds, in which small meshes get many tries


class Pass(NamedTuple):
    """A solution of the model as the user wrote it, and its errors on each element."""

    solved: Solved
    meshes: Meshes
    local: dict[str, estimates.Local]
    dips: dict[str, Dips]

    @property
    def worst_element(self) -> float:
        """The largest local error."""
        return max((float(local.errors.max()) for local in self.local.values()), default=0.0)

    @property
    def worst_dip(self) -> float:
        """The largest error from a state that passes its limit between two nodes."""
        return max((dips.worst for dips in self.dips.values()), default=0.0)

    @property
    def worst(self) -> float:
        """Of the two."""
        return max(self.worst_element, self.worst_dip)

    @property
    def has_arcs(self) -> bool:
        """Whether arcs of linear controls were imposed."""
        return any(mesh.arcs for mesh in self.meshes.values())

    @property
    def likely_error(self) -> float:
        """The most that its objective is likely to be off, relatively."""
        return _DOUBT * max(self.worst, self.solved.outcome.barrier_error, estimates.ROUNDING)

    def agrees_with(self, other: Pass, tol: float) -> bool:
        """Whether their objectives are about as close as `tol` asks."""
        gap = abs(self.solved.outcome.objective - other.solved.outcome.objective)
        return gap <= _DOUBT * tol * self.solved.objective_size

    def loss_against(self, other: Pass) -> float:
        """By how much its objective is worse, relatively, than errors explain; or negative."""
        ours, theirs = self.solved, other.solved
        gap = ours.program.sense * (ours.outcome.objective - theirs.outcome.objective)
        return gap / ours.objective_size - other.likely_error


def assessed(solved: Solved, meshes: Meshes, goal: Goal, damped: bool, first: bool = False) -> Pass:
    """A solution with its local errors. The damping of the `first` will not last."""
    local, dips = {}, {}
    for phase in solved.phases:
        mesh = meshes[name := phase.layout.name]
        with np.errstate(all="ignore"):
            if goal.method == "de_boor" and len(phase.layout.states):
                local[name] = de_boor.local_errors(phase, mesh)
            elif len(phase.layout.states) or phase.layout.totals:
                spare = np.maximum(
                    mesh.spare_points, damped * np.clip(mesh.counts - 2, 0, DAMPED_MODES)
                )
                size, of_states = solved.objective_size, goal.bounds_states
                local[name] = estimates.local_errors(
                    phase, mesh.pinned, spare, size, of_states, first * spare
                )
                dips[name] = dips_of(phase, size, of_states)
    return Pass(solved, meshes, local, dips)


class History:
    """Records each pass, keeps the one with the least error, and notices when work is in vain."""

    def __init__(self, passes: Passes, goal: Goal, first: Pass) -> None:
        self.passes, self.tol = passes, goal.tol
        self.shown = sys.stderr.isatty() if goal.progress is None else goal.progress
        self.best, self.error, self.is_measured = first, np.inf, False
        self.recent: deque[Pass] = deque(maxlen=3)
        self.halved = np.inf, 0, 0  # the error, the effort and the passes, when the first halved

    def last_change(self) -> estimates.Change | None:
        """Between the best pass and the latest other one."""
        others = [one for one in self.recent if one is not self.best]
        return estimates.difference(others[-1].solved, self.best.solved) if others else None

    def _is_settled(self) -> bool:
        """Whether the latest passes agree on the objective, but are well short of the tolerance."""
        if len(self.recent) != self.recent.maxlen or self.error <= _NEARLY * self.tol:
            return False
        return all(one.agrees_with(self.recent[-1], self.tol) for one in self.recent)

    def is_stalled(self) -> bool:
        """Whether the objective is settled, and much effort has since failed to halve the error."""
        spent = self.passes.effort - self.halved[1]
        is_long = spent > self.halved[1] / 2 or len(self.passes.records) > self.halved[2] + 1
        return self._is_settled() and spent > _PATIENCE and is_long

    def undetermined(self) -> estimates.Change | None:
        """The last change, if the states keep moving by far more than the meshes explain."""
        if not self._is_settled():
            return None
        pairs = list(pairwise(self.recent))
        first, last = (estimates.difference(old.solved, new.solved) for old, new in pairs)
        explained = _FAR * self.tol
        # A control that costs nothing wanders from mesh to mesh, and so keeps local errors large.
        if not any(map(has_idle_arc, self.recent[-1].solved.phases)):
            explained = max(explained, *(_DOUBT * old.worst for old, _ in pairs))
        are_free = all(
            change.size > explained and change.size**2 > _UNFELT * change.objective
            for change in (first, last)
        )
        return last if are_free and last.size > first.size / 2 else None

    def add(
        self, found: Pass, error: float, supersedes: bool = False, measured: bool = False
    ) -> None:
        """Close a pass.

        Args:
            found: The pass.
            error: Its estimated error.
            supersedes: Whether the estimates of all earlier passes no longer hold.
            measured: Whether the error is from a comparison, which overrules local estimates.
        """
        self.passes.record(found.solved, error)
        self.recent.append(found)
        # A pass whose objective can be bettered is off by that much.
        self.error = max(self.error, self.best.loss_against(found))
        overrules = measured and not self.is_measured
        if not found.solved.outcome.solved:  # its objective may still move as much again
            error = max(error, estimates.difference(self.best.solved, found.solved).objective)
        if supersedes or overrules or error <= self.error:
            self.best, self.error, self.is_measured = found, error, measured
        if supersedes or overrules or error <= self.halved[0] / 2:
            self.halved = error, self.passes.effort, len(self.passes.records)
        if self.shown:
            row = self.passes.records[-1]
            cost = "" if np.isnan(row["objective"]) else f"objective {row['objective']:.12g}, "
            print(
                f"pass {len(self.passes.records):2d}: {row['elements']:4d} elements, "
                f"{row['nodes']:5d} nodes, error {error:.1e}, {cost}{row['seconds']:.2f} s",
                file=sys.stderr,
                flush=True,
            )
