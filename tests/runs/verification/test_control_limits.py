"""Limits on controls between the nodes, and limits that repeat each other."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from support import discretized, solved

ROW = "path constraints"


@pytest.mark.parametrize(("length", "verdict"), [(1e-4, "pass"), (0.2, "fail")])
def test_an_overshoot_is_cut_off_and_judged_by_its_mean(length, verdict):
    """u jumps from 1 to -1 at time 0.5, in the middle of an element of this length."""
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: (t - 0.5) * u, bounds=(-1, 1))
    mesh = [0, 0.5 - length / 2, 0.5 + length / 2, 1]
    solution = lobatto.solve(discretized(m, "radau", mesh=mesh, ncp=4))
    controls = solution.at(np.linspace(*mesh[1:3], 101))["u"]
    assert (controls.min(), controls.max()) == pytest.approx((-1, 1), abs=1e-12)
    assert solution.verify().loc[ROW, "verdict"] == verdict


def test_a_heading_may_pass_from_one_bound_to_the_other():
    """Zermelo's ship, which turns through pi."""
    m = pyo.ConcreteModel()
    m.t, m.T = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1, bounds=(0.1, 20))
    m.x, m.y, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-math.pi, math.pi))
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.east = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.T * (pyo.cos(m.u[t]) - m.y[t]))
    m.north = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.T * pyo.sin(m.u[t]))
    for variable, value in ((m.x[0], 3.66), (m.y[0], -1.86), (m.x[1], 0), (m.y[1], 0)):
        variable.fix(value)
    m.time = pyo.Objective(expr=m.T)
    solution = lobatto.solve(m)
    assert np.ptp(solution.controls["u"]) > 6.2
    assert solution.verify().loc[ROW, "verdict"] == "pass"
    outside = solution.verify(controls=solution.controls + 0.1)
    assert outside.loc[ROW, "verdict"] == "fail"


def test_a_bound_that_repeats_another_needs_no_multiplier():
    """The flow is twice u, costs 1 and u earns 1, so both rest on zero."""
    m = known.scalar(lambda x, u, t: 0, start=0, bounds=(0, 1))
    m.flow = pyo.Var(m.t, bounds=(0, None))
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == 2 * m.u[t])
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.flow[t] - m.u[t])
    m.cost = pyo.Objective(expr=m.x[1])
    solution = solved(m, "radau", nfe=3, ncp=3)
    assert solution.verify().loc["complementarity", "verdict"] == "pass"
    assert solution.verify(costates=-solution.costates).loc["complementarity", "verdict"] == "fail"
