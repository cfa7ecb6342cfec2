"""How to solve on one mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.opt import TerminationCondition as Ended

from ...discretizations.arrays import Array
from ..nlp.program import Program
from ..problem.layout import Layout
from ..solvers.backends import Backend
from ..solvers.outcome import Outcome

# Another attempt would end the same way.
_FINAL = (Ended.maxTimeLimit, Ended.userInterrupt, Ended.invalidProblem, Ended.other, Ended.error)


@dataclass
class Task:
    """How to solve one discretized model."""

    backend: Backend
    scale: bool = True
    fallbacks: bool = True
    deadline: float | None = None  # on the clock of time.perf_counter
    wrt: Any = None
    accuracy: float | None = None  # the solver's tolerance, if it must be tighter than usual
    barrier: float = 1e-9  # how much of it polishing may leave
    hints: Mapping[str, Any] = field(default_factory=dict)  # IPOPT options for the first attempt
    earlier_sizes: Callable[[Program, Sequence[Layout]], Array] | None = None
    refining: bool = False  # whether the mesh is ours, so that breakpoints can be put anywhere
    damping: float = 0.0  # the price of controls that oscillate; see damping.py
    is_degenerate: bool = False  # whether limits are so nearly dependent that Newton steps fail
    attempts: int | None = None  # the most to make

    @property
    def is_warm(self) -> bool:
        """Whether the start is a solution on another mesh."""
        return self.earlier_sizes is not None

    def worth_retrying(self, outcome: Outcome) -> bool:
        """Whether another attempt is allowed, and could end differently."""
        asked_to_stop = (
            outcome.condition == Ended.maxIterations and "max_iter" in self.backend.options
        )
        return self.fallbacks and not asked_to_stop and outcome.condition not in _FINAL


def staying_near(barrier: float) -> dict[str, Any]:
    """IPOPT options that stay near the guess, with multipliers of one for the limits it is on."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mu_init")
    return {**dict.fromkeys(pushes, barrier), "bound_mult_init_method": "mu-based"}


def total_iterations(outcomes: Sequence[Outcome]) -> int | None:
    """None if a solver does not tell."""
    counts = [outcome.iterations for outcome in outcomes]
    return None if None in counts else sum(filter(None, counts))
