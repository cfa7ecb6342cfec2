"""Copy, renumber, stack and compare Functions, without compiling anything again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...discretizations.arrays import Array
from .csr import INDEX, from_parts, take_rows
from .functions import Functions, Group, Terms, joined, rows_of

# From which of the copies uses a variable, and its position, to the position in that copy.
Renumbering = Callable[[Array, Array], Array]


def _with_columns(matrix: Any, columns: Array, width: int) -> Any:
    moved = from_parts(matrix.data.copy(), columns.astype(INDEX), matrix.indptr.copy(), width)
    moved.sum_duplicates()
    return moved


def widened(matrix: Any, height: int, width: int) -> Any:
    """A CSR array with empty rows and columns added at its end."""
    starts = np.pad(matrix.indptr, (0, height - matrix.shape[0]), mode="edge")
    return from_parts(matrix.data, matrix.indices, starts, width)


def copied(
    functions: Functions, rows: Array, renumber: Renumbering, width: int, first_parameter: int = 0
) -> Functions:
    """Some rows, perhaps many times over, each on variables of its own.

    Args:
        functions: The originals.
        rows: The original of each copy.
        renumber: Where each copy finds its variables.
        width: The number of variables after renumbering.
        first_parameter: Where the originals' parameters start in the new `p`.
    """
    linear, mixing = take_rows(functions.linear, rows), take_rows(functions.mixing, rows)
    terms, order = functions.terms, np.argsort(mixing.indices, kind="stable")
    originals, users = mixing.indices[order], rows_of(mixing)[order]
    cuts, groups = np.searchsorted(originals, terms.starts), []
    for group, start, low, high in zip(terms.groups, terms.starts, cuts, cuts[1:], strict=False):
        if low < high:
            kernel, variables, constants, parameters = group.take(originals[low:high] - start)
            variables = renumber(users[low:high, None], variables)
            groups.append(Group(kernel, variables, constants, parameters + first_parameter))
    return Functions(
        _with_columns(linear, renumber(rows_of(linear), linear.indices), width),
        _with_columns(mixing, np.argsort(order), len(order)),
        functions.offset[rows],
        Terms(groups),
    )


def renumbered(parts: Sequence[Functions], positions: Array, width: int) -> list[Functions]:
    """Functions that share their terms, with variable k at `positions[k]`."""
    terms = Terms([g._replace(variables=positions[g.variables]) for g in parts[0].terms.groups])
    return [
        Functions(
            _with_columns(part.linear, positions[part.linear.indices], width),
            part.mixing,
            part.offset,
            terms,
        )
        for part in parts
    ]


def linear_functions(matrix: Any) -> Functions:
    """The rows `matrix @ x`."""
    height = matrix.shape[0]
    no_terms = from_parts(np.empty(0), np.empty(0, INDEX), np.zeros(height + 1, INDEX), 0)
    return Functions(matrix, no_terms, np.zeros(height), Terms([]))


def stacked(parts: Sequence[Functions], width: int) -> Functions:
    """The rows of each part in turn. The terms of the first keep their numbers."""
    parts = [parts[0], *filter(len, parts[1:])]
    if len(parts) == 1 and parts[0].linear.shape[1] == width:
        return parts[0]
    firsts = np.cumsum([0, *(part.mixing.shape[1] for part in parts)])

    def stack(matrices: list[Any], shifts: Array, columns: int) -> Any:
        data = joined([matrix.data for matrix in matrices], float)
        indices = joined([m.indices + k for m, k in zip(matrices, shifts, strict=False)], INDEX)
        counts = joined([np.zeros(1, INDEX), *(np.diff(m.indptr) for m in matrices)], INDEX)
        return from_parts(data, indices, np.cumsum(counts), columns)

    return Functions(
        stack([part.linear for part in parts], 0 * firsts, width),
        stack([part.mixing for part in parts], firsts, firsts[-1]),
        joined([part.offset for part in parts], float),
        Terms([group for part in parts for group in part.terms.groups]),
    )


def _mixed(numbers: Array) -> Array:
    """Each 64-bit pattern scrambled, by a multiplication and two shifts."""
    bits = np.ascontiguousarray(numbers).view(np.uint64)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)  # 2**64 / golden ratio
    return bits ^ (bits >> np.uint64(29))


def fingerprints(functions: Functions, p: Array, labels: Array | None = None) -> Array:
    """A hash of each row, equal for rows that have the same form, numbers and variables.

    Variables with the same entry in `labels` count as the same.
    """
    linear, mixing = functions.linear, functions.mixing
    names = _mixed(1.0 + (np.arange(linear.shape[1]) if labels is None else labels))
    of_terms = []
    for group in functions.terms.groups:
        inputs = np.hstack([names[group.variables], _mixed(group.data(p) + 0.0)])
        places = _mixed(float(id(group.kernel)) + np.arange(inputs.shape[1]))
        of_terms.append(_mixed(inputs + places).sum(axis=1))
    found = _mixed(functions.offset + 0.0)  # adding zero makes -0.0 into 0.0
    for matrix, columns in ((linear, names), (mixing, joined(of_terms, np.uint64))):
        np.add.at(found, rows_of(matrix), _mixed(_mixed(matrix.data) + columns[matrix.indices]))
    return found
