"""Products of two variables, in which the first can still be replaced by what defines it.

A derivative that is multiplied by the variable length of its element is no longer linear in the
rows. Left as a variable it would double the size of the solver's matrices.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from .copies import copied, stacked
from .csr import from_entries, identity, product, weighted_sum
from .functions import Functions, Group, Terms, joined, rows_of, sparse_matrix
from .kernels import Kernel, multiplied
from .shapes import Node


class _Product(Kernel):
    """A class of its own, so that no product in the model is taken for one of these."""


@cache
def _product() -> _Product:
    variable = Node("variable", None, ())
    return _Product((variable, variable, Node("product", None, (0, 1))))


def _group(first: Array, second: Array) -> Group:
    none = np.empty((len(first), 0), dtype=int)
    return Group(_product(), np.column_stack([first, second]), 1.0 * none, none)


def products(first: Array, second: Array, width: int) -> Functions:
    """One row for each pair of variables."""
    count, terms = len(first), Terms([_group(first, second)])
    return Functions(sparse_matrix([], (count, width)), identity(count), np.zeros(count), terms)


class Products(NamedTuple):
    """Some terms that came from `products`."""

    terms: Array
    first: Array
    second: Array

    @classmethod
    def among(cls, terms: Terms) -> Products | None:
        """All of them, if there are any."""
        own = [k for k, group in enumerate(terms.groups) if isinstance(group.kernel, _Product)]
        if not own:
            return None
        pairs = np.vstack([terms.groups[k].variables for k in own])
        return cls(joined([np.arange(*terms.starts[k : k + 2]) for k in own]), *pairs.T)


def _times_variables(functions: Functions, factors: Array) -> Functions:
    """Each row times a variable. No two rows may share a term."""
    linear, mixing, terms = functions.linear, functions.mixing, functions.terms
    of_term = np.zeros(mixing.shape[1], dtype=int)
    of_term[mixing.indices] = factors[rows_of(mixing)]
    groups = [
        Group(multiplied(group.kernel), np.column_stack([group.variables, own]), *group[2:])
        for group, own in zip(terms.groups, np.split(of_term, terms.starts[1:-1]), strict=False)
    ]
    groups.append(_group(linear.indices, factors[rows_of(linear)]))
    entries = [
        (rows_of(mixing), mixing.indices, mixing.data),
        (rows_of(linear), len(of_term) + np.arange(linear.nnz), linear.data),
    ]
    return Functions(
        sparse_matrix([(np.arange(len(factors)), factors, functions.offset)], linear.shape),
        sparse_matrix(entries, (len(factors), len(of_term) + linear.nnz)),
        np.zeros(len(factors)),
        Terms(groups),
    )


class Substitution:
    """Rows in which each product `v s` is `(v + slope (equation - limit)) s`, where v cancels.

    They have the same solutions, and only the multipliers of those equations differ.

    Args:
        rows: With the products.
        found: Those whose first variable is to be replaced.
        equations: For each, a row that is linear in that variable.
        slopes: For each, minus the inverse of the variable's coefficient there.
        limits: Of every row.
    """

    def __init__(
        self, rows: Functions, found: Products, equations: Array, slopes: Array, limits: Array
    ) -> None:
        (height, width), each = rows.linear.shape, np.arange(len(equations))
        defined = copied(rows, equations, lambda _, variables: variables, width)
        defined.linear.data[defined.linear.indices == found.first[rows_of(defined.linear)]] = 0.0
        defined.linear.eliminate_zeros()
        defined.offset -= limits[equations]
        both = stacked([rows, _times_variables(defined, found.second)], width)
        onto_equations = from_entries(found.terms, each, slopes, (rows.mixing.shape[1], len(each)))
        self._uses = product(rows.mixing, onto_equations)
        self._equations, self._factors = equations, found.second
        every = np.arange(height)
        entries = [
            (every, every, 1.0),
            (rows_of(self._uses), height + self._uses.indices, self._uses.data),
        ]
        self.rows = both.combine(sparse_matrix(entries, (height, len(both))))
        self.rows.mixing.data[np.isin(self.rows.mixing.indices, found.terms)] = 0.0
        self.rows.mixing.eliminate_zeros()

    def original_multipliers(self, y: Array, x: Array) -> Array:
        """From those of `rows`."""
        moved = weighted_sum(self._uses, y) * x[self._factors]
        return y + np.bincount(self._equations, moved, len(y))
