"""The smaller problem that IPOPT sees.

Fixed variables and constant rows go. So does each derivative or Total that appears only
linearly and that one equation defines: that equation is substituted into the other rows, which
is a sparse row operation `combination @ rows`. Multipliers come back through its transpose.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from .csr import INDEX, from_entries, identity, product, take_rows, times, weighted_sum
from .functions import ONE, Functions, rows_of
from .products import Products, Substitution
from .program import Kept, Point, Program

# Substituting a derivative that enters more rows than this fills the Jacobian more than it saves.
MOST_USES = 16
_DENSE = 48  # entries per row, as under one polynomial of that degree
_ROUNDS = 4  # one for derivatives, and one for each level of nested Totals
_SUBSTITUTABLE: Kept[Array] = Kept()
_LAST: Kept[tuple[bytes, Reduction]] = Kept()  # with the limits that it last served


class _Round(NamedTuple):
    variables: Array
    solution: Any  # takes the residuals of the original rows to the change in the variables


def _merged(rows: Array, columns: Array, width: int) -> tuple[Array, Array, Array]:
    """The distinct positions, and which of them each entry is."""
    keys = rows.astype(np.int64) * width + columns
    order = np.argsort(keys, kind="stable")  # quick, since they come in long sorted runs
    keys = keys[order]
    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    places = np.empty(len(keys), dtype=INDEX)
    places[order] = np.cumsum(is_new, dtype=INDEX) - 1
    firsts = order[is_new]
    return rows[firsts], columns[firsts], places


def _pivots(linear: Any, usable: Array, candidates: Array) -> tuple[Array, Array, Array]:
    """The candidates that are alone in a usable row; one such row for each, and -1 / its slope."""
    on_rows = rows_of(linear)
    open_ = np.flatnonzero(usable[on_rows] & candidates[linear.indices])
    alone = open_[np.bincount(on_rows[open_])[on_rows[open_]] == 1]
    variables, firsts = np.unique(linear.indices[alone], return_index=True)
    return variables, on_rows[alone[firsts]], -1 / linear.data[alone[firsts]]


class Reduction:
    """Depends on which variables are fixed or bounded and which rows are equations.

    With `Products` it also depends on the limits of the rows.

    Attributes:
        rows: The Program's, but with no substituted variable in a product.
    """

    def __init__(self, program: Program, point: Point) -> None:
        key = self.key_of(program, point)
        self.program, self._key = program, b"".join(part.tobytes() for part in key)
        candidates, equalities, unlimited, fixed, limits = key
        usable, self.rows = equalities & ~program.collocation_rows, program.rows
        variables, pivots, slopes = _pivots(self.rows.linear, usable, candidates)
        self._substitution: Substitution | None = None
        if found := Products.among(self.rows.terms):
            candidates[found.first] = False  # but for those of the first round
            if (known := np.isin(found.first, variables)).any():
                found = Products(*(part[known] for part in found))
                at = np.searchsorted(variables, found.first)
                self._substitution = Substitution(self.rows, found, pivots[at], slopes[at], limits)
                self.rows = self._substitution.rows
        rows, linear = self.rows, self.rows.linear
        combination = identity(len(program.rows))
        alive = np.arange(len(program.rows))
        eliminated = np.zeros(len(fixed), dtype=bool)
        self.rounds: list[_Round] = []
        for _ in range(_ROUNDS):
            if not len(variables):
                break
            solution = from_entries(variables, pivots, slopes, linear.shape[::-1])
            self.rounds.append(_Round(variables, product(solution, combination)))
            others = np.delete(np.arange(len(alive)), pivots)
            step = take_rows(identity(len(alive)) + product(linear, solution), others)
            combination, linear = product(step, combination), product(step, linear)
            alive = alive[others]
            eliminated[variables] = True
            linear.data[eliminated[linear.indices]] = 0.0
            linear.eliminate_zeros()
            variables, pivots, slopes = _pivots(linear, usable[alive], candidates)

        mixing = product(combination, rows.mixing)
        mixed = Functions(linear, mixing, np.zeros(len(alive)), rows.terms)
        entry_rows, entry_columns, factors, sources = mixed.entries
        wanted = ~unlimited[alive]
        wanted[-1] = True
        live = ~fixed[entry_columns] & wanted[entry_rows]
        varies = np.bincount(entry_rows[live], minlength=len(alive)) > 0
        self.constant_rows = alive[~varies]
        self.constant_combination = take_rows(combination, np.flatnonzero(~varies))
        varies[-1] = True
        self.kept_rows = alive[varies]  # the objective is last
        self.combination, self.linear, self.mixing = (
            take_rows(matrix, np.flatnonzero(varies)) for matrix in (combination, linear, mixing)
        )
        used = np.bincount(entry_columns[live], minlength=len(fixed)) > 0
        self.free = np.flatnonzero(used)
        self.unused = ~used & ~fixed & ~eliminated

        new_row, new_column = np.cumsum(varies, dtype=INDEX) - 1, np.cumsum(used, dtype=INDEX) - 1
        self.jacobian_rows, self.jacobian_columns, places = _merged(
            new_row[entry_rows[live]], new_column[entry_columns[live]], len(self.free)
        )
        # Takes the terms' gradients, followed by a 1, to the nonzeros of the Jacobian.
        shape = len(self.jacobian_rows), len(rows.terms.gradient_term) + 1
        self.jacobian_map = from_entries(places, sources[live], factors[live], shape)
        terms, first, second, doubling = rows.terms.hessian_pattern
        is_mixed = np.bincount(self.mixing.indices, minlength=self.mixing.shape[1]) > 0
        live = used[first] & used[second] & is_mixed[terms]
        first, second = new_column[first[live]], new_column[second[live]]
        self.hessian_rows, self.hessian_columns, places = _merged(
            np.maximum(first, second), np.minimum(first, second), len(self.free)
        )
        shape = len(self.hessian_rows), len(live)
        self.hessian_map = from_entries(places, np.flatnonzero(live), doubling[live], shape)

    @property
    def is_dense(self) -> bool:
        """Whether the discretization equations are those of a polynomial of high degree."""
        own = self.program.collocation_rows[self.kept_rows]
        return bool(np.count_nonzero(own[self.jacobian_rows]) > _DENSE * np.count_nonzero(own))

    @property
    def keeps_rates(self) -> bool:
        """Whether some derivatives remain as variables."""
        return bool(self.program.rates[self.free].any())

    @staticmethod
    def key_of(program: Program, point: Point) -> tuple[Array, ...]:
        """Everything about a point that a Reduction depends on."""
        if (substitutable := _SUBSTITUTABLE.get(program)) is None:
            uses = np.bincount(program.rows.linear.indices, minlength=len(point.x))
            substitutable = program.rates & (uses <= MOST_USES)
            substitutable[program.variable_count :] = True
            terms = program.rows.terms
            nonlinear = terms.gradient_variable
            if found := Products.among(terms):
                nonlinear = np.delete(nonlinear, terms.firsts[found.terms])
            substitutable[nonlinear] = False
            _SUBSTITUTABLE.put(program, substitutable)
        unbounded = np.isinf(point.lower) & np.isinf(point.upper)
        return (
            substitutable & unbounded & ~point.fixed,
            point.equalities,
            (point.row_lower == -np.inf) & (point.row_upper == np.inf),
            point.fixed,
            point.row_lower[: None if Products.among(program.rows.terms) else 0],
        )

    @classmethod
    def of(cls, program: Program, point: Point) -> Reduction:
        """The program's last Reduction if it still holds, or a new one."""
        (before, last), limits = _LAST.get(program) or (None, None), point.limits_key
        if last is None or limits != before:
            key = b"".join(part.tobytes() for part in cls.key_of(program, point))
            last = last if last is not None and last._key == key else cls(program, point)
            _LAST.put(program, (limits, last))
        return last

    def offsets(self, point: Point) -> tuple[Array, Array]:
        """What to take from each original row so that equations read `= 0`, and the new offset."""
        shift = np.where(point.equalities, point.row_lower, 0.0)
        return shift, times(self.combination, self.rows.offset - shift)

    def all_multipliers(self, y: Array, x: Array) -> Array:
        """One for each of the Program's rows, from those of the constraints that were kept."""
        y = weighted_sum(self.combination, np.concatenate([y, ONE]))
        return self._substitution.original_multipliers(y, x) if self._substitution else y

    def restore(self, x: Array, point: Point) -> tuple[Array, Array]:
        """x with the substituted variables at their values, and the rows there."""
        rows, x = self.rows, x.copy()
        for step in self.rounds:
            x[step.variables] = 0.0
        shift, values = np.where(point.equalities, point.row_lower, 0.0), rows.values(x, point.p)
        for step in reversed(self.rounds):
            change = times(step.solution, values - shift)
            x += change
            values = times(rows.linear, change, values)
        return x, values
