"""Controls that enter linearly, in the forms that hide them or their arcs."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.runs.optimality.limits import SINGULAR, UPPER, has_idle_arc
from lobatto.runs.refinement import stepping
from lobatto.runs.refinement.history import Pass
from lobatto.runs.refinement.mesh import Mesh
from lobatto.runs.refinement.switching import detection, search
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import discretized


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


def test_slivers_are_merged_on_a_singular_arc_but_not_elsewhere():
    breakpoints = np.array([0, 1e-5, 0.3, 0.5, 0.50001, 0.50003, 0.7, 0.70001, 1])
    mesh = Mesh(breakpoints, np.full(8, 5), ("radau",), np.array([0, 0.7, 1]))
    found = mesh.with_arcs({"u": [(UPPER, 0.0), (SINGULAR, 0.3)]})
    assert len(found.breakpoints) == 6 and {1e-5, 0.3, 0.7} < set(found.breakpoints)
    assert found.lengths[found.spare_points > 0].min() > 0.19


def test_a_run_stops_when_no_singular_arcs_will_do(monkeypatch):
    """The search overlooks the first arc, on which x falls, and only a fine mesh shows that."""
    monkeypatch.setattr(search, "read_arcs", lambda *_: {"u": [(SINGULAR, 0.0)]})
    monkeypatch.setattr(Pass, "loss_against", lambda *_: 0.0)
    monkeypatch.setattr(stepping, "_SEARCHES", [(32, 0)])
    monkeypatch.setattr(
        detection, "disagrees", lambda _, meshes, error: not meshes["t"].arcs or error < 1e-4
    )
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x**2, start=0.37, bounds=(-1, 1))
    m.objective.expr += 1e5
    with pytest.warns(lobatto.AccuracyWarning, match="arcs could not be found"):
        solution = lobatto.solve(m, tol=1e-7)
    times = np.linspace(0, 1, 201)
    error = np.abs(solution.at(times)["x"] - np.maximum(0.37 - times, 0)).max() / 0.37
    assert not solution.success and 1e-6 < error < 3 * solution.error < 0.3


@pytest.mark.parametrize("is_idle", [False, True])
def test_a_zero_costate_leaves_the_state_free_only_where_the_cost_ends(is_idle):
    """After x has fallen to zero its costate vanishes, whether or not x still has a cost."""
    m = known.scalar(
        lambda x, u, t: u,
        lambda x, u, t: 0 * x if is_idle and t > 0.5 else x**2,
        start=0.3,
        points=[0.5],
        bounds=(-1, 1),
    )
    (phase,) = lobatto.solve(discretized(m, "radau", nfe=10))._solved.phases
    assert has_idle_arc(phase) == is_idle
