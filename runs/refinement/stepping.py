"""From one pass to the next: which transcription to solve, and what to do if it does not help."""

from __future__ import annotations

import time
from dataclasses import replace

from pyomo.opt import TerminationCondition as Ended

from ..optimality.limits import switching_controls
from . import estimates
from .estimates import ROUNDING
from .first_pass import first_solve
from .goal import Goal, count_nodes
from .history import Pass, assessed
from .mesh import Meshes, has_singular_arc, without_arcs
from .passes import Passes, Start
from .switching import detection
from .switching.search import RESOLVED, search
from .switching.switch_times import solve_on_arcs

# At each search for the arcs of linear controls: the cells on which they are held constant, and
# how often at least those beside a jump are divided. Most arcs show at once.
_SEARCHES = (32, 0), (96, 2)
_WAIT = 4  # plain passes after arcs that failed, unless they resolve the solution sooner
_RISE = 2.0  # an error that grows more than this on a finer mesh is the optimizer's doing
_FAR = 100  # times tol: with a larger error, a pass cannot be the last but one
_GROSS = 1e-2  # a smaller error may also rise because a junction has come into view


class Stop(Exception):
    """Refinement cannot go on; the message says why."""


class Stepper:
    """Solves each next mesh. `current` is the latest pass."""

    def __init__(self, passes: Passes, meshes: Meshes, goal: Goal) -> None:
        self.passes, self.goal = passes, goal
        self.searches = list(_SEARCHES)  # those that are left
        self.next_search = 0  # the pass until which a search waits for a well resolved solution
        self.uncrowded: Meshes = {}  # those from before that wait
        self.arcs_confirmed = False
        self.is_settled = False  # whether the last pass left the objective as it was
        self.exploits = 0  # how often the optimizer has misused a mesh
        self.damped_passes = 0  # before it is trusted again; twice as many each time
        self.current = assessed(*first_solve(passes, meshes, goal), goal, damped=True, first=True)

    def check_limits(self, meshes: Meshes) -> None:
        """Raise Stop if the user's limits allow no pass on these meshes."""
        goal, deadline = self.goal, self.passes.task.deadline
        last = self.passes.records[-1]
        # What cannot be interrupted takes about this long, and a second too much is tolerable.
        needed = self.passes.overhead * count_nodes(meshes) / last["nodes"] - 1.0
        if deadline is not None and time.perf_counter() + max(needed, 0.0) > deadline:
            raise Stop("max_time was reached")
        if len(self.passes.records) >= goal.max_passes:
            raise Stop(f"max_passes={goal.max_passes} was reached")
        if count_nodes(meshes) > goal.max_nodes:
            raise Stop(f"the next mesh would exceed max_nodes={goal.max_nodes}")

    def _plain(self, meshes: Meshes, start: Start, damped: bool) -> Pass | None:
        self.check_limits(meshes)
        solved = self.passes.solve(
            meshes, start, damped=damped, brief=not damped or self.is_settled
        )
        self.failure = solved.outcome.reason
        if solved.outcome.solved:
            return assessed(solved, meshes, self.goal, damped)
        if solved.outcome.condition != Ended.maxIterations or not self.passes.task.fallbacks:
            return None
        found = assessed(solved, meshes, self.goal, damped)
        if not self.passes.task.worth_retrying(solved.outcome) or found.worst > self.current.worst:
            return None
        if found.worst > _FAR * self.goal.tol:  # as good a guide to the next mesh as an optimum
            return found
        solved = self.passes.solve(meshes, Start(solved), damped=damped)
        return assessed(solved, meshes, self.goal, damped) if solved.outcome.solved else None

    def _without_arcs(self, meshes: Meshes, start: Start) -> Pass | None:
        """Damping biases a solution, so it is used only where the optimizer misuses a mesh."""
        found = None if self.damped_passes else self._plain(meshes, start, False)
        if found and not self._is_exploited(found):
            return found
        other = self._plain(meshes, start, True)
        if self.damped_passes:
            self.damped_passes -= 1
        elif other and (found is None or _RISE * other.worst < found.worst):
            self.damped_passes, self.exploits = 2**self.exploits - 1, self.exploits + 1
            if any(map(detection.is_singular, other.solved.phases)):  # it would do so again
                self.damped_passes = self.goal.max_passes
        else:
            return found
        return other

    def _is_exploited(self, found: Pass) -> bool:
        """Whether the dynamics under its control stray further than on the coarser mesh before."""
        if found.solved.is_feasibility_problem or not self.passes.task.backend.is_ours:
            return False
        if found.worst <= _RISE * max(self.current.worst, self.goal.tol):
            return False
        return found.worst > _GROSS or any(map(detection.is_singular, found.solved.phases))

    def _with_arcs(self, meshes: Meshes, start: Start) -> Pass | None:
        self.check_limits(meshes)
        # On a coarse mesh the switches have no exact place to be found.
        tol = max(self.goal.tol, self.current.worst / 100)
        found = solve_on_arcs(self.passes, meshes, start, self.current.solved, tol)
        if found is None and has_singular_arc(meshes):  # which invites the optimizer to misuse it
            self.damped_passes = self.goal.max_passes
        return found and assessed(*found, self.goal, False)

    def advance(self, meshes: Meshes, start: Start | None = None) -> None:
        """Solve on new meshes; failing that, with no arcs imposed, and then on finer meshes."""
        start, found = start or Start(self.current.solved, error=self.current.worst), None
        if any(mesh.arcs for mesh in meshes.values()):
            found = self._with_arcs(meshes, start)
        meshes = without_arcs(meshes)
        found = found or self._without_arcs(meshes, start)
        found = found or self._without_arcs({n: m.divided(2) for n, m in meshes.items()}, start)
        if found is None:
            self.check_limits(meshes)
            raise Stop(f"the solve on a finer mesh failed ({self.failure})")
        self.current, self.is_settled = found, found.agrees_with(self.current, self.goal.tol)

    def allow_jumps(self) -> bool:
        """A control that switches needs a scheme whose elements do not share their ends.

        Returns whether a pass was made on one.
        """
        meshes = self.current.meshes
        stuck = [
            phase.layout.name
            for phase in self.current.solved.phases
            if not meshes[phase.layout.name].allows_jumps and switching_controls(phase)
        ]
        if stuck and self.goal.scheme_options.get("name") is None:
            self.advance(meshes | {n: replace(meshes[n], recipe=("radau",)) for n in stuck})
            return True
        if stuck:
            self.passes.notes.append(
                "Under this scheme a control cannot jump; radau and gauss find switches exactly."
            )
        return False

    def needs_other_arcs(self) -> bool:
        """Whether the linear controls are not on the right arcs, and something can be done."""
        solved, meshes, *_ = self.current
        return (
            bool(self.searches or self.current.has_arcs)
            and not self.arcs_confirmed
            and solved.outcome.solved
            and (self.current.worst <= RESOLVED or len(self.passes.records) >= self.next_search)
            and detection.disagrees(solved, meshes, self.current.worst)
        )

    def try_other_arcs(self) -> bool:
        """Solve on the arcs that the next search shows; after the last, with none imposed.

        Returns whether that gave a pass.
        """
        before = self.current
        self.check_limits(before.meshes)
        if not self.searches:
            if has_singular_arc(before.meshes):
                self.damped_passes = self.goal.max_passes
            self.advance(without_arcs(before.meshes))
            return True
        # Plain passes crowd elements at each jump, which imposed arcs have no use for.
        meshes = before.meshes if before.has_arcs else self.uncrowded or before.meshes
        if not (shown := search(self.passes, self.goal, before, meshes, *self.searches.pop(0))):
            return False
        held = shown.held
        found = self._with_arcs(shown.meshes, shown.start)
        # Constant controls give a true trajectory, which the right arcs can only improve on.
        if found and found.loss_against(held) > found.likely_error:
            found = None
        if found:
            # If a closer look leads back to the same solution, the doubt was in the multipliers.
            change = estimates.difference(before.solved, found.solved).largest
            same = change <= 10 * max(before.worst, found.worst, ROUNDING)
            self.current, self.arcs_confirmed = found, same and before.has_arcs
            if not self.searches:  # a coarse mesh may disagree with the right arcs
                self.next_search = len(self.passes.records) + _WAIT
        elif not self.goal.bounds_states and self.damped_passes:
            self.searches.clear()  # damped passes find the objective at less cost
        elif not before.has_arcs:
            self.next_search, self.uncrowded = len(self.passes.records) + _WAIT, before.meshes
        return found is not None
