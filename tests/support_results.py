"""Solutions with known jumps and phases, for the tests of plots and files."""

from functools import cache

import lobatto
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from support import solved


@cache
def relay():
    """Bang-bang through two phases on scaled time, with a switch in each.

    x' = u with |u| <= 1 from x = 0. Each phase lasts 2, and the objective rewards height at its
    middle and depth at its end, so u is 1, -1, 1, -1 for one unit of time each.
    """
    m = pyo.ConcreteModel("relay")

    def leg(b, k):
        b.tau = ContinuousSet(initialize=[0, 0.5, 1])
        lobatto.physical_time(b.tau, start=2 * k - 2, end=2 * k)
        b.x = pyo.Var(b.tau)
        b.u = pyo.Var(b.tau, bounds=(-1, 1))
        b.dx = DerivativeVar(b.x)
        b.ode = pyo.Constraint(b.tau, rule=lambda b, t: b.dx[t] == 2 * b.u[t])

    m.leg = pyo.Block([1, 2], rule=leg)
    m.leg[1].x[0].fix(0)
    m.link = pyo.Constraint(expr=m.leg[2].x[0] == m.leg[1].x[1])
    m.height = pyo.Objective(
        expr=sum(3 * b.x[0.5] - 2 * b.x[1] for b in m.leg.values()), sense=pyo.maximize
    )
    return solved(m, "radau", nfe=2, ncp=3)


def decays(starts):
    """A simulation of x' = -x from each of the named starting values."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(list(starts), m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(list(starts), m.t, rule=lambda m, i, t: m.dx[i, t] == -m.x[i, t])
    for name, start in starts.items():
        m.x[name, 0].fix(start)
    return m
