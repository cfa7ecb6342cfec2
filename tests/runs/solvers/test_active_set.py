"""Solving again by Newton steps gives what a fresh solve gives, and steps aside when it cannot."""

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.runs.solvers import active_set, ipopt_library
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp
from support import discretized


def rates(speed, position, force):
    return (1 - position**2) * speed - position + force, speed


def oscillator(limits="bounds", sense=pyo.minimize, end=10.0, elements=20):
    """Van der Pol's, steered to a target with limits on the force and on the speed."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.v, m.x, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dv, m.dx = DerivativeVar(m.v), DerivativeVar(m.x)
    m.target, m.most = (pyo.Param(initialize=number, mutable=True) for number in (0.0, 1.0))
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == rates(m.v[t], m.x[t], m.u[t])[0])
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.v[0].fix(0)
    m.x[0].fix(1)

    def miss(m, t):
        return m.v[t] ** 2 + (m.x[t] - m.target) ** 2 + (m.u[t] - m.target) ** 2

    m.cost = Integral(m.t, wrt=m.t, rule=miss)
    m.objective = pyo.Objective(expr=int(sense) * m.cost, sense=sense)
    discretized(m, "radau", nfe=elements, ncp=3)
    later = list(m.t)[1:]
    if limits == "bounds":
        for t in later:
            m.u[t].bounds, m.v[t].bounds = (-m.most, m.most), (-0.25, None)
    else:
        m.power = pyo.Constraint(later, rule=lambda m, t: m.u[t] ** 2 <= m.most**2)
        m.speed = pyo.Constraint(later, rule=lambda m, t: (-0.25, m.v[t], 5))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.fixture
def ipopt_runs(monkeypatch):
    runs, minimize = [], ipopt_library.minimize
    monkeypatch.setattr(ipopt_library, "minimize", lambda *given: runs.append(minimize(*given)))
    return runs


@pytest.mark.parametrize(
    ("limits", "sense"), [("bounds", pyo.minimize), ("rows", pyo.minimize), ("rows", pyo.maximize)]
)
def test_arcs_move_without_ipopt(limits, sense, ipopt_runs):
    draw, arcs = np.random.default_rng(1), set()
    m, other = oscillator(limits, sense), oscillator(limits, sense)
    lobatto.solve(m)
    for _ in range(6):
        speed, position, most = draw.normal([0, 1, 1], 0.03)
        for model in (m, other):
            model.v[0].fix(speed)
            model.x[0].fix(position)
            model.most = most
        ipopt_runs.clear()
        solution = lobatto.solve(m)
        assert not ipopt_runs
        pyo.SolverFactory("lobatto.ipopt").solve(
            other, options={"tol": 1e-12, "bound_relax_factor": 0}
        )
        assert solution.objective == pytest.approx(pyo.value(other.objective), abs=1e-8)
        for row, twin in zip(m.push.values(), other.push.values(), strict=True):
            assert m.dual[row] == pytest.approx(other.dual[twin], abs=1e-5)
        arcs.add(tuple(solution.states["v"] < -0.25 + 1e-9))
    assert len(arcs) > 1


@pytest.mark.parametrize("limits", ["bounds", "rows"])
def test_the_entry_to_a_state_limit_moves_over_many_nodes(limits, ipopt_runs):
    """Changing every limit at once would hold the speed where the force cannot bring it."""
    m = oscillator(limits, elements=50)
    lobatto.solve(m)
    ipopt_runs.clear()
    for speed in (0.08, -0.08, 0.1, -0.1, 0.05):
        m.v[0].fix(speed)
        found = lobatto.solve(m).objective
    assert not ipopt_runs
    fresh = oscillator(limits, elements=50)
    fresh.v[0].fix(speed)
    assert found == pytest.approx(lobatto.solve(fresh).objective, rel=1e-10)


@pytest.mark.parametrize("steps", [3, 30])
def test_a_large_change_goes_to_ipopt_if_the_steps_run_out(steps, ipopt_runs, monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_QUICK_STEPS", steps)
    m, fresh = oscillator(), oscillator()
    lobatto.solve(m)
    for model in (m, fresh):
        model.x[0].fix(-1.5)
        model.v[0].fix(1)
    expected = lobatto.solve(fresh).objective
    ipopt_runs.clear()
    assert lobatto.solve(m).objective == pytest.approx(expected, rel=1e-9)
    assert bool(ipopt_runs) == (steps == 3)


def test_a_change_that_leaves_no_solution_is_an_error():
    lobatto.solve(m := oscillator())
    m.v[0].fix(-0.24)
    m.most = 0.01
    with pytest.raises(lobatto.SolveError):
        lobatto.solve(m, fallbacks=False)


def test_the_users_options_still_count(ipopt_runs):
    lobatto.solve(m := oscillator())
    m.x[0].fix(1.05)
    with pytest.raises(lobatto.ModelError, match="no_such_option"):
        lobatto.solve(m, options={"no_such_option": 1})
    ipopt_runs.clear()
    lobatto.solve(m, options={"tol": 1e-8})
    assert ipopt_runs
    m.x[0].fix(1.1)
    with pytest.raises(lobatto.SolveError, match="iteration limit"):
        lobatto.solve(m, options={"max_iter": 1})


def test_a_receding_horizon_tracks_its_target(ipopt_runs):
    """The plant is integrated apart from the model, with the force held over each period."""
    m, period, state, path = oscillator(end=5.0), 0.25, np.array([0.0, 1.0]), []
    for step in range(100):
        m.target = 0.0 if step < 55 else 0.5
        m.v[0].fix(state[0])
        m.x[0].fix(state[1])
        force = lobatto.solve(m).at(period / 2)["u"].clip(-1, 1)
        state = solve_ivp(lambda _, s, u=force: rates(*s, u), (0, period), state).y[:, -1]
        path.append(state)
    speeds, positions = np.transpose(path)
    assert positions[[54, -1]] == pytest.approx([0, 0.5], abs=2e-3)
    assert -0.26 < speeds.min() < -0.24
    assert len(ipopt_runs) <= 4
