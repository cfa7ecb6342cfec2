"""A phase's equations at single times: values, Jacobians, and what follows from the states.

Nothing here needs the dynamics to be explicit. The path equations G(x, w) = 0 are solved for as
many of the other variables w as they determine, derivatives first; the rest are controls.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...discretizations.arrays import Array
from ...discretizations.matching import cheapest_partners
from ..nlp.csr import from_entries
from ..nlp.program import Point
from .instants import Instants, Limits
from .layout import Layout
from .matrices import Matrices

_RANK = 1e-10  # a singular value of a block with entries up to 1, below which it is rounding
_BALANCED = 1e-9  # a relative Newton step after which the error is at the level of rounding
_MOST_STEPS = 25


def at_nodes(layout: Layout, point: Point, nodes: Array) -> tuple[Instants, Limits]:
    """The phase's equations at some of its own nodes."""
    limits = Limits.of(point, layout.constraints.rows[nodes], layout.index[nodes])
    instants = Instants(
        layout.program.expressions, layout.expressions[nodes], layout.index[nodes], layout.statics
    )
    return instants.bind(point.x, point.p, limits.targets(len(layout.totals))), limits


def _spare_rates(layout: Layout, bounded: Array) -> Array:
    """Which columns are derivatives that share their equations with others, and so are controls.

    In `dx == f * dy` that is dy: an equation rather gives one that is unbounded, then one that it
    holds linearly.
    """
    spare, rates = np.zeros(len(layout.names), dtype=bool), np.flatnonzero(layout.is_rate)
    rows, functions = layout.constraints.rows[:, layout.constraints.equations], layout.program.rows
    if layout.is_explicit or not rows.size:
        return spare
    nodes, rows = rows.argmax(axis=0), rows.max(axis=0)

    def on_rates(which: Array, variables: Array) -> tuple[Array, Array]:
        columns = layout.column_of[variables]
        own = (layout.node_of[variables] == nodes[which]) & layout.is_rate[columns]
        return which[own], np.searchsorted(rates, columns[own])

    def pattern(places: tuple[Array, Array]) -> Any:
        return 1.0 * (sparse.csr_array((np.ones(len(places[0])), places), shape) > 0)

    places, shape = on_rates(*functions.variables_in(rows)), (len(rows), len(rates))
    if np.bincount(places[0]).max(initial=0) <= 1:
        return spare
    held, linear = pattern(places), pattern(on_rates(*functions.linear[rows].nonzero()))
    costs = held @ sparse.diags_array(2.0 + 2 * bounded[rates]) - linear
    none = sparse.eye_array(len(rows)) * (1 + costs.sum())  # for an equation left without one
    spare[rates] = held.sum(axis=0) > 0
    taken = cheapest_partners(sparse.hstack([costs, none]))
    spare[rates[taken[taken < len(rates)]]] = False
    return spare


def preference(layout: Layout, bounded: Array, held: Array | None = None) -> list[Array]:
    """The columns that equations may determine, in groups from most to least willing."""
    rates = layout.is_rate & ~_spare_rates(layout, bounded)
    open_ = ~layout.is_state & ~rates & ~(layout.held if held is None else held)
    defined = layout.constraints.defined & ~layout.is_rate
    groups = (
        rates,
        open_ & defined,
        open_ & ~defined & ~bounded,
        open_ & ~defined & bounded,
    )
    return [np.flatnonzero(group) for group in groups]


def _pseudoinverse(matrices: Array) -> Array:
    """With an absolute threshold, since a block of pure rounding noise must count as zero."""
    if 1 in matrices.shape[1:]:  # the usual case, whose one singular value is a norm
        squares = np.square(matrices).sum(axis=(1, 2), keepdims=True)
        return matrices.swapaxes(1, 2) / np.where(squares <= _RANK**2, np.inf, squares)
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    inverse = np.divide(1.0, values, out=np.zeros(values.shape), where=values > _RANK)
    return (right.swapaxes(1, 2) * inverse[:, None, :]) @ left.swapaxes(1, 2)


def _block_inverses(scaled: Array, ranks: Array) -> Array:
    """Right inverses of dense blocks, in which columns of lower rank move first; 0 is a rate."""
    rates = (ranks == 0)[:, None, :]
    # Sizes of derivatives say little about a row: scale each so that its largest entry is one.
    others = np.abs(scaled * ~rates).max(axis=2)
    norms = np.where(others > 0, others, np.abs(scaled).max(axis=2))
    norms[norms == 0] = 1.0
    scaled = scaled / norms[:, :, None]
    heights = np.abs(scaled * rates).max(axis=1)
    stretch = 1 / np.where(heights > 0, heights, 1.0)
    scaled *= stretch[:, None, :]
    identity = np.broadcast_to(np.eye(scaled.shape[1]), (*norms.shape, scaled.shape[1]))
    unexplained, steps = identity, []
    for rank in np.unique(ranks):
        if np.abs(unexplained).max() > _RANK:
            block = unexplained @ (scaled * (ranks == rank)[:, None, :])
            steps.append(_pseudoinverse(block) @ unexplained * (ranks == rank)[:, :, None])
            unexplained = unexplained - block @ steps[-1]
    remaining, found = identity, np.zeros(scaled.swapaxes(1, 2).shape)
    for step in reversed(steps):
        found += (part := step @ remaining)
        remaining = remaining - scaled @ part
    return found * stretch[:, :, None] / norms[:, None, :]


class _Blocks(NamedTuple):
    """Blocks of one shape, which share no row or column with anything else."""

    rows: Array  # blocks x their rows
    columns: Array
    entries: Array  # which of the matrix's lie in them
    places: tuple[Array, Array, Array]  # of those: the block, and the row and column in it


@lru_cache(maxsize=64)
def _blocks_of(pattern: bytes, height: int, width: int) -> list[_Blocks]:
    """A phase has a few patterns, which every Newton step and every pass brings again."""
    entries = np.frombuffer(pattern, dtype=int).reshape(2, -1)
    size = height + width
    links = from_entries(entries[0], height + entries[1], np.ones(entries.shape[1]), (size, size))
    count, labels = connected_components(links, directed=False)
    sides = labels[:height], labels[height:]
    members = [np.argsort(side, kind="stable") for side in sides]
    shapes = np.array([np.bincount(side, minlength=count) for side in sides])
    firsts, owners = np.cumsum(shapes, axis=1) - shapes, sides[0][entries[0]]
    row_places, column_places = (
        (np.argsort(order) - first[side])[at]
        for order, first, side, at in zip(members, firsts, sides, entries, strict=True)
    )
    found = []
    for shape in set(map(tuple, shapes[:, owners].T.tolist())):
        same = (shapes.T == shape).all(axis=1)
        rows, columns = (
            m[f[same, None] + np.arange(n)] for m, f, n in zip(members, firsts, shape, strict=True)
        )
        own = same[owners]
        places = np.cumsum(same)[owners[own]] - 1, row_places[own], column_places[own]
        found.append(_Blocks(rows, columns, own, places))
    return found


def _coupled_inverse(scaled: Matrices, ranks: Array) -> Matrices:
    """A right inverse, block by block."""
    (instants, height, width), parts = scaled.shape, []
    pattern = np.array([scaled.rows, scaled.columns], dtype=int).tobytes()
    for rows, columns, entries, places in _blocks_of(pattern, height, width):
        shape = rows.shape[1], columns.shape[1]
        blocks = np.zeros((instants, len(rows), *shape))
        blocks[:, *places] = scaled.data[:, entries]
        found = _block_inverses(blocks.reshape(-1, *shape), np.tile(ranks[columns], (instants, 1)))
        at = columns.repeat(shape[0]), np.tile(rows, shape[1]).ravel()
        parts.append((*at, found.reshape(instants, -1)))
    columns, rows, data = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return Matrices.of(columns, rows, data, width, height)


def right_inverse(
    jacobian: Matrices, rows: Array, movable: Array, groups: Sequence[Array], sizes: Array
) -> Matrices:
    """K, instants x columns x constraints, such that -K r removes the residuals r of `rows`.

    A group of columns moves only as far as the groups before it cannot do the work.
    """
    height, width = rows.shape[1], movable.shape[1]
    ranks = np.full(jacobian.width, len(groups))
    for rank, group in enumerate(groups):
        ranks[group] = rank
    inside = (jacobian.rows < height) & (ranks[jacobian.columns] < len(groups))
    at, columns = jacobian.rows[inside], jacobian.columns[inside]
    data = jacobian.data[:, inside] * (rows[:, at] & movable[:, columns]) * sizes[columns]
    scaled = Matrices(at, columns, data, height, width).entries(data.any(axis=0))
    # A row that alone holds one derivative gives that, once the other rows have had their way.
    is_rate = ranks[scaled.columns] == 0
    pivots = is_rate & (np.bincount(scaled.columns, minlength=width) == 1)[scaled.columns]
    pivots &= (np.bincount(scaled.rows[is_rate], minlength=height) == 1)[scaled.rows]
    pivots &= ((scaled.data != 0) | (scaled.row_maxima() == 0)[:, scaled.rows]).all(axis=0)
    own = scaled.entries(pivots)
    reciprocals = np.divide(1.0, own.data, out=np.zeros(own.data.shape), where=own.data != 0)
    inverse = Matrices.of(own.columns, own.rows, reciprocals, width, height)
    if not (explicit := (np.bincount(own.rows, minlength=height) > 0)[scaled.rows]).all():
        coupled = _coupled_inverse(scaled.entries(~explicit), ranks[:width])
        inverse += coupled - inverse @ (scaled.entries(explicit & ~pivots) @ coupled)
    return inverse.scaled(sizes * movable, rows)


def response(jacobian: Matrices, inverse: Matrices) -> Matrices:
    """Instants x columns x (columns, statics): how everything moves when one variable is moved."""
    instants, width, constraints = inverse.shape
    return Matrices.identity(instants, width, jacobian.width) - inverse @ jacobian[:, :constraints]


def balance(
    values: Callable[[Array], Array],
    inverse: Callable[[Array], Matrices],
    columns: Array,
    sizes: Array,
    linear: bool = False,
) -> Array:
    """Newton's method on the path equations from `columns`. States and controls stay put."""
    for _ in range(_MOST_STEPS):
        matrix, residuals = inverse(columns), values(columns)
        if (
            np.count_nonzero(np.isfinite(residuals)) < residuals.size
        ):  # rows that are not used may be undefined
            residuals = np.where(matrix.T.row_maxima() > 0, residuals[:, : matrix.width], 0.0)
        step = matrix.times(residuals)
        columns = columns - step
        if linear or not (np.abs(step) > _BALANCED * np.maximum(sizes, np.abs(columns))).any():
            break
    return columns
