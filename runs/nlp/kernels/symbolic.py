"""The steps of a shape as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca

from ..shapes import RELATIONS, Node, Shape

# These are ten times as fast as CasADi's operators, which try every type of argument in turn.
unary, binary = ca.SX.unary, ca.SX.binary

_FOLDS = {
    "sum": ca.OP_ADD,
    "product": ca.OP_MUL,
    "division": ca.OP_DIV,
    "power": ca.OP_POW,
    "max": ca.OP_FMAX,
    "min": ca.OP_FMIN,
    "and": ca.OP_AND,
    "or": ca.OP_OR,
    "equal": ca.OP_EQ,
    "unequal": ca.OP_NE,
}
_UNARY = {"negation": ca.OP_NEG, "not": ca.OP_NOT}
_VARYING = "varying"  # the name of every symbol that is differentiated
_BESIDE_ZERO = 2.0**-400  # lost in the rounding of any sum, and yet its inverse square is finite


class Call(NamedTuple):
    """A step that CasADi cannot evaluate: an interpolant or an external function.

    Its value and derivatives are symbols, which get their numbers before a kernel runs.
    """

    step: int
    depth: int  # the longest chain of calls that must be made before it
    function: Any  # with the methods of `modeling.functions.NumericalFunction`
    arguments: list[Any]
    fixed: list[bool]  # which arguments hold no variable
    wanted: Any  # false where the step lies in a branch that is not taken
    value: Any
    slopes: Any
    curvatures: Any


class Symbolic(NamedTuple):
    """A shape in symbols."""

    variables: Any
    constants: Any
    parameters: Any
    steps: list[Any]  # the value of each; None for a missing limit
    calls: list[Call]


def column(entries: Sequence[Any]) -> Any:
    """The entries stacked; there may be none."""
    return ca.vertcat(*entries) if len(entries) else ca.SX(0, 1)


def _less(left: Any, right: Any, strict: bool) -> Any:
    return binary(ca.OP_LT if strict else ca.OP_LE, left, right)


def _power_of_data(base: Any, exponent: Any) -> Any:
    """The general derivatives of x**0 and x**1 are NaN at 0, so those are taken just beside it.

    Branches for the two would double the length of the derivatives.
    """
    if exponent.is_constant():
        return binary(ca.OP_POW, base, exponent)
    is_0_or_1 = binary(ca.OP_EQ, unary(ca.OP_SQ, exponent), exponent)
    shift = binary(ca.OP_MUL, is_0_or_1, ca.SX(_BESIDE_ZERO))
    return binary(ca.OP_SUB, binary(ca.OP_POW, binary(ca.OP_ADD, base, shift), exponent), shift)


def _only_if(condition: Any, branch: Any) -> Any:
    """The branch, or else 0, behind a gate on each variable that no NaN derivative can pass."""
    inputs = [symbol for symbol in ca.symvar(branch) if symbol.name().startswith(_VARYING)]
    if inputs:
        gated = [binary(ca.OP_IF_ELSE_ZERO, condition, symbol) for symbol in inputs]
        branch = ca.substitute(branch, column(inputs), column(gated))
    return binary(ca.OP_IF_ELSE_ZERO, condition, branch)


def _function(name: str, argument: Any) -> Any:
    if name == "log10":
        return binary(ca.OP_MUL, ca.SX(1 / math.log(10)), unary(ca.OP_LOG, argument))
    return unary(getattr(ca, "OP_FABS" if name == "abs" else f"OP_{name.upper()}"), argument)


def _apply(step: Node, args: list[Any]) -> Any:
    match step.operation:
        case name if name in _FOLDS:
            return reduce(lambda a, b: binary(_FOLDS[name], a, b), args) if args else ca.SX(0)
        case name if name in _UNARY:
            return unary(_UNARY[name], args[0])
        case "function":
            return _function(step.detail, args[0])
        case "named":
            return args[0]
        case "literal":
            return None if step.detail is None else ca.SX(step.detail)
        case "unit":
            return ca.SX(1)
        case "less":
            return _less(args[0], args[1], step.detail[0])
    low, high = step.detail[0]
    return binary(ca.OP_AND, _less(args[0], args[1], low), _less(args[1], args[2], high))


def _may_be_undefined(shape: Shape) -> list[bool]:
    """For each step, whether it may be no number at a point where `Expr_if` does not use it."""
    always = {len(shape) - 1}
    for k in reversed(range(len(shape))):
        if k in always:
            always.update(shape[k].operands[: 1 if shape[k].operation == "if" else None])
    found: list[bool] = []
    for k, (operation, _, operands, _) in enumerate(shape):
        risky = operation in ("function", "division", "power", "call")
        if operation == "power" and shape[operands[1]].operation == "literal":
            risky = shape[operands[1]].detail < 0
        found.append(k not in always and (risky or any(found[j] for j in operands)))
    return found


def _choice(condition: Any, branches: list[Any], undefined: list[bool]) -> Any:
    """Gates copy all that a branch uses, so a branch that is a polynomial goes without."""
    parts = (
        _only_if(taken, branch) if gated else binary(ca.OP_IF_ELSE_ZERO, taken, branch)
        for taken, branch, gated in zip(
            (condition, unary(ca.OP_NOT, condition)), branches, undefined, strict=True
        )
    )
    return binary(ca.OP_ADD, *parts)


def _branch_conditions(shape: Shape) -> list[frozenset[tuple[int, bool]]]:
    """For each step, the conditions of `Expr_if` that every use of it needs, true or false."""
    found: dict[int, frozenset[tuple[int, bool]]] = {len(shape) - 1: frozenset()}
    for k in reversed(range(len(shape))):
        operation, _, operands, _ = shape[k]
        for position, j in enumerate(operands):
            needed = found[k]
            if operation == "if" and position:
                needed |= {(operands[0], position == 1)}
            found[j] = found.get(j, needed) & needed
    return [found[k] for k in range(len(shape))]


def _call(
    k: int, depth: int, step: Node, args: list[Any], varying: list[bool], conditions: list[Any]
) -> Call:
    wanted = reduce(lambda a, b: binary(ca.OP_AND, a, b), conditions, ca.SX(1))
    if conditions:
        args = [_only_if(wanted, arg) for arg in args]
    count = len(args)
    symbols = ca.SX.sym(_VARYING), ca.SX.sym("slope", count), ca.SX.sym("curvature", count, count)
    return Call(k, depth, step.detail, args, [not flag for flag in varying], wanted, *symbols)


def symbolic(shape: Shape) -> Symbolic:
    """Every step of a shape, but for the relation that makes it a constraint."""
    operations = [step.operation for step in shape]
    vectors = {
        leaf: ca.SX.sym(_VARYING if leaf == "variable" else leaf, operations.count(leaf))
        for leaf in ("variable", "constant", "parameter")
    }
    symbols = {leaf: iter(vector.nonzeros()) for leaf, vector in vectors.items()}
    conditions = _branch_conditions(shape) if "call" in operations else []
    undefined = _may_be_undefined(shape) if "if" in operations else []
    values, varies, depths, calls = list[Any](), list[bool](), list[int](), list[Call]()
    for k, step in enumerate(shape[:-1] if operations[-1] in RELATIONS else shape):
        args, varying = [values[j] for j in step.operands], [varies[j] for j in step.operands]
        varies.append(step.operation == "variable" or any(varying))
        depths.append(max([0, *(depths[j] for j in step.operands)]) if conditions else 0)
        if step.operation in symbols:
            values.append(next(symbols[step.operation]))
        elif step.operation == "call":
            needed = [
                values[j] if true else unary(ca.OP_NOT, values[j]) for j, true in conditions[k]
            ]
            depth = max([depths[k], *(depths[j] for j, _ in conditions[k])])
            calls.append(_call(k, depth, step, args, varying, needed))
            depths[k] = depth + 1
            values.append(calls[-1].value)
        elif step.operation == "if":
            values.append(_choice(args[0], args[1:], [undefined[j] for j in step.operands[1:]]))
        elif step.operation == "power" and varying == [True, False]:
            values.append(_power_of_data(*args))
        else:
            values.append(_apply(step, args))
    return Symbolic(vectors["variable"], vectors["constant"], vectors["parameter"], values, calls)


def total_jacobian(expressions: Any, variables: Any, calls: Sequence[Call]) -> Any:
    """The Jacobian in some variables, by the chain rule through each call's value and slopes."""
    symbols, rates = [variables], [ca.SX.eye(variables.numel())]

    def chained(outputs: Any) -> Any:
        return ca.mtimes(ca.jacobian(outputs, column(symbols)), column(rates))

    for call in calls:
        inner = chained(column(call.arguments))
        symbols += call.value, call.slopes
        rates += ca.mtimes(call.slopes.T, inner), ca.mtimes(call.curvatures, inner)
    return chained(expressions)
