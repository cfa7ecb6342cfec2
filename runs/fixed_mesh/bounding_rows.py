"""Give the solver an inequality on one variable, such as `x[t] <= 5`, as a bound.

A bound adds nothing to the solver's matrices, where a row adds a slack and a multiplier. It also
guides the guess and the scaling, keeps every iterate inside, and is loosened if it only obstructs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...discretizations.arrays import Array
from ..problem.transcription import Transcription
from ..solvers.outcome import Outcome


def _tightest(variables: Array, heights: Array) -> Array:
    """For each distinct variable, the position of its greatest height."""
    order = np.lexsort((-heights, variables))
    return order[np.unique(variables[order], return_index=True)[1]]


class BoundingRows:
    """Moves the limits of such rows onto their variables, and the multipliers back.

    Attributes:
        transcription: The given one, with the limits moved.
    """

    def __init__(self, nlp: Transcription) -> None:
        program, _, point = nlp
        linear, self._given = program.rows.linear, point
        single = (np.diff(linear.indptr) == 1) & (np.diff(program.rows.mixing.indptr) == 0)
        rows = np.flatnonzero((single & ~point.equalities)[: program.constraint_count])
        variables, slopes = linear.indices[linear.indptr[rows]], linear.data[linear.indptr[rows]]
        # A derivative or a Total with a bound could not be substituted.
        usable = (slopes != 0) & (variables < program.variable_count)
        usable &= ~(point.fixed | program.rates)[variables]
        rows, variables, slopes = rows[usable], variables[usable], slopes[usable]
        limits, bounds = np.array(point[5:]), np.array(point[1:3])
        implied = (limits[:, rows] - program.rows.offset[rows]) / slopes
        implied = np.where(slopes > 0, implied, implied[::-1])
        chosen = []
        for side, sign in enumerate((1, -1)):
            own = _tightest(variables, sign * implied[side])
            chosen.append(own[sign * implied[side, own] > sign * bounds[side, variables[own]]])
            bounds[side, variables[chosen[-1]]] = implied[side, chosen[-1]]
        no_room = bounds[0] >= bounds[1]
        bounds[:, no_room] = np.array(point[1:3])[:, no_room]
        self._moved = []
        for side, own in enumerate(chosen):
            own = own[~no_room[variables[own]]]
            of_row = np.where(slopes[own] > 0, side, 1 - side)
            limits[of_row, rows[own]] = np.where(of_row, np.inf, -np.inf)
            self._moved.append((rows[own], variables[own], slopes[own]))
        point = point._replace(
            lower=bounds[0], upper=bounds[1], row_lower=limits[0], row_upper=limits[1]
        )
        self.transcription = nlp._replace(point=point)

    def restored(self, outcome: Outcome) -> Outcome:
        """An outcome of IPOPT or of Newton steps, with the limits where the model has them."""
        assert outcome.on_bounds is not None
        y, on_bounds = outcome.y.copy(), np.array(outcome.on_bounds)
        for forces, (rows, variables, slopes) in zip(on_bounds, self._moved, strict=True):
            y[rows] -= forces[variables] / slopes
            forces[variables] = 0.0
        point = self._given._replace(x=outcome.point.x)
        return replace(outcome, point=point, y=y, on_bounds=(on_bounds[0], on_bounds[1]))
