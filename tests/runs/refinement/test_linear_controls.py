"""Controls that enter linearly, in the forms that hide them or their arcs."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral


def test_a_derivative_that_drives_another_state_is_a_control():
    """The work w' = x x' is x**2 / 2, so the least integral of (w - 1/8)**2 holds x at 1/2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.w = pyo.Var(m.t, initialize=0.3), pyo.Var(m.t)
    m.dx, m.dw = DerivativeVar(m.x, bounds=(-1.3, 1.3)), DerivativeVar(m.w)
    m.work = pyo.Constraint(m.t, rule=lambda m, t: m.dw[t] == m.x[t] * m.dx[t])
    m.x[0].fix(0.1), m.w[0].fix(0.005)
    m.miss = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.w[t] - 1 / 8) ** 2)
    m.objective = pyo.Objective(expr=m.miss)
    solution = lobatto.solve(m, tol=1e-8)
    ((time, *switch),) = solution.switches.itertuples(index=False)
    assert switch == ["dx", "upper", "singular"]
    assert time == pytest.approx(0.4 / 1.3, abs=1e-7)


@pytest.mark.parametrize("start", [0.002, 0.0137])
def test_an_arc_much_shorter_than_a_cell_is_found(start):
    """x comes down to the sine that it should track at full speed, and then follows it."""
    m = known.scalar(
        lambda x, u, t: u, lambda x, u, t: (x - pyo.sin(t) / 2) ** 2, start=start, bounds=(-1, 1)
    )
    solution = lobatto.solve(m, tol=1e-6)
    times = np.linspace(0, 1, 2001)
    exact = np.maximum(start - times, np.sin(times) / 2)
    assert solution.at(times)["x"].to_numpy() == pytest.approx(exact, abs=1e-6)
    assert list(solution.switches["before"]) == ["lower"]


def test_a_trace_species_does_not_obstruct_imposed_arcs():
    """Park and Ramirez's fed batch. Until the glucose is used up, the protein is about 1e-11.

    On the first singular arc the glucose stays where growth is fastest, at sqrt(0.4 * 62.5).
    """
    start = {"secreted": 0, "protein": 0, "cells": 1, "glucose": 5, "volume": 1}
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 15))
    m.x = pyo.Var(list(start), m.t, bounds=(0, None), initialize=lambda m, s, t: start[s])
    m.dx, m.feed = DerivativeVar(m.x, wrt=m.t), pyo.Var(m.t, bounds=(0, 2))

    def balance(m, name, t):
        secreted, protein, cells, glucose, volume = (m.x[other, t] for other in start)
        growth = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5))
        made = {
            "secreted": 4.75 * growth / (0.12 + growth) * (protein - secreted),
            "protein": glucose * pyo.exp(-5 * glucose) / (0.1 + glucose) * cells,
            "cells": growth * cells,
            "glucose": 20 * m.feed[t] / volume - 7.3 * growth * cells,
        }
        if name == "volume":
            return m.dx[name, t] == m.feed[t]
        return m.dx[name, t] == made[name] - m.feed[t] / volume * m.x[name, t]

    m.balance = pyo.Constraint(list(start), m.t, rule=balance)
    for name, number in start.items():
        m.x[name, 0].fix(number)
    m.harvest = pyo.Objective(expr=m.x["secreted", 15] * m.x["volume", 15], sense=pyo.maximize)
    solution = lobatto.solve(m, tol=1e-6)
    arcs = solution.switches.query("name == 'feed'")["after"]
    assert list(arcs) == ["upper", "lower", "singular", "upper"]
    glucose = solution.at(np.linspace(0, 8, 81))["x[glucose]"].to_numpy()
    assert glucose == pytest.approx(math.sqrt(0.4 * 62.5), rel=1e-5)
