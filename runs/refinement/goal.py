"""What the user asked of the refinement, and the first meshes that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet

from ...discretizations.carryover.equal_times import distinct_points
from ...discretizations.dae.sets import is_discretized
from ...discretizations.engine import events_of
from ...discretizations.errors import ModelError, listing
from ...discretizations.modeling.time_sets import time_sets
from ...discretizations.schemes.events import distinct
from ...discretizations.transformations import scheme_named
from .mesh import Mesh, Meshes

# The scheme that each method starts from, and its points an element.
_DEFAULTS = {"hp": ("radau", 5), "de_boor": ("gauss_lobatto", 7)}
_FIRST_ELEMENTS = 10
MAX_NODES = 20_000  # the default
_MANY_PINNED, _FEW_POINTS = 500, 3  # so many breakpoints make elements short enough for few points
_NODES_PER_PINNED = 10  # for the first mesh, some refinement, and a mesh to confirm it
_MOST_KINKS = 500  # more are those of a fine table, which longer elements may follow well enough


@dataclass(frozen=True)
class Goal:
    """The arguments of `solve` that concern refinement."""

    tol: float
    method: str
    scheme: str | Mapping[str, Any] | None
    max_passes: int
    max_nodes: int
    progress: bool | None
    converge: str = "states"

    @property
    def bounds_states(self) -> bool:
        """Whether `tol` holds for states and parameters, and not only objective and feasibility."""
        return self.converge == "states"

    def with_room_for(self, meshes: Meshes) -> Goal:
        """With the default `max_nodes` raised to what the model's own breakpoints need."""
        needed = _NODES_PER_PINNED * sum(len(mesh.pinned) for mesh in meshes.values())
        return replace(self, max_nodes=needed) if self.max_nodes == MAX_NODES < needed else self

    @property
    def scheme_options(self) -> dict[str, Any]:
        """With the scheme's name under "name"."""
        return dict(self.scheme) if isinstance(self.scheme, Mapping) else {"name": self.scheme}

    @property
    def gives_mesh(self) -> bool:
        """Whether the user chose the first elements."""
        return not {"nfe", "mesh"}.isdisjoint(self.scheme_options)


def _phases(model: Any, wrt: Any) -> list[Any]:
    sets = time_sets(model, wrt)
    for other in model.component_objects(ContinuousSet, descend_into=True, active=True):
        is_time = any(other is time for time in sets)
        if is_time and is_discretized(other):
            raise ModelError(
                f"'{other.name}' is already discretized and other sets are not. Discretize "
                "every set, or leave every time set to the refinement."
            )
        if not is_time and not is_discretized(other):
            raise ModelError(
                f"'{other.name}' is not discretized. Discretize it first: only time is refined."
            )
    return sets


def _first_mesh(model: Any, time: Any, scheme: Any, config: Any) -> Mesh:
    """With the set's points and the model's jumps, waypoints, kinks and narrow peaks pinned."""
    events = events_of(model, time, with_kinks=True)
    wanted = np.append(events.peaks, events.kinks if len(events.kinks) <= _MOST_KINKS else [])
    wanted = distinct(wanted.tolist(), np.union1d(distinct_points(time), events.required).tolist())
    events = replace(events, required=np.union1d(events.required, wanted))
    pinned = np.union1d(distinct_points(time), events.required)
    return Mesh.of(scheme.grid_for(time, config, events), pinned.tolist())


def first_meshes(model: Any, wrt: Any, goal: Goal) -> Meshes:
    """From the `scheme` argument, whose options are those of the transformation."""
    if goal.method not in _DEFAULTS:
        raise ModelError(f"Unknown refinement '{goal.method}'. Choose from {listing(_DEFAULTS)}.")
    (name, count), options = _DEFAULTS[goal.method], goal.scheme_options
    sets = _phases(model, wrt)
    scheme = scheme_named(options.pop("name", None) or name)
    uniform = not isinstance(options.setdefault(scheme.count_option, count), (list, tuple))
    if uniform and not goal.gives_mesh:
        options["nfe"] = _FIRST_ELEMENTS
    config = scheme.configure(options)
    if options.get("form") == "differential":
        raise ModelError(
            "The differential form cannot be refined, since each element takes freedom from the "
            "controls. Use form='integral'."
        )
    if goal.method == "de_boor" and not uniform:
        raise ModelError(
            f"de_boor keeps one order on every element. Give {scheme.count_option} as one number."
        )
    meshes = {time.name: _first_mesh(model, time, scheme, config) for time in sets}
    if goal.method == "hp" and scheme.count_option not in goal.scheme_options:
        many = {name: mesh for name, mesh in meshes.items() if len(mesh.pinned) > _MANY_PINNED}
        meshes |= {n: replace(m, counts=0 * m.counts + _FEW_POINTS) for n, m in many.items()}
    if (nodes := count_nodes(meshes)) > goal.with_room_for(meshes).max_nodes:
        raise ModelError(
            f"The first mesh has {nodes} nodes, more than max_nodes={goal.max_nodes}. Raise that, "
            "or start smaller with scheme={'nfe': ...}."
        )
    return meshes


def count_nodes(meshes: Meshes) -> int:
    """Over all phases."""
    return sum(len(mesh.grid().times) for mesh in meshes.values())
