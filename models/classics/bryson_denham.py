"""Bryson-Denham problem: reverse a unit mass with least effort, without passing a wall.

Bryson and Ho, "Applied Optimal Control" (1975), pp. 120-123, as restated in D. R. Herber's
optimal-control-direct-method-examples. For a limit l of at most 1/6 the mass rests at the wall
from t = 3 l to 1 - 3 l, and the closed-form solution there costs 4 / (9 l).
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

OPTIMUM = 4.0


def build(limit: float = 1 / 9) -> pyo.ConcreteModel:
    """A double integrator whose position `x` may not exceed `limit`."""
    m = pyo.ConcreteModel("Bryson-Denham")
    m.t = ContinuousSet(bounds=(0, 1))
    m.limit = pyo.Param(initialize=limit, mutable=True)
    m.x = pyo.Var(m.t, bounds=(None, m.limit))
    m.v = pyo.Var(m.t)
    m.u = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.dv = DerivativeVar(m.v)

    m.velocity = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.acceleration = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])

    m.x[0].fix(0)
    m.v[0].fix(1)
    m.x[1].fix(0)
    m.v[1].fix(-1)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.cost = pyo.Objective(expr=m.effort)
    return m
