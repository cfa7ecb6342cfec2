"""Which ContinuousSets of a model are time."""

from __future__ import annotations

from typing import Any

from pyomo.core import Var
from pyomo.dae import DerivativeVar

from ..dae.series import sets_of
from ..dae.sets import continuous_sets, own_grid
from ..errors import ModelError, listing
from .horizon import physical_ends

_TIME_NAMES = ("t", "time", "tau")


def time_sets(model: Any, wrt: Any = None) -> list[Any]:
    """The ContinuousSets that are time, one a phase. In a PDE the others are space."""
    every = continuous_sets(model)
    if wrt is not None:
        chosen = list(wrt) if isinstance(wrt, (list, tuple)) else [wrt]
        for time in chosen:
            if not any(time is other for other in every):
                raise ModelError(
                    "wrt must be a ContinuousSet of this model "
                    f"({listing(s.name for s in every)}), got {time!s}."
                )
        return chosen

    def claim(time: Any) -> tuple[bool, bool, bool]:
        named = time.local_name.lower().strip("_") in _TIME_NAMES
        return physical_ends(time) is not None, named, own_grid(time) is not None

    space: set[int] = set()
    for var in model.component_objects((Var, DerivativeVar)) if len(every) > 1 else ():
        rivals = sorted({id(s): s for s in sets_of(var)}.values(), key=claim, reverse=True)
        if len(rivals) > 1 and claim(rivals[0]) == claim(rivals[1]):
            raise ModelError(
                f"'{var.name}' is indexed by {listing(s.name for s in rivals)}, and either could "
                "be time. Say which with lobatto.solve(model, wrt=...)."
            )
        space.update(map(id, rivals[1:]))
    return [time for time in every if id(time) not in space]
