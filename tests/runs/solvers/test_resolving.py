"""A second solve reuses what it can, and never answers the problem as it used to be."""

import pickle
import random

import cloudpickle
import lobatto
import pyomo.environ as pyo
import pytest
from lobatto.models import low_thrust
from lobatto.runs.nlp.compiling.reuse import program_of
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import discretized


def build(scheme="radau"):
    """Strictly convex under every edit below, so that there is one answer."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.w = pyo.Var(m.t), pyo.Var(m.t, bounds=(-9, 9)), pyo.Var(initialize=0.5)
    m.dx = DerivativeVar(m.x)
    m.p, m.top = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=3, mutable=True)
    m.drift = pyo.Expression(expr=0.1 * m.w)
    m.loss = pyo.Expression(m.t, rule=lambda m, t: pyo.cosh(m.x[t]) + m.p * m.u[t] ** 2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.drift)
    m.block = pyo.Block()
    m.block.end = pyo.Constraint(expr=pyo.inequality(0.9, m.x[1], m.top))
    m.extra = pyo.ConstraintList()
    m.x[0].fix(1)
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: m.loss[t])
    m.objective = pyo.Objective(expr=m.cost + (m.w - 1) ** 2)
    return discretized(
        m, scheme, nfe=2, **({"degree": 3} if scheme == "gauss_lobatto" else {"ncp": 2})
    )


def toggle(component):
    component.deactivate() if component.active else component.activate()


def flip_sense(m, _):
    m.objective.sense, m.objective.expr = -m.objective.sense, -m.objective.expr


def replace_limit(m, r):
    m.del_component("limit")
    m.limit = pyo.Constraint(expr=m.x[0.5] >= 1 + r / 4)


def loosen_row(m, r):
    row = m.dx_disc_eq[1]
    row.set_value(row.body == r / 10)


DATA = {
    "Param": lambda m, r: m.p.set_value(1 + r),
    "Param in a limit": lambda m, r: m.top.set_value(0.9 + r / 100),
    "bound": lambda m, r: m.u[1].setlb(r),
    "fixed value": lambda m, r: m.x[0].fix(1 + r),
    "fix": lambda m, r: m.w.fix(r),
    "unfix": lambda m, r: (m.w.unfix(), m.x[0].unfix()),
    "bound on a derivative": lambda m, r: m.dx[0.5].setlb(r),
    "domain": lambda m, r: setattr(m.u[0.5], "domain", pyo.NonNegativeReals),
}
STRUCTURE = {
    "edit": lambda m, r: m.ode[1].set_value(m.dx[1] == (2 + r) * m.u[1] + 1),
    "add": lambda m, r: m.extra.add(m.x[1] + m.u[0.5] >= 1 + r),
    "replace": replace_limit,
    "delete": lambda m, r: m.block.del_component("end"),
    "deactivate": lambda m, r: toggle(m.ode[0.5]),
    "deactivate a Block": lambda m, r: toggle(m.block),
    "deactivate a _disc_eq": lambda m, r: toggle(m.dx_disc_eq[0.5]),
    "edit a _disc_eq": loosen_row,
    "named Expression": lambda m, r: m.drift.set_value(r - m.w / 5),
    "Expression in an Integral": lambda m, r: m.loss[1].set_value(
        m.u[1] ** 2 + (m.x[1] - 3 * r) ** 2
    ),
    "Integral": lambda m, r: m.cost.set_value(m.cost.expr + r * m.x[1] ** 2),
    "objective": lambda m, r: m.objective.set_value(
        m.objective.expr + int(m.objective.sense) * r * m.w**2
    ),
    "sense": flip_sense,
}
HARMLESS = {"read a _disc_eq": lambda m, r: str(m.dx_disc_eq[0.5].expr)}
EDITS = DATA | STRUCTURE | HARMLESS
COPIES = [
    lambda m: m,
    lambda m: m,
    lambda m: m.clone(),
    lambda m: pickle.loads(cloudpickle.dumps(m)),
]


def by_plugin(m):
    results = pyo.SolverFactory("lobatto.ipopt").solve(m, options={"tol": 1e-10})
    pyo.assert_optimal_termination(results)
    return pyo.value(m.objective), results.solver.iterations


def by_solve(m):
    solution = lobatto.solve(m)
    assert solution.objective == pytest.approx(pyo.value(m.objective), abs=1e-9)
    return solution.objective, solution.iterations


each_way = pytest.mark.parametrize("solve", [by_plugin, by_solve])


@each_way
@pytest.mark.parametrize("name", EDITS)
def test_each_edit_is_noticed(name, solve):
    m, fresh = build(), build()
    before, program = solve(m)[0], program_of(m)
    for model in (m, fresh):
        EDITS[name](model, 0.7)
    after = solve(m)[0]
    assert after == pytest.approx(by_plugin(fresh)[0], abs=1e-6)
    assert (abs(after - before) > 1e-5) == (name not in {*HARMLESS, "Param in a limit"})
    assert (program_of(m) is program) == (name in DATA)


@each_way
@pytest.mark.parametrize("seed", range(8))
def test_random_edits_and_copies_against_a_fresh_model(seed, solve):
    draw, scheme, history = random.Random(seed), ["radau", "gauss_lobatto"][seed % 2], []
    solve(m := build(scheme))
    for _ in range(6):
        m = draw.choice(COPIES)(m)
        history.append((draw.choice(list(EDITS)), draw.random()))
        EDITS[history[-1][0]](m, history[-1][1])
        fresh = build(scheme)
        for name, number in history:
            EDITS[name](fresh, number)
        assert solve(m)[0] == pytest.approx(by_plugin(fresh)[0], abs=1e-6), history


@each_way
@pytest.mark.parametrize("name", ["Param", "fixed value"])
def test_a_small_change_starts_from_the_last_duals(name, solve):
    m = build()
    cold = solve(m)[1]
    DATA[name](m, 0.01)
    assert solve(m)[1] <= 4 < cold


def test_a_new_guess_is_not_overruled_by_the_last_solution():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2))
    m.objective = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    for guess in (1.2, -1.2):
        m.x.value = guess
        by_plugin(m)
        assert m.x.value == pytest.approx(guess / 1.2)


def test_cloning_and_solving_leave_the_compiled_model_in_place():
    by_plugin(m := build())
    program = program_of(m)
    by_plugin(m.clone())
    assert program_of(m) is program


def test_an_earlier_solution_keeps_its_numbers():
    first = lobatto.solve(m := build())
    expected = lobatto.solve(build())
    m.p = 5
    lobatto.solve(m)
    for table in ("states", "costates", "hamiltonian"):
        assert getattr(first, table).to_numpy() == pytest.approx(
            getattr(expected, table).to_numpy()
        )


def test_a_param_in_a_bound_is_read_again():
    m = pyo.ConcreteModel()
    m.floor = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(m.floor, None)), pyo.Var(bounds=(2 * m.floor, 9))
    m.objective = pyo.Objective(expr=m.x**2 + m.y**2)
    for floor in (1, 1, 2, -1):
        m.floor = floor
        assert lobatto.solve(m).objective == pytest.approx(5 * max(floor, 0) ** 2, abs=1e-9)
    m.floor = 5
    with pytest.raises(lobatto.ModelError, match="the lower bound is above the upper"):
        lobatto.solve(m)


@pytest.mark.parametrize("elements", [10, 70])
def test_a_second_solve_is_as_accurate_as_a_fresh_one(elements):
    """Over several orbits, small misses of the equations add up to a large one."""
    m, fresh = (discretized(low_thrust.build(), "radau", nfe=elements, ncp=4) for _ in range(2))
    lobatto.solve(m)
    m.A = fresh.A = m.A.value * 1.0001
    again, expected = lobatto.solve(m), lobatto.solve(fresh)
    assert again.iterations <= 3
    assert again.objective == pytest.approx(expected.objective, rel=1e-12, abs=0)
    assert again.states.to_numpy() == pytest.approx(expected.states.to_numpy(), abs=1e-11)
