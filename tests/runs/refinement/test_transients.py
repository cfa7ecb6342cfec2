"""Functions of time that are over before an element's first sample."""

import math

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

# Each has an area of one, for a width w.
TRANSIENTS = {
    "start": lambda t, w: math.exp(-t / w) / w,
    "dose": lambda t, w: math.exp((3.3 - t) / w) / w if t > 3.3 else 0.0,
    "peak": lambda t, w: math.exp(-(((t - 7.113) / w) ** 2)) / (w * math.sqrt(math.pi)),
    "end": lambda t, w: math.exp((t - 10) / w) / w,
}


def pushed(push, charge):
    """The best control is constant, and costs an eleventh of the squared end without it."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10), initialize=[7.113])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + push(t))
    m.x[0].fix(1)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 + charge(t))
    m.cost = pyo.Objective(expr=m.effort + m.x[10] ** 2)
    return m


@pytest.mark.parametrize("scheme", ["radau", "gauss"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(TRANSIENTS)))
def test_a_brief_push_beside_a_known_time_moves_the_state(seed, name, scheme):
    width = 10 ** np.random.default_rng(seed).uniform(-6, -4)
    model = pushed(lambda t: TRANSIENTS[name](t, width), lambda t: 0)
    solution = lobatto.solve(model, scheme=scheme)
    assert solution.success
    assert solution.objective == pytest.approx(4 / 11, rel=1e-6)


@pytest.mark.parametrize("converge", ["states", "objective"])
def test_a_brief_charge_counts_in_the_objective(converge):
    model = pushed(lambda t: 0, lambda t: TRANSIENTS["dose"](t, 1e-5))
    solution = lobatto.solve(model, converge=converge)
    assert solution.success
    assert solution.objective == pytest.approx(12 / 11, rel=1e-6)
