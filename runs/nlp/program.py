"""A nonlinear program as arrays, and the numbers that may change from one solve to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...discretizations.arrays import Array
from .functions import Functions, sparse_matrix

Value = TypeVar("Value")


@dataclass(eq=False)
class Total:
    """A variable of ours that equals an Integral or a long sum."""

    node: Any
    time: Any  # the ContinuousSet, if this is an Integral with one term a node
    weights: Array
    name: str  # of the Integral, or of the component that holds the sum
    terms: Array = field(default_factory=lambda: np.empty(0, int))  # among the expressions


class Point(NamedTuple):
    """Values and limits. Rows have limits too; the objective's are infinite."""

    x: Array  # NaN where a variable has no value
    lower: Array
    upper: Array
    fixed: Array
    p: Array
    row_lower: Array
    row_upper: Array

    @property
    def equalities(self) -> Array:
        """Which rows are equations."""
        return self.row_lower == self.row_upper

    @property
    def limits_key(self) -> bytes:
        """Equal for two points of a Program that differ in nothing but `x` and `p`."""
        parts = self.lower, self.upper, self.fixed, self.row_lower, self.row_upper
        return b"".join([part.tobytes() for part in parts])


@dataclass(eq=False, kw_only=True)
class Program(ABC):
    """Rows are the constraints, then one equation a Total, then the objective.

    Variables are the model's, then the Totals. Each row is a weighted sum of `expressions`, each
    of which is one Pyomo expression. Multipliers y follow L = objective + y . rows, for either
    sense.
    """

    name: str
    rows: Functions
    expressions: Functions
    constraint_expressions: Array  # which expression each constraint is; -1 if none
    objective_expression: int
    totals: list[Total]
    collocation_rows: Array  # which rows are discretization equations
    rates: Array  # which variables are derivatives
    parameters: list[Any]  # the mutable Params whose values are `Point.p`
    has_objective: bool
    sense: int  # 1 to minimize, -1 to maximize
    variable_name: Callable[[Any], str]
    row_name: Callable[[Any], str]
    given_scaling: Scaling | None = None  # from the `scaling_factor` Suffix; NaN where it has none
    kept: dict[Kept[Any], Any] = field(default_factory=dict, init=False)  # see `Kept`

    @property
    def width(self) -> int:
        """The number of variables, Totals included."""
        return len(self.rates)

    @property
    def variable_count(self) -> int:
        """The number of variables that are not Totals."""
        return self.width - len(self.totals)

    @property
    def constraint_count(self) -> int:
        """The number of rows that are neither a Total's nor the objective."""
        return len(self.constraint_expressions)

    @property
    @abstractmethod
    def source(self) -> Any:
        """The CompiledModel that holds the Params, bounds and fixed values."""

    @abstractmethod
    def read(self) -> Point:
        """The limits, parameters and fixed values, as the source has them now."""

    @abstractmethod
    def pyomo_model(self) -> Any:
        """A discretized Pyomo model on the same mesh, with the same names."""

    def in_declared_order(self, variables: Array) -> Array:
        """Some variables that belong to no phase, in the order in which the model declares them."""
        return variables

    def with_totals(self, x: Array, p: Array) -> Array:
        """x with every Total equal to its sum."""
        x, count = x.copy(), len(self.totals)
        for _ in range(count):  # one round a level of nesting
            x[-count:] = np.nan_to_num(x[-count:], posinf=0, neginf=0)
            change = self.rows.values(x, p)[-count - 1 : -1]
            x[-count:] += change
            if not (np.abs(change) > 1e-14 * np.abs(x[-count:])).any():
                break
        return x


@dataclass(eq=False, kw_only=True)
class ArrayProgram(Program):
    """A Program that was made from another by arrays, with no Pyomo model of its own."""

    origin: Program
    reread: Callable[[], Point]
    build_model: Callable[[], Any]

    @property
    def source(self) -> Any:
        """That of the origin."""
        return self.origin.source

    def read(self) -> Point:
        """Made again from the origin's. The values of free variables mean nothing."""
        return self.reread()

    def pyomo_model(self) -> Any:
        """Made when asked for."""
        return self.build_model()


class Kept(Generic[Value]):
    """One value that a module keeps for each Program, for as long as that lives.

    The module that makes a `Kept` is the only one to read or write it.
    """

    def get(self, program: Program) -> Value | None:
        """What was last put, if anything."""
        return program.kept.get(self)

    def put(self, program: Program, value: Value) -> Value:
        """Keep the value, and return it."""
        program.kept[self] = value
        return value


def program_rows(
    expressions: Functions, constraints: Array, totals: Sequence[Total], objective: int
) -> Functions:
    """The rows of a Program, given which expression each constraint is, and the objective."""
    count, width, own = len(constraints), expressions.linear.shape[1], np.arange(len(totals))
    height = count + len(totals) + 1
    sums = [(count + k, total.terms, total.weights) for k, total in enumerate(totals)]
    weights = [(np.arange(count), constraints, 1.0), *sums, (height - 1, objective, 1.0)]
    rows = expressions.combine(sparse_matrix(weights, (height, len(expressions))))
    if totals:
        rows.linear -= sparse_matrix([(count + own, width - len(own) + own, 1.0)], (height, width))
    return rows


def starting_point(program: Program, point: Point) -> Point:
    """The point with 0 for missing values, moved within the bounds."""
    x = np.where(point.fixed, point.x, np.nan_to_num(point.x).clip(point.lower, point.upper))
    return point._replace(x=program.with_totals(x, point.p))


class Scaling(NamedTuple):
    """IPOPT sees `x / variables` and `rows * factors`."""

    variables: Array
    factors: Array  # the objective's is last
