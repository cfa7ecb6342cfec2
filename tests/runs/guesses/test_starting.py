"""Guesses, fallbacks and automatic scaling."""

import known
import lobatto
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from lobatto.models import low_thrust
from lobatto.runs.solvers import backends
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import discretized, regulator, regulator_exact, solved


@pytest.fixture
def start_of(monkeypatch):
    """Solves a model, and returns the values and the scaling that the solver started from."""

    def solve(model, **arguments):
        seen, run = [], backends.Backend.run

        def spy(self, program, point, scaling, *rest):
            names = list(map(program.variable_name, range(program.variable_count)))
            seen.append(
                pd.DataFrame({"x": point.x, "size": scaling.variables})
                .iloc[: len(names)]
                .set_axis(names)
            )
            return run(self, program, point, scaling, *rest)

        monkeypatch.setattr(backends.Backend, "run", spy)
        lobatto.solve(model, **arguments)
        return seen[0]

    return solve


@pytest.mark.parametrize(
    ("guess", "middle", "slope"),
    [
        ({"x": (1, 3)}, 2, 2),
        ({"x": lambda t: 1 + t * t}, 1.25, 1),
        ({"x": 1}, 1, 0),
        ({"x": pd.Series([1, 5], [0, 1])}, 3, 4),
        (pd.DataFrame({"x": [1, 2, 7]}, [0, 5, 10]), 2, 2),
    ],
)
def test_each_form_of_guess_sets_the_derivative_too(start_of, guess, middle, slope):
    start = start_of(discretized(regulator(), "radau", nfe=2, ncp=3), guess=guess)["x"]
    assert (start["x[0.5]"], start["dx[0.5]"]) == pytest.approx((middle, slope), abs=1e-12)


def test_missing_values_come_from_the_end_conditions(start_of):
    m = known.least_time().model
    start = start_of(discretized(m, "radau", nfe=2, ncp=3))["x"]
    assert start[["x[0.5]", "v[0.5]", "dx[0.5]", "u[0.5]", "tf"]].to_numpy() == pytest.approx(
        [0.5, 0.25, -1, 0, 1]
    )


def test_a_function_gets_physical_time(start_of):
    m = discretized(known.least_time().model, "radau", nfe=2, ncp=3)
    assert start_of(m, guess={"tf": 4, "v": lambda t: t / 10})["x"]["v[0.5]"] == pytest.approx(0.2)


def test_a_solution_on_another_mesh_is_nearly_the_answer():
    coarse = solved(low_thrust.build(), "gauss_lobatto", nfe=20, degree=7)
    m = discretized(low_thrust.build(), "radau", nfe=25, ncp=7)
    for t in m.t:
        m.beta[t] = 2.0
    assert lobatto.solve(m, guess=coarse).iterations <= 2


@pytest.mark.parametrize(
    ("guess", "words"),
    [
        ({"y": 1}, "names 'y'"),
        ({"x": "high"}, "must be a number"),
        ([1, 2], "must be a Solution"),
        ({"x": lambda t: np.nan}, "not finite"),
    ],
)
def test_a_bad_guess_leaves_the_model_alone(guess, words):
    m = discretized(regulator(), "radau")
    with pytest.raises(lobatto.ModelError, match=words):
        lobatto.solve(m, guess=guess)
    assert m.x[1].value is None


def test_a_fallback_gets_past_a_guess_that_cannot_be_evaluated():
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: u**2 + 1 / u**2)
    discretized(m, "radau", nfe=3)
    with pytest.raises(lobatto.SolveError, match="not a finite number"):
        lobatto.solve(m.clone(), fallbacks=False)
    solution = lobatto.solve(m)
    assert solution.objective == pytest.approx(2)
    assert "zeros of the guess moved" in repr(solution)


def test_the_simulated_guess_follows_the_dynamics():
    m = known.scalar(lambda x, u, t: pyo.log(x) * x, start=2.0)
    discretized(m, "radau", nfe=6, ncp=5)
    solution = lobatto.solve(m, guess={"x": -1})
    assert solution.states["x"].iloc[-1] == pytest.approx(2**np.e)
    assert "a simulated guess" in repr(solution)


def in_units(length, push, second, cost):
    """The regulator with a floor on the control, each quantity in other units."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2 * second))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-0.5 * push, None))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] * length / push / second)
    m.x[0].fix(length)
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] / length) ** 2 + (m.u[t] / push) ** 2)
    m.objective = pyo.Objective(expr=m.cost * cost / second)
    return m


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("powers", [*np.eye(4, dtype=int).tolist(), [1, 1, 1, 1], [1, -1, -1, 2]])
def test_units_change_neither_the_answer_nor_the_costates(factor, powers):
    length, _, second, cost = units = [factor**power for power in powers]
    solution, problem = lobatto.solve(in_units(*units), tol=1e-8), known.saturation()
    (leave,) = problem.switches
    assert solution.objective / cost == pytest.approx(problem.objective, rel=1e-8)
    assert solution.switches["time"].to_numpy() / second == pytest.approx([leave], rel=1e-6)
    times = np.linspace(leave, 2, 9)
    exact = regulator_exact(times - leave, 2 - leave)[2] * (1 - leave / 2)
    assert solution.at(times * second, "costates")["x"].to_numpy() * length / cost == pytest.approx(
        exact, abs=1e-7
    )


def test_a_users_scaling_factor_wins(start_of):
    m = discretized(in_units(1e6, 1, 1, 1), "radau", nfe=2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[1]] = 1e-3
    sizes = start_of(m)["size"]
    assert (sizes["x[1.0]"], sizes["x[2]"]) == pytest.approx((1e3, 2**20))


def test_an_orbit_of_many_turns_is_simulated_first():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 12 * np.pi))
    m.q = pyo.Var(["x", "y"], m.t)
    m.v, m.a = DerivativeVar(m.q, wrt=m.t), DerivativeVar(m.q, wrt=(m.t, m.t))
    m.gravity = pyo.Constraint(
        ["x", "y"],
        m.t,
        rule=lambda m, i, t: m.a[i, t] == -m.q[i, t] / (m.q["x", t] ** 2 + m.q["y", t] ** 2) ** 1.5,
    )
    for variable, number in zip((*m.q[:, 0], *m.v[:, 0]), (0.5, 0, 0, 3**0.5), strict=True):
        variable.fix(number)
    states = lobatto.solve(m, tol=1e-7).states
    assert states.iloc[-1].to_numpy() == pytest.approx(states.iloc[0].to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "solver"),
    [
        *((name, "lobatto.ipopt") for name in ("radau", "gauss", "gauss_lobatto")),
        ("radau", "pounce"),
    ],
)
@pytest.mark.parametrize("guess", [1e-6, 1e2, 1e4, 1e10])
def test_the_size_of_the_guess_does_not_change_the_answer(guess, scheme, solver):
    """With x^4 + u^2 to minimize and x(1) = 1/2, the optimum is x = 1 / (1 + t) and u = -x^2."""
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x**4 + u**2, bounds=(-2, None))
    m.x[1].fix(0.5)
    solution = lobatto.solve(
        discretized(m, scheme, nfe=30), solver=solver, guess={"x": guess, "u": guess}
    )
    assert solution.objective == pytest.approx(7 / 12, abs=1e-8)


def test_an_equation_that_is_steep_at_the_guess_is_still_solved():
    m = known.scalar(lambda x, u, t: 1 - pyo.exp(x))
    solution = lobatto.solve(discretized(m, "radau", ncp=6), guess={"x": 40})
    assert solution.at(1)["x"] == pytest.approx(-np.log(1 - (1 - 1 / np.e) / np.e), abs=1e-9)


def test_a_second_solve_is_as_accurate_when_the_data_shrinks():
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x**4 + u**2, end=1.0, start=1.0)
    m.x[1].fix(0.5)
    m.weight = pyo.Param(initialize=1e12, mutable=True)
    m.objective.expr = m.weight * m.cost
    lobatto.solve(discretized(m, "radau", ncp=6))
    m.weight = 1.0
    m.x[1].fix(0.8)
    m.x[0].fix(4)  # now x = 1 / (1/4 + t)
    assert lobatto.solve(m).objective == pytest.approx(2 * (4**3 - 0.8**3) / 3, rel=1e-6)


@pytest.mark.parametrize("weight", [1e4, 1e8])
def test_a_heavy_penalty_does_not_hide_the_rest_of_the_objective(weight):
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x**4 + u**2, bounds=(-2, 2))
    m.objective.expr = m.cost + weight * (m.x[1] - 0.5) ** 2
    solution = lobatto.solve(discretized(m, "radau", ncp=6))
    # The cost falls at the rate 2 x(1)^2 = 1/2 as x(1) rises.
    assert solution.objective == pytest.approx(7 / 12 - 1 / (16 * weight), abs=1e-8)
    assert solution.at(0.5)["u"] == pytest.approx(-4 / 9, abs=1 / weight + 1e-6)
