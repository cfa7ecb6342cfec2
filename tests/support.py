"""Small problems with closed-form answers, shared by the tests."""

import lobatto
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

# Each is accurate to about 1e-10 on a smooth problem over [0, 1].
EVERY_SCHEME = [
    ("gauss_lobatto", {"nfe": 4, "degree": 7}),
    ("radau", {"nfe": 4, "ncp": 7}),
    ("gauss", {"nfe": 4, "ncp": 7}),
    ("legendre", {"ncp": 20}),
    ("chebyshev", {"ncp": 20}),
    ("jacobi", {"ncp": 20, "alpha": 0.5, "beta": -0.3}),
]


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


def snapshot(model):
    """Everything that a refused call must leave as it was, by name."""
    found = {}
    for component in model.component_objects():
        if isinstance(component, ContinuousSet):
            info = dict(component.get_discretization_info())
            found[component.name] = list(component), component.get_finite_elements(), info
        elif isinstance(component, pyo.Var):
            found |= {v.name: (v.value, v.bounds, v.fixed) for v in component.values()}
        elif isinstance(component, (pyo.Constraint, pyo.Objective, pyo.Expression)):
            found |= {c.name: (str(c.expr), c.active) for c in component.values()}
    return found
