"""Abort a landing in a wind shear: piecewise wind, lift and throttle, and a linear control.

Bulirsch, Montrone and Pesch (1991), with the rounded data of ICLOCS. The optimum was recalled by a
language model, and not checked against the paper.
"""

from __future__ import annotations

import math
from math import radians
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import Constraint, Expr_if, Objective, Var, cos, exp, sin

OPTIMUM, WITHIN = 502.156, 2e-4


def build() -> pyo.ConcreteModel:
    """Keep the lowest height as great as it can be."""
    g, mass, qs, tilt, stall = (
        32.172,
        150000 / 32.172,
        0.5 * 0.2203e-2 * 1560,
        radians(2),
        radians(12),
    )
    a, b, c, d, e = 6e-8, -4e-11, -math.log(25 / 30.6) * 1e-12, -8.02881e-8, 6.28083e-11
    full = (1 - 0.3825) / 0.2

    def zones(x: Any, entry: Any, core: Any, leaving: Any, beyond: Any) -> Any:
        return Expr_if(
            x <= 500, entry, Expr_if(x <= 4100, core, Expr_if(x <= 4600, leaving, beyond))
        )

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, full, 40])
    m.x = Var(m.t, bounds=(0, 10000), initialize=lambda m, t: 9000 * t / 40)
    m.h = Var(m.t, bounds=(100, 1000), initialize=lambda m, t: 600 + 250 * t / 40)
    m.v = Var(m.t, within=pyo.NonNegativeReals, initialize=239.7)
    m.gamma = Var(m.t, initialize=lambda m, t: -0.03925 + 0.16894 * t / 40)
    m.alpha = Var(m.t, bounds=(-0.3002, 0.3002), initialize=0.1283)
    m.lowest = Var(bounds=(300, None), initialize=600)  # the first height
    m.dx, m.dh, m.dv, m.dgamma = (DerivativeVar(v) for v in (m.x, m.h, m.v, m.gamma))
    m.dalpha = DerivativeVar(m.alpha, bounds=(-0.05236, 0.05236))

    @m.Constraint(["x", "h", "v", "gamma"], m.t)
    def flight(m: Any, k: str, t: float) -> Any:
        x, h, v, gamma, alpha, z = m.x[t], m.h[t], m.v[t], m.gamma[t], m.alpha[t], 4600 - m.x[t]
        well = exp(-c * (x - 2300) ** 4)
        wx = zones(x, -50 + a * x**3 + b * x**4, (x - 2300) / 40, 50 - a * z**3 - b * z**4, 50)
        wx_x = zones(x, 3 * a * x**2 + 4 * b * x**3, 1 / 40, 3 * a * z**2 + 4 * b * z**3, 0)
        down = zones(x, d * x**3 + e * x**4, -51 * well, d * z**3 + e * z**4, 0)
        down_x = zones(
            x,
            3 * d * x**2 + 4 * e * x**3,
            204 * c * (x - 2300) ** 3 * well,
            -3 * d * z**2 - 4 * e * z**3,
            0,
        )
        xdot, hdot = v * cos(gamma) + wx, v * sin(gamma) + down * h / 1000
        wxdot, whdot = wx_x * xdot, (down_x * xdot * h + down * hdot) / 1000
        thrust = min(0.3825 + 0.2 * t, 1) * (44560 - 23.98 * v + 0.01442 * v**2)
        drag = qs * v**2 * (0.1552 + 0.12369 * alpha + 2.4203 * alpha**2)
        lift = (
            qs
            * v**2
            * (0.7125 + 6.0877 * alpha + Expr_if(alpha <= stall, 0, -9.0277 * (alpha - stall) ** 2))
        )
        along = (
            (thrust * cos(alpha + tilt) - drag) / mass
            - (g + whdot) * sin(gamma)
            - wxdot * cos(gamma)
        )
        across = (
            (thrust * sin(alpha + tilt) + lift) / mass
            - (g + whdot) * cos(gamma)
            + wxdot * sin(gamma)
        )
        return m.component("d" + k)[t] == {"x": xdot, "h": hdot, "v": along, "gamma": across / v}[k]

    m.floor = Constraint(m.t, rule=lambda m, t: m.h[t] >= m.lowest)
    m.x[0].fix(0)
    m.h[0].fix(600)
    m.v[0].fix(239.7)
    m.gamma[0].fix(-0.03925)
    m.alpha[0].fix(0.1283)
    m.gamma[40].fix(0.12969)
    m.obj = Objective(expr=m.lowest, sense=pyo.maximize)
    return m
