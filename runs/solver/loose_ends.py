"""Find dynamics that stop short of a collocated end.

The transformations restore these, but cannot see constraints that are added or deleted later.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...discretizations.grid import own_grid
from ...discretizations.series import members_along, other_indices, time_position
from .program import Program


def _at_the_ends(derivative: Any) -> Iterator[list[Any]]:
    """Each member at a collocated end, then its two nearest neighbours."""
    for time in derivative.get_continuousset_list()[:1]:
        grid, position = own_grid(time), time_position(derivative, time)
        if grid is None or position is None or len(grid.times) < 4:
            continue
        for nodes in ([0, 1, 2], [-1, -2, -3]):
            if grid.collocated[nodes[0]]:
                for rest in other_indices(derivative, position):
                    yield members_along(derivative, rest, position, grid.times[nodes].tolist())


def loose_rates(program: Program) -> list[Any]:
    """Free derivatives at an end that are in none of the model's rows, while their neighbours are."""
    triples = [triple for d in program.structure.derivatives for triple in _at_the_ends(d)]
    if not triples:
        return []
    columns = program.variables.find([member for triple in triples for member in triple])
    own = ~program.collocation_rows
    own[len(program.constraints) :] = False
    mentioned = np.zeros(len(program.variables.objects) + 1, dtype=bool)
    mentioned[program.rows.linear[own].indices] = True
    mentioned[program.rows.terms.gradient_variable] = True
    loose = (mentioned[columns].reshape(-1, 3) == [False, True, True]).all(axis=1)
    return [triples[k][0] for k in np.flatnonzero(loose) if not triples[k][0].fixed]
