"""A shape split into its limits, its linear part and its nonlinear rest."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....discretizations.arrays import Array
from ...concurrency import signals_held
from ..shapes import RELATIONS, Shape, used_by, variables_among
from .mapping import KernelFunction
from .symbolic import Call, binary, column, symbolic, total_jacobian

_VARYING = ("variable", "parameter", "call")  # steps whose values may change between solves


class _Sides(NamedTuple):
    """`low <= left - right <= high`, as Pyomo normalizes a constraint.

    Each is the position of a step, or None if it is missing. A limit may also be "zero".
    """

    low: Any
    left: int
    right: int | None
    high: Any


def _sides(shape: Shape) -> _Sides:
    root = shape[-1]
    if root.operation not in RELATIONS:
        return _Sides(None, len(shape) - 1, None, None)
    if root.operation == "between":
        low, body, high = root.operands
        return _Sides(low, body, None, high)
    (left, right), equal = root.operands, root.operation == "equal"
    left_varies, right_varies = root.detail[1]
    if not right_varies:
        return _Sides(right if equal else None, left, None, right)
    if not left_varies:
        return _Sides(left, right, None, left if equal else None)
    return _Sides("zero" if equal else None, left, right, "zero")


def _used_nonlinearly(shape: Shape, body: set[int]) -> set[int]:
    """The steps of the body that it reaches other than by sums and constant factors."""
    varies: list[bool] = []
    roots: list[int] = []
    for k, (operation, _, operands, _) in enumerate(shape):
        varying = [varies[j] for j in operands]
        varies.append(operation in _VARYING or any(varying))
        linear = (
            operation in ("sum", "negation", "named")
            or (operation == "product" and not all(varying))
            or (operation == "division" and not varying[1])
        )
        if k in body and not linear:
            roots += operands
    return used_by(shape, roots)


class Kernel:
    """body = coefficients(c) . v[linear] + rest(v[nonlinear], c, p), between two limits.

    Here v, c and p are the shape's variables, constants and parameters, of lengths `sizes`.
    The rest and its derivatives take v[nonlinear] first, then c and p together as the data.
    """

    @signals_held()
    def __init__(self, shape: Shape) -> None:
        self.shape, self.sides, self._symbols = shape, _sides(shape), symbolic(shape)
        self.sizes = tuple(vector.numel() for vector in self._symbols[:3])
        body = used_by(shape, (self.sides.left, self.sides.right))
        limits = used_by(shape, (self.sides.low, self.sides.high))
        nonlinear = _used_nonlinearly(shape, body)
        self.nonlinear = variables_among(shape, nonlinear)
        self.linear = variables_among(shape, body - nonlinear)
        self.in_limits = variables_among(shape, limits)
        self.has_rest = bool(self.nonlinear) or self._any_among(body, ("parameter", "call"))
        self.limits_vary = self._any_among(limits, _VARYING)
        self.calls, self._calls_in_limits = self._calls_among(body), self._calls_among(limits)

    def _calls_among(self, steps: set[int]) -> list[Call]:
        return [call for call in self._symbols.calls if call.step in steps]

    def _any_among(self, steps: set[int], operations: tuple[str, ...]) -> bool:
        return any(self.shape[k].operation in operations for k in steps)

    def _variables(self, numbers: list[int]) -> Any:
        return self._symbols.variables[numbers] if numbers else column([])

    @cached_property
    def _body(self) -> Any:
        steps, (_, left, right, _) = self._symbols.steps, self.sides
        return steps[left] if right is None else binary(ca.OP_SUB, steps[left], steps[right])

    @cached_property
    def _rest(self) -> Any:
        if not self.linear:
            return self._body
        zeros = ca.SX.zeros(len(self.linear))
        return ca.substitute(self._body, self._variables(self.linear), zeros)

    @cached_property
    def _inputs(self) -> list[Any]:
        data = column([self._symbols.constants, self._symbols.parameters])
        return [self._variables(self.nonlinear), data]

    @cached_property
    def _gradient(self) -> Any:
        if self.calls and self.nonlinear:
            return total_jacobian(self._rest, self._inputs[0], self.calls).T
        return ca.gradient(self._rest, self._inputs[0])

    @cached_property
    @signals_held()
    def linear_part(self) -> KernelFunction:
        """From the constants to the coefficients, and then the rest if that is constant, or 0."""
        parts = [ca.gradient(self._body, self._variables(self.linear))] if self.linear else []
        offset = ca.SX(0) if self.has_rest else self._rest
        return KernelFunction([self._symbols.constants], column([*parts, offset]))

    @cached_property
    @signals_held()
    def limits(self) -> KernelFunction:
        """From all the variables, and the data, to the lower and upper limit."""

        def limit(side: Any, missing: float) -> Any:
            if side == "zero":
                return ca.SX(0)
            found = None if side is None else self._symbols.steps[side]
            return ca.SX(missing) if found is None else found

        both = column([limit(self.sides.low, -math.inf), limit(self.sides.high, math.inf)])
        inputs = [self._symbols.variables, self._inputs[1]]
        return KernelFunction(inputs, both, self._calls_in_limits)

    @cached_property
    @signals_held()
    def value(self) -> KernelFunction:
        """The nonlinear rest."""
        return KernelFunction(self._inputs, self._rest, self.calls)

    @cached_property
    @signals_held()
    def gradient(self) -> KernelFunction:
        """Its gradient in the nonlinear variables."""
        return KernelFunction(self._inputs, self._gradient, self.calls, order=1)

    @cached_property
    @signals_held()
    def hessian(self) -> tuple[KernelFunction, Array, Array]:
        """The nonzeros of the lower triangle of its Hessian times a weight, and their positions."""
        variables, weight = self._inputs[0], ca.SX.sym("weight")
        if self.calls and self.nonlinear:
            lower = ca.tril(total_jacobian(self._gradient, variables, self.calls))
        else:
            lower = ca.tril(ca.hessian(self._rest, variables)[0])
        rows, columns = (np.array(part, dtype=int) for part in lower.sparsity().get_triplet())
        entries = binary(ca.OP_MUL, weight, lower.nz[:]) if len(rows) else column([])
        return KernelFunction([*self._inputs, weight], entries, self.calls, order=2), rows, columns


class _Multiplied(Kernel):
    """The rest of another kernel, times one more variable that comes last."""

    @signals_held()
    def __init__(self, other: Kernel) -> None:
        super().__init__(other.shape)
        rest, factor = self._rest, ca.SX.sym("factor")
        self._symbols = self._symbols._replace(variables=column([self._symbols.variables, factor]))
        self.nonlinear = [*self.nonlinear, self.sizes[0]]
        self._rest = binary(ca.OP_MUL, factor, rest)


kernel_for = lru_cache(maxsize=1024)(Kernel)
multiplied = lru_cache(maxsize=1024)(_Multiplied)
