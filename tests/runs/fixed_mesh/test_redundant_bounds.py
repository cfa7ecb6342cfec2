"""Bounds that the dynamics cannot cross are found through algebraic equations too."""

import known
import lobatto
import pyomo.environ as pyo
import pytest
from lobatto.runs.fixed_mesh import loosening
from pyomo.dae import DerivativeVar, Integral


def tank(monkeypatch, drain, least_flow=0):
    """It empties through a valve. The set will hold the variables whose bounds are moved."""
    m = known.scalar(lambda x, u, t: 0, end=30.0, bounds=(0.5, 1))
    m.level = pyo.Var(m.t, bounds=(0, None))
    m.flow = pyo.Var(m.t, bounds=(least_flow, None))
    m.dlevel = DerivativeVar(m.level)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == m.u[t] * m.level[t])
    m.tank = pyo.Constraint(m.t, rule=lambda m, t: m.dlevel[t] == -m.flow[t] - drain * m.u[t])
    m.level[0].fix(1)
    m.cost = Integral(m.t, rule=lambda m, t: (m.u[t] - 0.8) ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    names, find = set(), loosening.invariant_margins

    def watched(layout, *rest):
        margins = find(layout, *rest)
        names.update(layout.labels(margins.any(axis=0).nonzero()[0]))
        return margins

    monkeypatch.setattr(loosening, "invariant_margins", watched)
    return names, m


def test_a_level_and_the_flow_that_vanishes_with_it(monkeypatch):
    names, m = tank(monkeypatch, drain=0)
    solution = lobatto.solve(m)
    assert solution.success and names == {"level", "flow"}
    assert solution.at(5.0)["level"] == pytest.approx(pyo.exp(-4), abs=1e-6)
    assert solution.states["level"].min() >= 0 and solution.controls["flow"].min() >= 0


def test_a_bound_that_can_be_crossed_stays(monkeypatch):
    names, m = tank(monkeypatch, drain=1e-3, least_flow=None)
    with pytest.raises(lobatto.SolveError):
        lobatto.solve(m, fallbacks=False)
    assert not names
