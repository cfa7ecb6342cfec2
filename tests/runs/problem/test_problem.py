"""Transcription by arrays gives what discretizing a Pyomo copy gives."""

import math
import pkgutil
from importlib import import_module
from types import SimpleNamespace

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto import models
from lobatto.discretizations.schemes.grid import Grid
from lobatto.discretizations.schemes.rules import make_rule
from lobatto.runs.fixed_mesh.solve import solve_on_mesh
from lobatto.runs.fixed_mesh.task import Task
from lobatto.runs.nlp.compiling.compiled import CompiledModel
from lobatto.runs.optimality.costates import costates_of
from lobatto.runs.problem import problem as problem_module
from lobatto.runs.problem.problem import Problem
from lobatto.runs.problem.tiling.template import DoesNotFit
from lobatto.runs.solvers.backends import Backend
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import regulator

MODULES = [import_module(m.name) for m in pkgutil.walk_packages(models.__path__, "lobatto.models.")]
SHIPPED = {m.__name__.rpartition(".")[2]: m.build for m in MODULES if hasattr(m, "build")}
FAMILIES = [("radau",), ("gauss",), ("jacobi", 0.0, 0.0, "integral")]


def both_ways(model, family=("radau",), elements=5, counts=(3, 4, 5)):
    """The transcriptions by arrays and through a copy, on one uneven mesh."""
    times = {s.name: np.array(list(s), float) for s in model.component_objects(ContinuousSet)}
    grids = {}
    for name, own in times.items():
        inner = own[0] + np.ptp(own) * np.linspace(0, 1, elements + 1)[1:-1] ** 1.1
        breakpoints = np.union1d(own, inner)
        orders = np.resize(counts, len(breakpoints) - 1).tolist()
        grids[name] = Grid(breakpoints, [make_rule(family[0], n, *family[1:]) for n in orders])
    pair = [Problem(model, times, by_arrays).transcribe(grids) for by_arrays in (True, False)]
    assert [isinstance(nlp.program, CompiledModel) for nlp in pair] == [False, True]
    return pair


def by_name(nlp):
    """Each variable's value and bounds, and each row's limits and value at a seeded point."""
    program, point = nlp.program, nlp.point
    used = np.bincount(program.rows.incidence.indices, minlength=program.width) > 0
    names = [program.variable_name(k) for k in range(program.width)]
    noise = np.array([np.random.default_rng(list(name.encode())).uniform() for name in names])
    x = np.nan_to_num(point.x, nan=0.5) * (1 + 0.01 * noise) + 0.01 * noise
    found = {names[k]: [part[k] for part in point[:4]] for k in np.flatnonzero(used)}
    rows = np.column_stack([program.rows.values(x, point.p), point.row_lower, point.row_upper])
    return found | {("row", program.row_name(k)): row.tolist() for k, row in enumerate(rows)}


def assert_same_program(arrays, copy):
    ours, theirs = by_name(arrays), by_name(copy)
    assert ours.keys() == theirs.keys()
    found, wanted = (
        np.array([n for key in ours for n in one[key]], float) for one in (ours, theirs)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def assert_same_solution(arrays, copy):
    task = Task(Backend("lobatto.ipopt", None, False))
    ours = solve_on_mesh(arrays, task).solved
    theirs = solve_on_mesh(copy, task).solved
    assert ours.outcome.solved and theirs.outcome.solved
    assert ours.outcome.objective == pytest.approx(theirs.outcome.objective, rel=1e-8)
    assert list(ours.parameters) == list(theirs.parameters)
    for one, other in zip(ours.phases, theirs.phases, strict=True):
        assert one.layout.names == other.layout.names
        tables = [[phase.table[:, phase.layout.states] for phase in (one, other)]]
        if not ours.is_feasibility_problem:
            tables.append([costates_of(phase).values for phase in (one, other)])
        for found, wanted in tables:
            assert np.abs(found - wanted).max() <= 1e-6 * np.abs(wanted).max()


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_the_same_program_either_way(name):
    assert_same_program(*both_ways(SHIPPED[name](), elements=2))


def random_model(seed):
    """Phases in a row, whose rules use the time in a different way for each seed."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.gain = pyo.Param(initialize=random.uniform(0.5, 2), mutable=True)
    m.offset = pyo.Var(bounds=(-1, 1), initialize=0.1)

    def phase(b, k):
        a, w, middle = random.uniform(0.3, 1), random.uniform(1, 4), k + random.uniform(0.3, 0.7)
        timed, skips, mutable = random.random(4) < 0.6, random.random() < 0.5, bool(seed % 2)
        b.t = ContinuousSet(initialize=[k, middle, k + 1])
        b.x = pyo.Var([1, 2], b.t, initialize=lambda b, i, t: i * math.cos(t))
        b.u = pyo.Var(b.t, bounds=lambda b, t: (-2 - timed[0] * math.sin(w * t), 3))
        b.dx = DerivativeVar(b.x, wrt=b.t)
        b.wind = pyo.Param(
            b.t, initialize=lambda b, t: math.cos(w * t) if timed[1] else a, mutable=mutable
        )
        b.drag = pyo.Expression(b.t, rule=lambda b, t: a * b.x[2, t] ** 3 * (t if timed[2] else 1))

        def motion(b, i, t):
            if skips and t == b.t.first():
                return pyo.Constraint.Skip
            force = b.model().gain * b.u[t] - b.drag[t] + b.wind[t] + b.model().offset
            return b.dx[i, t] == (b.x[2, t] if i == 1 else force)

        b.motion = pyo.Constraint([1, 2], b.t, rule=motion)
        b.limit = pyo.Constraint(
            b.t,
            rule=lambda b, t: (
                (None, b.u[t] + b.x[1, t], 2 - a) if t >= middle else pyo.Constraint.Skip
            ),
        )
        b.cost = Integral(
            b.t,
            wrt=b.t,
            rule=lambda b, t: b.u[t] ** 2 + (b.x[1, t] - (pyo.sin(t) if timed[3] else 1)) ** 2,
        )
        b.skips = skips

    m.phase = pyo.Block(range(1 + seed % 3), rule=phase)
    m.joins = pyo.Constraint(
        [1, 2], list(m.phase)[1:], rule=lambda m, i, k: m.phase[k].x[i, k] == m.phase[k - 1].x[i, k]
    )
    m.phase[0].x[:, 0].fix(0.2)
    m.total = pyo.Objective(expr=sum(b.cost for b in m.phase.values()) + m.offset**2)
    return m


@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_has_the_same_solution_either_way(seed):
    model = random_model(seed)
    # An equation in time that is skipped at the start cannot be restored for a Lobatto scheme.
    skips = any(b.skips for b in model.phase.values())
    pair = both_ways(model, FAMILIES[seed // 3 % (3 - skips)])
    assert_same_program(*pair)
    assert_same_solution(*pair)


def refuse(*_):
    raise DoesNotFit


@pytest.mark.parametrize("name", ["bryson_denham", "moon_landing", "low_thrust", "shuttle"])
def test_refinement_gives_the_same_either_way(name, monkeypatch):
    ours = lobatto.solve(SHIPPED[name](), tol=1e-7)
    monkeypatch.setattr(problem_module, "check_components", refuse)
    theirs = lobatto.solve(SHIPPED[name](), tol=1e-7)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    times = np.array([0.1, 0.45, 0.9]) * ours.states.index[-1]
    for table in ("states", "costates"):
        found, wanted = (one.at(times, table).to_numpy() for one in (ours, theirs))
        assert np.abs(found - wanted).max() <= 1e-6 * np.abs(wanted).max()


def test_a_pulse_between_the_reference_nodes_is_not_taken_for_a_constant():
    def ode(m, t):
        return m.dx[t] == m.u[t] + 1 + math.exp(-(((t - 0.3) / 0.01) ** 2))

    assert_same_program(*both_ways(regulator(ode=ode), elements=40))


@pytest.mark.filterwarnings("ignore::lobatto.ModelWarning")
@pytest.mark.parametrize(
    "ode",
    [
        lambda m, t: m.dx[t] == m.u[t] + 1 / len(m.t),
        lambda m, t: m.dx[t] == m.u[t] + (m.x[m.t.prev(t)] if t > 0 else 0),
    ],
)
def test_what_depends_on_the_mesh_takes_the_general_path(ode):
    problem = Problem(regulator(ode=ode), {"t": np.array([0.0, 1.0])})
    nlp = problem.transcribe({"t": Grid([0, 0.5, 1], [make_rule("radau", 3)] * 2)})
    assert problem.obstacle and isinstance(nlp.program, CompiledModel)


@pytest.mark.parametrize("holder", [dict, SimpleNamespace])
def test_the_solved_model_is_the_one_that_was_solved_whatever_changes_later(holder):
    data, factor = holder(gain=1.0), 1.0
    gain = (lambda: data["gain"]) if holder is dict else (lambda: data.gain)
    m = regulator(ode=lambda m, t: m.dx[t] == factor * gain() * m.u[t])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    m.x[0].unfix()
    solution = lobatto.solve(m, tol=1e-8)
    factor = 5.0
    (data if holder is dict else vars(data))["gain"] = 3.0
    m.start.deactivate()
    solved = solution.model
    assert pyo.value(solved.objective) == pytest.approx(math.tanh(1), abs=1e-8)
    assert solved.dual[solved.start] == pytest.approx(2 * math.tanh(1), abs=1e-7)
    assert [solved.u[t].value for t in solved.t] == solution.controls["u"].tolist()
    assert max(abs(row.body() - row.ub) for row in solved.ode.values()) < 1e-9


@pytest.mark.parametrize(
    ("push", "varies"),
    [
        (lambda t: min(0.4 + 2 * t, 1), [True, False]),
        (lambda t: max(0, (t - 0.3) / 7), [False, True]),
        (lambda t: 1 if 1 - t > 0.7 else 2, [False, False]),
        (lambda t: 1 if 2 * t < 1.6 else 2, [False, True]),
        (lambda t: 3 * t + 1, [True, True]),
    ],
)
@pytest.mark.parametrize("in_param", [False, True])
def test_a_rule_is_called_again_only_in_the_intervals_where_it_uses_the_time(
    push, varies, in_param
):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 0.3, 1])
    m.x, m.push = pyo.Var(m.t), pyo.Param(m.t, initialize=lambda m, t: push(t))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.x[t] + (m.push[t] if in_param else push(t))
    )
    arrays, copy = both_ways(m)
    assert_same_program(arrays, copy)
    found = arrays.layouts[0].columns_in_time.template.varies[:, 0].tolist()
    assert found == ([any(varies)] * 2 if in_param else varies)
