"""Brief transients in the model's own functions of time, such as a dose that decays quickly.

One that starts or ends at a pinned breakpoint can be over before the element's first sample. Every
mesh would then agree on a solution without it.
"""

from __future__ import annotations

import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.schemes.interpolation import Places
from ...discretizations.schemes.polynomials import interpolation_matrix
from ..problem.sampling import Between, Samples
from ..problem.trajectory import SolvedPhase

# Of an element. With its outermost samples, about 0.02 from the ends, these see about a tenth
# or more of any exponential whose time constant is over a millionth of the element.
_SEEN = 0.1
_NEAR = np.logspace(-6, -3, 4)
_FRACTIONS = np.append(_NEAR, 1 - _NEAR)
_NEAREST = 1e-10  # of the largest time: nearer than this, a rule may give the other side's value


def _rates(phase: SolvedPhase, columns: Array, values: Array) -> Array:
    """Those of the states, and last that of the cost."""
    integrands = values[:, len(phase.layout.constraints.names) :]
    return np.column_stack([columns[:, phase.layout.rates], integrands @ phase.integrand_weights])


def unsampled(
    phase: SolvedPhase, between: Between, columns: Array, values: Array, pinned: Array
) -> Array:
    """What an element's samples miss: elements x (start, end) x (the states, the cost).

    Close to each pinned breakpoint, the rates are compared with the polynomial through their
    samples. The difference, times the distance from the breakpoint, is part of the area missed.

    Args:
        columns: The settled ones at the samples of `between`.
        values: Of its equations there.
    """
    grid = phase.grid
    found = np.zeros((len(grid.rules), 2, len(phase.layout.states) + 1))
    if between.steady:
        return found
    sides = np.rint(_FRACTIONS).astype(int)
    ends = grid.breakpoints[np.arange(len(grid.rules))[:, None] + sides]
    distances = np.outer(grid.lengths, np.abs(_FRACTIONS - sides))
    apart = distances > _NEAREST * np.abs(grid.breakpoints).max()
    elements, which = np.nonzero(np.isin(ends, pinned) & apart)
    if len(elements):
        near = Samples(phase, Places(grid, elements, _FRACTIONS[which]))
        sampled = _rates(phase, columns, values).reshape(*between.shape, -1)
        basis = interpolation_matrix(between.rule.nodes, _FRACTIONS)
        expected = (basis @ sampled)[elements, which]
        settled = near.settle(phase.interpolate(near.places))
        gaps = np.abs(_rates(phase, settled, near.equations.values(settled)) - expected)
        gaps[~np.isfinite(gaps)] = 0.0  # a polynomial may leave a function's domain at the very end
        areas = gaps * distances[elements, which, None] / _SEEN
        np.maximum.at(found, (elements, sides[which]), areas)
    return found
