"""Lagrange polynomials on [0, 1]: evaluation, differentiation and integration as matrices.

The barycentric formulas are those of Berrut and Trefethen, SIAM Review 46 (2004).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, wraps

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array


def _kept(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same few sets of nodes come again and again. The results cannot be written to."""

    @lru_cache(maxsize=64)
    def of_bytes(nodes: bytes) -> Array:
        result = function(np.frombuffer(nodes))
        result.flags.writeable = False
        return result

    return wraps(function)(lambda nodes: of_bytes(np.asarray(nodes, dtype=float).tobytes()))


def jacobi_roots(count: int, alpha: float, beta: float) -> Array:
    """Roots of the Jacobi polynomial of degree `count`, mapped to [0, 1], ascending."""
    from scipy.special import roots_jacobi

    if count == 0:
        return np.empty(0)
    with np.errstate(all="ignore"):  # SciPy's weights, which we drop, can overflow
        roots = roots_jacobi(count, alpha, beta)[0]
    return (roots + 1) / 2


def _gaps(nodes: Array) -> Array:
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, 1.0)
    return gaps


@_kept
def barycentric_weights(nodes: Array) -> Array:
    """b_j = 1 / prod_k (x_j - x_k), up to a common factor."""
    mantissas, exponents = np.frexp(_gaps(nodes))  # the plain product underflows
    powers = exponents.sum(axis=1)
    weights = np.ldexp(1 / mantissas.prod(axis=1), powers.min() - powers)
    return weights / np.abs(weights).max()


def interpolation_matrix(nodes: Array, points: Array) -> Array:
    """M[i, j] = l_j(points[i]), where l_j is 1 at node j and 0 at the others."""
    gaps = np.asarray(points, dtype=float)[:, None] - nodes
    hits = np.abs(gaps) < 1e-290
    gaps[hits] = 1.0
    matrix = barycentric_weights(nodes) / gaps
    if np.count_nonzero(hits):
        on_node = hits.any(axis=1)
        matrix[on_node] = hits[on_node]
    return matrix / matrix.sum(axis=1, keepdims=True)


def differentiation_matrix(nodes: Array) -> Array:
    """D[i, j] = l_j'(nodes[i]). Rows sum to zero, so constants differentiate exactly."""
    weights = barycentric_weights(nodes)
    matrix = weights / weights[:, None] / _gaps(nodes)
    np.fill_diagonal(matrix, 0.0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


@_kept
def legendre_matrix(nodes: Array) -> Array:
    """The matrix from values at the nodes to coefficients of P_k(2 x - 1)."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


@_kept
def _primitives(nodes: Array) -> Array:
    return legendre.legint(legendre_matrix(nodes), lbnd=-1, scl=0.5)


def integration_matrix(nodes: Array, points: Array) -> Array:
    """A[i, j] = the integral of l_j from 0 to points[i]."""
    points = np.asarray(points, dtype=float)
    primitives = _primitives(nodes)
    matrix = legendre.legvander(2 * points - 1, len(primitives) - 1) @ primitives
    matrix[points == 0] = 0.0
    return matrix
