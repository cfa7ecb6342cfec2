"""Run a scalar CasADi function on many instances per instruction."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca

BATCH = 32  # instances: they share the cost of each instruction, and still fit a coarse mesh


@contextmanager
def _as_written() -> Iterator[None]:
    """CasADi would otherwise simplify the operations again, and so change their rounding."""
    before = ca.GlobalOptions.getSimplificationOnTheFly()
    ca.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        yield
    finally:
        ca.GlobalOptions.setSimplificationOnTheFly(before)


def _opaque(number: float) -> Any:
    """Even so it would turn `x * (1 / y)` into `x / y`, if it could see the number."""
    return ca.MX(number).attachAssert(True)


@_as_written()
def vectorized(function: Any) -> Any:
    """The same as `function.map(BATCH)` to the last bit, for an SX function with one dense output.

    CasADi interprets a function, which costs several times as much as the arithmetic. Here every
    instruction becomes one operation on a vector.
    """
    inputs = [ca.MX.sym("input", function.nnz_in(k), BATCH) for k in range(function.n_in())]
    entries = [ca.horzsplit(matrix.T) for matrix in inputs]
    registers: dict[int, Any] = {}
    results: list[Any] = [None] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        operation, target = function.instruction_id(k), function.instruction_output(k)[-1]
        sources = function.instruction_input(k)
        if operation == ca.OP_CONST:
            registers[target] = _opaque(function.instruction_constant(k))
        elif operation == ca.OP_INPUT:
            registers[target] = entries[sources[0]][sources[1]]
        elif operation == ca.OP_OUTPUT:
            result = registers[sources[0]]
            results[target] = ca.repmat(result, BATCH) if result.is_scalar() else result
        elif operation == ca.OP_INV:
            registers[target] = ca.MX.binary(ca.OP_DIV, _opaque(1.0), registers[sources[0]])
        else:
            apply = ca.MX.unary if len(sources) == 1 else ca.MX.binary
            registers[target] = apply(operation, *(registers[source] for source in sources))
    return ca.Function("vectorized", inputs, [ca.densify(ca.horzcat(*results)).T])
