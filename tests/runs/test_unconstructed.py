"""A model that was left half built, as in a notebook after a cell has failed."""

import lobatto
import pyomo.environ as pyo
import pytest


@pytest.mark.parametrize(
    "solve", [lobatto.solve, lambda m: pyo.SolverFactory("lobatto.ipopt").solve(m)]
)
def test_a_constraint_that_was_never_built_is_not_left_out(solve):
    m, limits = pyo.ConcreteModel(), pyo.Block()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    limits.scale = pyo.Var(initialize=lambda _: 1 / 0)
    limits.least = pyo.Constraint(rule=lambda b: b.model().x >= 2)
    with pytest.raises(ZeroDivisionError):
        m.limits = limits
    with pytest.raises(lobatto.ModelError, match="Expected a ConcreteModel"):
        solve(m)
    assert m.x.value is None
