"""Problems whose states and optimum are known in closed form, each hard in its own way."""

import math
from collections.abc import Callable
from typing import NamedTuple

import lobatto
import numpy as np
import pyomo.environ as pyo
from lobatto.models.classics import bryson_denham
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.optimize import brentq
from support import regulator, regulator_exact


class Known(NamedTuple):
    model: pyo.ConcreteModel
    objective: float | None
    states: Callable  # from shares of the horizon to a dict of arrays
    switches: tuple = ()


def scalar(rate, cost=None, end=1.0, start=1.0, points=(), **control):
    """x' = rate(x, u, t), with the integral of cost(x, u, t) to minimize."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=points)
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t, **control)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m.x[t], m.u[t], t))
    m.x[0].fix(start)
    if cost is not None:
        m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: cost(m.x[t], m.u[t], t))
        m.objective = pyo.Objective(expr=m.cost)
    return m


def smooth():
    return Known(regulator(), math.tanh(1), lambda s: {"x": regulator_exact(s)[0]})


def boundary_layer():
    return Known(regulator(end=300.0), 1.0, lambda s: {"x": np.exp(-300 * s)})


def saturation():
    """The regulator with |u| <= 1/2, which binds until x tanh(2 - t) falls to 1/2."""
    leave = brentq(lambda t: (1 - t / 2) * math.tanh(2 - t) - 0.5, 0, 1, xtol=1e-15)
    level = 1 - leave / 2
    cost = 2 * (1 - level**3) / 3 + leave / 4 + level**2 * math.tanh(2 - leave)

    def states(s):
        free = level * np.cosh(2 - 2 * s) / math.cosh(2 - leave)
        return {"x": np.where(2 * s < leave, 1 - s, free)}

    m = scalar(lambda x, u, t: u, lambda x, u, t: x**2 + u**2, end=2.0, bounds=(-0.5, 0.5))
    return Known(m, cost, states, (leave,))


def floor():
    """The regulator with x >= 1/2, a constraint of first order."""
    entry = math.acosh(2)
    m = regulator(end=3.0)
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= 0.5)
    cost = math.sinh(2 * entry) / 8 + (3 - entry) / 4
    return Known(m, cost, lambda s: {"x": np.cosh((entry - 3 * s).clip(0)) / 2}, (entry,))


def wall():
    """Bryson and Denham's constraint of second order."""

    def states(s):
        left = (1 - 3 * np.minimum(s, 1 - s)).clip(0)
        return {"x": (1 - left**3) / 9, "v": np.sign(0.5 - s) * left**2}

    return Known(bryson_denham.build(), 4.0, states, (1 / 3, 2 / 3))


def touch():
    """The same with the wall at 0.2, which the state meets at one instant."""

    def states(s):
        t = np.minimum(s, 1 - s)
        return {"x": t - 1.6 * t**2 + 0.8 * t**3}

    m = bryson_denham.build(0.2)
    return Known(m, 2.24, states, (0.5, 0.5))


def least_time(as_constraint=False):
    """Stop a double integrator at the origin, from x = 1 and v = 1/2, with |u| <= 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0, None))
    lobatto.physical_time(m.t, end=m.tf)
    m.x, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.u = pyo.Var(m.t, bounds=None if as_constraint else (-1, 1))
    if as_constraint:
        m.limit = pyo.Constraint(m.t, rule=lambda m, t: (-2, 2 * m.u[t], 2))
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.speeds = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.u[t])
    m.ends = pyo.ConstraintList()
    for condition in (m.x[0] == 1, m.v[0] == 0.5, m.x[1] == 0, m.v[1] == 0):
        m.ends.add(condition)
    m.objective = pyo.Objective(expr=m.tf)
    switch = 0.5 + math.sqrt(1.125)
    end = 2 * switch - 0.5

    def states(s):
        t = s * end
        return {
            "x": np.where(t < switch, 1 + t / 2 - t**2 / 2, (end - t) ** 2 / 2),
            "v": np.where(t < switch, 0.5 - t, t - end),
        }

    return Known(m, end, states, (switch,))


def limit_as_constraint():
    return least_time(as_constraint=True)


def singular():
    """Follow sin(t) / 2 with |x'| <= 1: full speed, then on the curve."""
    entry = brentq(lambda t: 1 - t - math.sin(t) / 2, 0, 1, xtol=1e-15)
    m = scalar(lambda x, u, t: u, lambda x, u, t: (x - math.sin(t) / 2) ** 2, 2.0, bounds=(-1, 1))
    c, s = math.cos(entry), math.sin(entry)
    cost = (1 - (1 - entry) ** 3) / 3 - (1 - (1 - entry) * c - s) + (entry - s * c) / 8
    return Known(m, cost, lambda s: {"x": np.maximum(1 - 2 * s, np.sin(2 * s) / 2)}, (entry,))


def clock_driven():
    """Maximize x(7) with x' = u (cos t - 0.3) and u in [0, 1]: time alone sets the switches."""
    m = scalar(lambda x, u, t: u * (math.cos(t) - 0.3), end=7.0, bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x[7], sense=pyo.maximize)
    off = math.acos(0.3)
    on = 2 * math.pi - off

    def states(s):
        gain = lambda t: np.sin(t) - 0.3 * t  # noqa: E731
        return {"x": 1 + gain(np.minimum(7 * s, off)) + gain(np.maximum(7 * s, on)) - gain(on)}

    return Known(m, states(1.0)["x"], states, (off, on))


def step_input():
    """A simulation whose input jumps at a time that the set does not hold."""
    m = scalar(lambda x, u, t: -x + (2.0 if t > 0.37 else 0.0))
    return Known(m, None, lambda s: {"x": np.exp(-s) + 2 * (1 - np.exp(-(s - 0.37).clip(0)))})


def stiff():
    m = scalar(lambda x, u, t: -1e4 * (x - math.cos(t)) - math.sin(t), end=5.0, start=0.0)
    return Known(m, None, lambda s: {"x": np.cos(5 * s) - np.exp(-5e4 * s)})


def unstable():
    """Local errors grow a million times on the way to the end."""
    m = scalar(lambda x, u, t: 2 * (x - math.sin(t)) + math.cos(t), end=5.0, start=0.0)
    return Known(m, None, lambda s: {"x": np.sin(5 * s)})


PROBLEMS = [
    smooth,
    boundary_layer,
    saturation,
    floor,
    wall,
    touch,
    least_time,
    limit_as_constraint,
    singular,
    clock_driven,
    step_input,
    stiff,
    unstable,
]


def true_error(known, solution):
    """The measure that `tol` bounds, at the nodes and between them."""
    end = solution.states.index[-1]
    shares = np.union1d(solution.states.index / end, np.linspace(0, 1, 501))
    found = solution.at(shares * end)
    errors = [np.abs(found[n] - x).max() / np.abs(x).max() for n, x in known.states(shares).items()]
    if known.objective is not None:
        errors.append(abs(solution.objective / known.objective - 1))
    return max(errors)
