"""Vector functions of the form `linear @ x + mixing @ terms(x) + offset`, with derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from .csr import INDEX, from_entries, from_parts, product, ranges, take_rows, times, weighted_sum
from .kernels import Kernel, Mapped

ONE = np.ones(1)


class Group(NamedTuple):
    """Every instance of one shape, a row each."""

    kernel: Kernel
    variables: Array  # positions in x
    constants: Array
    parameters: Array  # positions in p

    def take(self, instances: Array) -> Group:
        """Some of the instances."""
        return Group(self.kernel, *(array.take(instances, axis=0) for array in self[1:]))

    def data(self, p: Array) -> Array:
        """The second input of the kernel's functions."""
        return np.hstack([self.constants, p[self.parameters]])


def joined(parts: Sequence[Any], dtype: Any = int) -> Array:
    """The parts flattened and concatenated; there may be none."""
    return np.concatenate([np.empty(0, dtype), *parts], axis=None, dtype=dtype)


def forget_cached(*owners: Any) -> None:
    """Drop what the objects' cached properties hold, to be computed again if it is read."""
    for owner in owners:
        for name in list(vars(owner)):
            if isinstance(getattr(type(owner), name, None), cached_property):
                del vars(owner)[name]


def largest_by(labels: Array, numbers: Array, count: int) -> Array:
    """For each of `count` labels, the largest of its finite numbers, and at least zero."""
    found = np.zeros(count)
    np.maximum.at(found, labels, np.where(np.isfinite(numbers), numbers, 0.0))
    return found


def sparse_matrix(triplets: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """A CSR array from (rows, columns, values), each of which is broadcast. Zeros are dropped."""
    spread = [np.broadcast_arrays(*triplet) for triplet in triplets]
    rows, columns = (joined([triplet[k] for triplet in spread], INDEX) for k in (0, 1))
    data = joined([triplet[2] for triplet in spread], float)
    matrix = from_entries(rows, columns, data, shape)
    matrix.eliminate_zeros()
    return matrix


def rows_of(matrix: Any) -> Array:
    """The row of each stored entry of a CSR array, at less cost than `tocoo`."""
    assert matrix.format == "csr"
    return np.arange(matrix.shape[0], dtype=INDEX).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def columns_in(matrix: Any, rows: Array) -> tuple[Array, Array]:
    """The entries in some rows of a CSR array: which of `rows` each is in, and its column."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    return np.repeat(np.arange(len(rows)), counts), matrix.indices[ranges(starts, counts)]


class Terms:
    """The nonlinear rests of some groups. Results live in reused buffers; do not change them."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        counts = [len(group.variables) for group in groups]
        self.starts = np.array([0, *accumulate(counts)])
        inputs = [group.variables.take(group.kernel.nonlinear, axis=1) for group in groups]
        self.gradient_variable = joined(inputs)
        # The length of each term's gradient, and where it starts.
        self.widths = np.array([part.shape[1] for part in inputs], dtype=int).repeat(counts)
        self.firsts = self.widths.cumsum() - self.widths
        self.gradient_term = np.arange(self.starts[-1]).repeat(self.widths)
        self._gathered = np.empty(len(self.gradient_variable))
        self._inputs = self._split(self._gathered, [part.shape[1] for part in inputs])
        self._weights = np.empty(self.starts[-1])
        self._p: Array | None = None
        self._last = b""  # the bytes of `_gathered`
        self._current: set[str] = set()  # the buffers that hold results for the last x and p

    @cached_property
    def _data(self) -> list[Array]:
        """Each group's constants, then room for its parameters."""
        return [np.hstack([g.constants, np.empty(g.parameters.shape)]) for g in self.groups]

    def _split(self, flat: Array, widths: Sequence[int]) -> list[Array]:
        parts, start = [], 0
        for group, width in zip(self.groups, widths, strict=True):
            count = len(group.variables)
            parts.append(flat[start : start + count * width].reshape(count, width))
            start += count * width
        return parts

    def _bind(self, functions: Sequence[Any]) -> tuple[Array, list[Mapped]]:
        widths = [function.nnz_out(0) for function in functions]
        flat = np.empty(sum(len(g.variables) * n for g, n in zip(self.groups, widths, strict=True)))
        weights = self._split(self._weights, [1] * len(widths))
        parts = zip(
            functions, self._split(flat, widths), self._inputs, self._data, weights, strict=True
        )
        return flat, [
            Mapped(f, list(inputs[: f.n_in()]), out) for f, out, *inputs in parts if out.size
        ]

    @cached_property
    def _values(self) -> tuple[Array, list[Mapped]]:
        return self._bind([group.kernel.value for group in self.groups])

    @cached_property
    def _gradients(self) -> tuple[Array, list[Mapped]]:
        return self._bind([group.kernel.gradient for group in self.groups])

    @cached_property
    def _hessians(self) -> tuple[Array, list[Mapped]]:
        return self._bind([group.kernel.hessian[0] for group in self.groups])

    def _move_to(self, x: Array, p: Array) -> None:
        if p is not self._p:
            for data, group in zip(self._data, self.groups, strict=True):
                if group.parameters.size:
                    data[:, group.constants.shape[1] :] = p[group.parameters]
            self._p, self._current = p, set()
        now = x.take(self.gradient_variable, None, self._gathered, "clip").tobytes()
        if now != self._last:
            self._last, self._current = now, set()

    def _results(self, name: str) -> Array:
        results, functions = getattr(self, name)
        if name not in self._current:
            for mapped in functions:
                mapped.run()
            self._current.add(name)
        return results

    def release(self) -> None:
        """Free the buffers of the results."""
        self._p = None
        forget_cached(self)

    def values(self, x: Array, p: Array) -> Array:
        """One value a term. Pass a new array `p` when parameters change."""
        self._move_to(x, p)
        return self._results("_values")

    def gradients(self, x: Array, p: Array) -> Array:
        """Entries at `gradient_term` and `gradient_variable`."""
        self._move_to(x, p)
        return self._results("_gradients")

    def values_and_gradients(self, x: Array, p: Array) -> tuple[Array, Array]:
        """Both, a little more quickly."""
        return self.values(x, p), self._results("_gradients")

    def hessians(self, x: Array, p: Array, weights: Array) -> Array:
        """Entries at `hessian_pattern`, each times its term's weight."""
        self._weights[:] = weights
        self._move_to(x, p)
        self._current.discard("_hessians")
        return self._results("_hessians")

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array, Array, Array]:
        """For each entry: its term, two variables, and a factor for the lower triangle."""
        terms, firsts, seconds, factors = [], [], [], []
        for start, group in zip(self.starts, self.groups, strict=False):
            _, rows, columns = group.kernel.hessian
            variables = group.variables[:, group.kernel.nonlinear]
            terms.append(np.repeat(start + np.arange(len(variables)), len(rows)))
            firsts.append(variables[:, rows])
            seconds.append(variables[:, columns])
            # Two inputs of a shape can be one variable; both cross terms then land on the diagonal.
            factors.append(1.0 + ((firsts[-1] == seconds[-1]) & (rows != columns)))
        return joined(terms), joined(firsts), joined(seconds), joined(factors, float)


class Functions:
    """Rows `linear @ x + mixing @ terms(x, p) + offset`."""

    def __init__(self, linear: Any, mixing: Any, offset: Array, terms: Terms) -> None:
        self.linear, self.mixing, self.offset, self.terms = linear, mixing, offset, terms

    def __len__(self) -> int:
        return len(self.offset)

    def combine(self, matrix: Any) -> Functions:
        """The rows `matrix @ self`."""
        linear, mixing = product(matrix, self.linear), product(matrix, self.mixing)
        return Functions(linear, mixing, times(matrix, self.offset), self.terms)

    def take(self, rows: Array) -> Functions:
        """Some rows, with only the terms that they need."""
        mixing = take_rows(self.mixing, rows)
        is_needed = np.bincount(mixing.indices, minlength=mixing.shape[1]) > 0
        needed, places = is_needed.nonzero()[0], (is_needed.cumsum() - 1).take(mixing.indices)
        cuts = np.searchsorted(needed, self.terms.starts)
        groups = [
            group.take(needed[cuts[k] : cuts[k + 1]] - self.terms.starts[k])
            for k, group in enumerate(self.terms.groups)
            if cuts[k] < cuts[k + 1]
        ]
        mixing = from_parts(mixing.data, places, mixing.indptr, len(needed))
        return Functions(take_rows(self.linear, rows), mixing, self.offset[rows], Terms(groups))

    def view(self, rows: Array) -> Functions:
        """Some rows. If they need most of the terms, they share those and their last results."""
        mixing = take_rows(self.mixing, rows)
        if 2 * np.count_nonzero(np.bincount(mixing.indices)) <= mixing.shape[1]:
            return self.take(rows)
        return Functions(take_rows(self.linear, rows), mixing, self.offset[rows], self.terms)

    def values(self, x: Array, p: Array) -> Array:
        """Every row."""
        return times(self.mixing, self.terms.values(x, p), times(self.linear, x)) + self.offset

    @cached_property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """Jacobian contributions: row, column, and a factor on an entry of `(gradients, 1)`."""
        terms, mixing, linear = self.terms, self.mixing, self.linear
        # Each nonzero of `mixing` brings in the whole gradient of its term.
        counts = terms.widths[mixing.indices] * (mixing.data != 0)
        sources = ranges(terms.firsts[mixing.indices], counts)
        return (
            joined([np.repeat(rows_of(mixing), counts), rows_of(linear)], INDEX),
            joined([terms.gradient_variable[sources], linear.indices], INDEX),
            joined([np.repeat(mixing.data, counts), linear.data], float),
            joined([sources, np.full(linear.nnz, len(terms.gradient_term), INDEX)], INDEX),
        )

    def entry_values(self, x: Array, p: Array) -> Array:
        """The values of `entries`; those at one position add."""
        _, _, factors, sources = self.entries
        return factors * np.concatenate([self.terms.gradients(x, p), ONE]).take(sources)

    def jacobian(self, x: Array, p: Array) -> Any:
        """Sparse, with the same pattern at every x."""
        return from_entries(*self.entries[:2], self.entry_values(x, p), self.linear.shape)

    @cached_property
    def incidence(self) -> Any:
        """Sparse: true where a row holds a variable."""
        flags = np.ones(len(self.entries[0]), dtype=bool)
        return from_entries(*self.entries[:2], flags, self.linear.shape)

    def variables_in(self, rows: Array) -> tuple[Array, Array]:
        """Each use of a variable in some rows: which of `rows` it is in, and the variable."""
        which, linear = columns_in(self.linear, rows)
        owners, terms = columns_in(self.mixing, rows)
        widths = self.terms.widths[terms]
        nonlinear = self.terms.gradient_variable[ranges(self.terms.firsts[terms], widths)]
        return joined([which, np.repeat(owners, widths)]), joined([linear, nonlinear])

    def used_by(self, rows: Array) -> Array:
        """Which variables are in some of the rows. Both are masks."""
        used, terms = np.zeros(self.linear.shape[1], bool), np.zeros(self.mixing.shape[1], bool)
        for flags, matrix in ((used, self.linear), (terms, self.mixing)):
            flags[matrix.indices[rows.repeat(np.diff(matrix.indptr)) & (matrix.data != 0)]] = True
        used[self.terms.gradient_variable[terms[self.terms.gradient_term]]] = True
        return used

    def gradient(self, x: Array, p: Array, weights: Array) -> Array:
        """The gradient of `weights @ rows`. Rows of weight zero need not be differentiable."""
        on_terms = weighted_sum(self.mixing, weights)[self.terms.gradient_term]
        with np.errstate(invalid="ignore"):
            parts = np.where(on_terms != 0, on_terms * self.terms.gradients(x, p), 0.0)
        nonlinear = np.bincount(self.terms.gradient_variable, parts, len(x))
        return weighted_sum(self.linear, weights) + nonlinear

    def hessian_entries(self, x: Array, p: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and values of `hessian`, where they are not zero. Some may add."""
        on_terms = weighted_sum(self.mixing, weights)
        terms, first, second, factors = self.terms.hessian_pattern
        values = self.terms.hessians(x, p, on_terms)
        kept = ((on_terms.take(terms) != 0) & (values != 0)).nonzero()[0]
        first, second, values = first.take(kept), second.take(kept), (factors * values).take(kept)
        mirrored = first != second
        parts = (first, second[mirrored]), (second, first[mirrored]), (values, values[mirrored])
        rows, columns, values = map(np.concatenate, parts)
        return rows, columns, values

    def hessian(self, x: Array, p: Array, weights: Array) -> Any:
        """The Hessian of `weights @ rows`, sparse and symmetric."""
        matrix = from_entries(*self.hessian_entries(x, p, weights), (len(x), len(x)))
        matrix.eliminate_zeros()
        return matrix
