"""Small problems with closed-form answers, shared by the tests."""

import lobatto
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral


def discretized(model, scheme, **options):
    pyo.TransformationFactory(f"lobatto.{scheme}").apply_to(model, **options)
    return model


def solved(model, scheme, solver="lobatto.ipopt", **options):
    return lobatto.solve(discretized(model, scheme, **options), solver=solver)


def regulator(sense=pyo.minimize, ode=lambda m, t: m.dx[t] == m.u[t], end=1.0):
    """Minimize the integral of x^2 + u^2 with x' = u and x(0) = 1, or maximize its negative."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=ode)
    m.x[0].fix(1)
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=int(sense) * m.cost, sense=sense)
    return m


def regulator_exact(times, end=1.0):
    """State, control and costate when minimizing. The optimum is tanh(end)."""
    left = end - np.asarray(times, dtype=float)
    state, control = np.cosh(left) / np.cosh(end), -np.sinh(left) / np.cosh(end)
    return state, control, -2 * control
