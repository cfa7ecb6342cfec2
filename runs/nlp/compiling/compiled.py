"""A Program that is tied to the Pyomo model it was compiled from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np
from pyomo.core import Var, value

from ....discretizations.arrays import Array
from ....discretizations.dae import pyomo_internals as internals
from ....discretizations.errors import ModelError, listing
from ..functions import Group
from ..kernels import evaluate
from ..program import Point, Program
from .declarations import Declarations, ids_of, refuse
from .structure import Structure, same_objects

_OUTSIDE = 1e-8  # relative; a solver's own answer may lie that far beyond a bound


class Numbering:
    """Positions for distinct objects in order of first appearance, with `last` at the end."""

    def __init__(self, lists: Sequence[Sequence[Any]], last: Sequence[Any] = ()) -> None:
        flat = [*last, *chain.from_iterable(lists)]
        self._ids, firsts, inverse = np.unique(ids_of(flat), return_index=True, return_inverse=True)
        order = np.roll(np.argsort(firsts), -len(last))
        self._position = np.empty(len(order), dtype=int)
        self._position[order] = np.arange(len(order))
        self.objects = [flat[k] for k in firsts[order].tolist()]
        cuts = np.cumsum([len(last), *map(len, lists)])
        self.positions = np.split(self._position[inverse], cuts)[1:-1]

    def find(self, objects: Sequence[Any]) -> Array:
        """The position of each object, or -1."""
        if not self.objects:
            return np.full(len(objects), -1)
        ids = ids_of(objects)
        nearest = np.searchsorted(self._ids, ids).clip(max=len(self._ids) - 1)
        return np.where(self._ids[nearest] == ids, self._position[nearest], -1)


@dataclass(eq=False, kw_only=True)
class CompiledModel(Program):
    """It reads its numbers from the model's components, and writes its results to them."""

    structure: Structure
    named: list[Any]  # each named Expression, then what it held when compiled
    variables: Numbering
    constraints: list[Any]
    spans: list[tuple[Any, slice]]  # the rows of each Constraint
    groups: list[tuple[Group, Array]]  # with the expressions that are their instances
    integers: Array = field(init=False)  # the free integer variables, as last read
    _limits: Array | None = field(default=None, init=False)  # of each expression, as last read
    _row_limits: tuple[Array, Array] | None = field(default=None, init=False)
    _declarations: Declarations | None = field(default=None, init=False)

    @property
    def model(self) -> Any:
        """The model or Block."""
        return self.structure.model

    @property
    def source(self) -> CompiledModel:
        """Itself."""
        return self

    def pyomo_model(self) -> Any:
        """The one that was compiled."""
        return self.model

    def in_declared_order(self, variables: Array) -> Array:
        """Some variables that belong to no phase, in the order in which the model declares them."""
        members = [self.variables.objects[k] for k in variables]
        owners = {id(member.parent_component()) for member in members}
        declared = [list(v.values()) for v in self.model.component_objects(Var) if id(v) in owners]
        return variables[np.argsort(Numbering(declared).find(members), kind="stable")]

    @cached_property
    def pyomo_variables(self) -> list[Any]:
        """The variables that are not Totals."""
        return self.variables.objects[: len(self.variables.objects) - len(self.totals)]

    @cached_property
    def row_numbers(self) -> Numbering:
        """From constraints to rows."""
        return Numbering([self.constraints])

    def is_current(self, structure: Structure, with_defects: bool = True) -> bool:
        """Whether the model still has exactly the expressions that were compiled.

        A discretization equation that anyone has read counts as changed, so `with_defects` can
        leave those out.
        """
        now, then = structure, self.structure
        if not with_defects:
            now, then = now.without_defects(), then.without_defects()
        contents = [node.expr for node in self.named[::2]]
        return now.same_as(then) and same_objects(contents, self.named[1::2])

    def refuse_integers(self) -> None:
        """For a solver that cannot choose them. Call `read` first."""
        if len(self.integers):
            names = listing(self.pyomo_variables[k].name for k in self.integers[:7])
            raise ModelError(
                f"{names}: integer or binary, and this solver is for continuous variables only. "
                "Fix them, relax them with the transformation 'core.relax_integer_vars', or "
                "choose a mixed-integer solver."
            )

    def _read_row_limits(self, x: Array, fixed: Array, p: Array) -> tuple[Array, Array]:
        first_time = self._limits is None
        if self._row_limits and not any(group.kernel.limits_vary for group, _ in self.groups):
            return self._row_limits
        limits = np.zeros((len(self.expressions), 2)) if self._limits is None else self._limits
        for group, instances in self.groups:
            if first_time or group.kernel.limits_vary:
                values = np.zeros(group.variables.shape)
                for k in group.kernel.in_limits:
                    values[:, k] = x[group.variables[:, k]]
                    for loose in group.variables[~fixed[group.variables[:, k]], k][:1]:
                        raise ModelError(
                            f"'{self.variables.objects[loose].name}' is a limit of a ranged "
                            "constraint and is not fixed. Write two inequalities."
                        )
                limits[instances] = evaluate(group.kernel.limits, values, group.data(p))
        self._limits = limits
        parts = limits[self.constraint_expressions], np.zeros((len(self.totals), 2))
        low, high = np.vstack([*parts, [-np.inf, np.inf]]).T
        for row in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise ModelError(
                f"'{self.row_name(row)}' has the limits {low[row]:g} and {high[row]:g}, between "
                "which there is no number. Correct one."
            )
        self._row_limits = low, high
        return low, high

    def read(self) -> Point:
        """The model's present values, bounds and parameters.

        The `integers` count as fixed: only a solver that reads the model itself can move them.
        """
        variables, declared = self.pyomo_variables, self._declarations
        if declared is None or not declared.is_current():
            declared = self._declarations = Declarations(variables, len(self.totals))
        lower, upper, held, fixed, pinned, self.integers = declared.bounds()
        x = np.array(internals.values_of(variables) + [0.0] * len(self.totals), dtype=float)
        given = x.take(fixed)
        if np.count_nonzero((lower.take(fixed) < given) & (given < upper.take(fixed))) < len(fixed):
            self._check_fixed(fixed, given, lower[fixed], upper[fixed])
        p = np.array([value(parameter, exception=False) for parameter in self.parameters], float)
        refuse(self.parameters, np.isnan(p), "used but without a value. Set one")
        if len(pinned):
            x[pinned] = lower[pinned]
        if len(integers := self.integers):
            x[integers] = np.nan_to_num(x[integers]).clip(lower[integers], upper[integers])
        low, high = self._read_row_limits(x, held, p)
        return Point(x, lower.copy(), upper.copy(), held.copy(), p, low.copy(), high.copy())

    def _check_fixed(self, positions: Array, x: Array, lower: Array, upper: Array) -> None:
        variables = [self.pyomo_variables[k] for k in positions.tolist()]
        refuse(variables, ~np.isfinite(x), "fixed without a finite value. Pass one to fix()")
        slack = _OUTSIDE * np.maximum(1.0, np.abs(x))
        outside = (x + slack < lower) | (x - slack > upper)
        refuse(variables, outside, "fixed outside the bounds. Change the value or the bound")

    def write(self, x: Array) -> None:
        """Give the model's variables these values, where they are finite."""
        variables = self.pyomo_variables
        values = x[: len(variables)]
        if np.count_nonzero(finite := np.isfinite(values)) < len(values):
            variables, values = list(compress(variables, finite)), values[finite]
        internals.store_values(variables, values.tolist())
