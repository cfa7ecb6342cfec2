"""The costates jump inside an element where a state leaves its limit and the control is smooth."""

import lobatto
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral


def epidemic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 150))
    m.S, m.I = pyo.Var(m.t, initialize=0.99), pyo.Var(m.t, bounds=(0, 0.05), initialize=0.01)
    m.u = pyo.Var(m.t, bounds=(0, 0.8), initialize=0)
    m.dS, m.dI = DerivativeVar(m.S), DerivativeVar(m.I)
    m.cases = pyo.Expression(m.t, rule=lambda m, t: 0.4 * (1 - m.u[t]) * m.S[t] * m.I[t])
    m.spread = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.cases[t])
    m.illness = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == m.cases[t] - 0.1 * m.I[t])
    m.S[0].fix(0.99)
    m.I[0].fix(0.01)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
    m.objective = pyo.Objective(expr=m.effort)
    return m


def test_the_jump_is_judged_in_sum():
    solution, rows = lobatto.solve(epidemic()), ["adjoint equation", "transversality"]
    assert set(solution.verify()["verdict"][rows]) == {"pass"}
    costates = solution.costates.copy()
    costates.loc[costates.index > 142.8, "I"] += 10  # the jump of 200 is then 5% short
    assert set(solution.verify(costates=costates)["verdict"][rows]) == {"fail"}
