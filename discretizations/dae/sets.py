"""A model's ContinuousSets, and the grid that a transformation left on each."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.dae import ContinuousSet

from ..errors import ModelError
from ..schemes.grid import Grid
from ..schemes.rules import make_rule
from .pyomo_internals import active_components

GRID_KEY = "lobatto.grid"


def check_concrete(model: Any) -> None:
    """Refuse anything but a model or Block of which every component is constructed."""
    if not isinstance(model, (Block, BlockData)) or not model.is_constructed():
        raise ModelError(
            f"Expected a ConcreteModel, got {type(model).__name__}. Call build() or "
            "create_instance() first."
        )


def continuous_sets(model: Any) -> list[Any]:
    """Those of a model and of its active Blocks."""
    return [one for one in active_components(model) if one.ctype is ContinuousSet]


def is_discretized(continuous_set: Any) -> bool:
    """Whether any transformation, ours or Pyomo's, has been applied to the set."""
    return "scheme" in continuous_set.get_discretization_info()


def own_grid(continuous_set: Any) -> Grid | None:
    """The grid that one of our transformations put on the set, if one did."""
    return continuous_set.get_discretization_info().get(GRID_KEY)


def grid_of(continuous_set: Any) -> Grid | None:
    """The grid of a set under our schemes or Pyomo's; None for a central difference."""
    info = continuous_set.get_discretization_info()
    if GRID_KEY in info:
        return info[GRID_KEY]
    family = {
        "LAGRANGE-RADAU": "radau",
        "LAGRANGE-LEGENDRE": "gauss",
        "BACKWARD Difference": "radau",
        "FORWARD Difference": "forward_euler",
    }.get(info.get("scheme"))
    if family is None:
        return None
    rule = make_rule(family, info.get("ncp", 1))
    times = list(continuous_set)
    breakpoints = times[:: len(rule.points) - 1]
    if breakpoints != list(continuous_set.get_finite_elements()):
        return None  # rounding merged some points
    grid = Grid(breakpoints, [rule] * (len(breakpoints) - 1))
    grid.times = np.array(times, dtype=float)  # Pyomo rounds them
    return grid
