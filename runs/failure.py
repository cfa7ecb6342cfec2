"""The error that a failed solve raises."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis.solution import Solution


class SolveError(RuntimeError):
    """The solver found no solution. `reason` says why, and `solution` holds its last iterate."""

    def __init__(self, reason: str, solution: Solution | None = None) -> None:
        super().__init__(
            f"The solve failed: {reason}. lobatto.diagnose(model) names what is over- or "
            "under-determined or cannot be evaluated; this error's .solution is the last iterate."
        )
        self.reason, self.solution = reason, solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason, self.solution)
