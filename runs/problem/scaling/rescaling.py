"""Whether the scaling that came from a guess was strict enough for the solution.

A guess that is far too large loosens the solver's tolerance by as much, so that it may stop
anywhere and call that optimal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....discretizations.arrays import Array
from ...nlp.csr import Entries, times
from ...nlp.functions import ONE
from ...nlp.limits import NEARLY_ACTIVE
from ...nlp.presolve import Reduction
from ...nlp.program import Kept, Point, Program, Scaling
from ..layout import Layout
from .automatic import NOISE, automatic_scaling, node_factor, variable_sizes

_LOOSE = 256.0  # how many times looser than asked a tolerance may turn out to be
_MOST_TERMS = 16  # by which the sum of a row's slopes is taken to exceed the largest
_LOOK: Kept[_Look] = Kept()


class Rescaled(NamedTuple):
    """A start for another solve."""

    shortfall: float  # how many times too little weight some row had
    point: Point
    sizes: Array
    scaling: Scaling


class _Look:
    """Where to find each variable's value and size. It holds as long as its Reduction does."""

    def __init__(self, reduction: Reduction, layouts: Sequence[Layout], fixed: Array) -> None:
        self.reduction, self.layouts = reduction, list(layouts)
        # A control at a node of no weight may still hold its guess, so it takes its neighbour's.
        self.sources, labels = np.arange(len(fixed)), np.arange(len(fixed))
        for layout in layouts:
            nodes = np.flatnonzero(~layout.grid.collocated)
            own, beside = layout.index[nodes], layout.index[np.where(nodes > 0, nodes - 1, 1)]
            chosen = (own >= 0) & (beside >= 0) & ~layout.is_state & ~fixed[own]
            self.sources[own[chosen]] = self.sources[beside[chosen]]
            layout.assign(labels, layout.representatives)
        order = np.argsort(labels, kind="stable")
        counts = np.bincount(labels)
        self._by_column, self._starts = self.sources[order], (counts.cumsum() - counts)[counts > 0]
        self._column_of = (np.cumsum(counts > 0) - 1)[labels[reduction.free]]
        shape = len(reduction.kept_rows), len(reduction.free)
        self._jacobian = Entries(reduction.jacobian_rows, reduction.jacobian_columns, *shape)
        self._node_factor = node_factor(layouts)

    def may_be_loose(self, point: Point, scaling: Scaling) -> bool:
        """A quick look for a row, or an objective, whose scaled slopes here are all small."""
        reduction, program = self.reduction, self.reduction.program
        sizes = np.maximum.reduceat(np.abs(point.x.take(self._by_column)), self._starts)
        sizes = np.minimum(sizes.take(self._column_of), scaling.variables.take(reduction.free))
        gradients = np.concatenate([reduction.rows.terms.gradients(point.x, point.p), ONE])
        totals = self._jacobian.times(np.abs(times(reduction.jacobian_map, gradients)), sizes)
        totals *= scaling.factors.take(reduction.kept_rows)
        totals[-1] = totals[-1] / self._node_factor if program.has_objective else 1.0
        return bool(np.count_nonzero(totals < _MOST_TERMS / _LOOSE))


@np.errstate(all="ignore")
def rescaled(
    program: Program, layouts: Sequence[Layout], solution: Point, scaling: Scaling
) -> Rescaled | None:
    """The scaling that suits a solution, or None if the one that found it was adequate."""
    look, reduction = _LOOK.get(program), Reduction.of(program, solution)
    if look is None or look.reduction is not reduction or look.layouts != list(layouts):
        look = _LOOK.put(program, _Look(reduction, layouts, solution.fixed))
    if not look.may_be_loose(solution, scaling):
        return None
    point = solution._replace(x=solution.x[look.sources])
    noise = (np.abs(point.x) < NOISE * scaling.variables) & ~point.fixed
    sizes = variable_sizes(program, layouts, point._replace(x=np.where(noise, 0.0, point.x)))
    better = automatic_scaling(program, layouts, point, sizes)
    values = program.rows.values(solution.x, solution.p)
    slacks = np.fmin(values - point.row_lower, point.row_upper - values) * scaling.factors
    binding = np.append(point.equalities[:-1] | (slacks[:-1] < NEARLY_ACTIVE), True)
    shortfall = float((better.factors / scaling.factors)[binding].max())
    return Rescaled(shortfall, point, sizes, better) if shortfall > _LOOSE else None
