"""Evaluate a grid's own polynomials anywhere."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .grid import Grid
from .polynomials import differentiation_matrix, interpolation_matrix
from .rules import Rule

_MOST_ENTRIES = 200_000  # of a basis that is formed at once, which bounds the memory


def _combined(basis: Array, values: Array) -> Array:
    """Places x points, and places x points x columns."""
    return (basis[:, None] @ values)[:, 0]


class Places(NamedTuple):
    """Times, as elements and fractions of them."""

    grid: Grid
    elements: Array
    fractions: Array

    @classmethod
    def at(cls, grid: Grid, times: Array) -> Places:
        """From times of the set. A breakpoint belongs to the element on its left."""
        elements = grid.element_of(times)
        return cls(grid, elements, (times - grid.breakpoints[elements]) / grid.lengths[elements])

    @classmethod
    def on_every_element(cls, grid: Grid, fractions: Array) -> Places:
        """The same fractions of each element in turn."""
        count = len(grid.rules)
        return cls(grid, np.repeat(np.arange(count), len(fractions)), np.tile(fractions, count))

    @property
    def times(self) -> Array:
        """In the units of the set."""
        return (
            self.grid.breakpoints[self.elements] + self.fractions * self.grid.lengths[self.elements]
        )

    def _by_rule(self) -> Iterator[tuple[Rule, Array, Array]]:
        for batch in self.grid.batches:
            in_batch = np.zeros(len(self.grid.rules), dtype=bool)
            in_batch[batch.elements] = True
            chosen = np.flatnonzero(in_batch[self.elements])
            size = len(batch.rule.points)
            step = 1 + _MOST_ENTRIES // size
            for part in (chosen[k : k + step] for k in range(0, len(chosen), step)):
                firsts = self.grid.starts[self.elements[part], None]
                yield batch.rule, part, firsts + np.arange(size)

    def controls(self, values: Array) -> Array:
        """Columns of nodal values, by the polynomial through the collocated nodes."""
        result = np.empty((len(self.elements), values.shape[1]))
        for rule, part, nodes in self._by_rule():
            basis = interpolation_matrix(rule.nodes, self.fractions[part])
            result[part] = _combined(basis, values[nodes[:, rule.collocated]])
        return result

    def states(self, values: Array, rates: Array) -> Array:
        """States, by the polynomial that the scheme's equations imply."""
        result = np.empty((len(self.elements), values.shape[1]))
        for rule, part, nodes in self._by_rule():
            on_values, on_rates = rule.state_basis(self.fractions[part])
            result[part] = _combined(on_values, values[nodes])
            if on_rates.any():
                on_rates *= self.grid.lengths[self.elements[part], None]
                result[part] += _combined(on_rates, rates[nodes])
        return result

    def costates(self, values: Array, starts: Array) -> Array:
        """Columns that may jump at breakpoints; `starts` has each element's first value."""
        result = np.empty((len(self.elements), values.shape[1]))
        for rule, part, nodes in self._by_rule():
            known = values[nodes]
            known[:, 0] = starts[self.elements[part]]
            result[part] = _combined(interpolation_matrix(rule.points, self.fractions[part]), known)
        return result

    def nearest_nodes(self) -> Array:
        """The nearest collocated node of the same element."""
        result = np.empty(len(self.elements), dtype=int)
        for rule, part, nodes in self._by_rule():
            nearest = np.abs(self.fractions[part, None] - rule.nodes).argmin(axis=1)
            result[part] = nodes[:, rule.collocated][np.arange(len(part)), nearest]
        return result


def differentiate(grid: Grid, values: Array) -> Array:
    """The slope at each node of the polynomial through an element's values, from the left."""
    slopes = np.empty(values.shape)
    for rule, elements, nodes, lengths in grid.batches:
        found = differentiation_matrix(rule.points) @ values[nodes] / lengths[:, None, None]
        slopes[nodes[:, 1:]] = found[:, 1:]
        if elements[0] == 0:
            slopes[0] = found[0, 0]
    return slopes
