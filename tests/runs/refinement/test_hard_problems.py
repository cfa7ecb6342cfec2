"""What makes published problems hard, each in a small model with an answer from outside."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.optimize import brentq


def point_mass(push, start, end, duration=1.0, **controls):
    """Least time for x'' = push(controls), between positions and velocities that may be None."""
    m = pyo.ConcreteModel()
    m.t, m.tf = ContinuousSet(bounds=(0, 1)), pyo.Var(bounds=(0, None), initialize=duration)
    lobatto.physical_time(m.t, end=m.tf)
    axes = range(len(start) // 2)
    m.x, m.v = pyo.Var(axes, m.t), pyo.Var(axes, m.t)
    m.dx, m.dv = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.v, wrt=m.t)
    for name, keywords in controls.items():
        m.add_component(name, pyo.Var(m.t, **keywords))
    m.moves = pyo.Constraint(axes, m.t, rule=lambda m, i, t: m.dx[i, t] == m.tf * m.v[i, t])
    m.speeds = pyo.Constraint(
        axes,
        m.t,
        rule=lambda m, i, t: m.dv[i, t] == m.tf * push(*(m.component(n)[t] for n in controls))[i],
    )
    for t, numbers in enumerate((start, end)):
        for variable, number in zip((*m.x[:, t], *m.v[:, t]), numbers, strict=True):
            if number is not None:
                variable.fix(number)
    m.objective = pyo.Objective(expr=m.tf)
    return m


def passes_verify(solution, *checks):
    verdicts = solution.verify()["verdict"]
    return "fail" not in set(verdicts) and all(verdicts[check] == "pass" for check in checks)


def test_a_chain_does_not_hang_from_one_steep_node():
    """The catenary of length 4 from height 1 to 3, over a span of 1."""
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x * pyo.sqrt(1 + u**2))
    m.x[1].fix(3)
    m.length = Integral(m.t, wrt=m.t, rule=lambda m, t: pyo.sqrt(1 + m.u[t] ** 2))
    m.given = pyo.Constraint(expr=m.length == 4)
    a = brentq(lambda a: 2 * a * math.sinh(0.5 / a) - math.sqrt(12), 0.05, 1, xtol=1e-15)
    middle, (t, weights) = 0.5 - a * math.atanh(0.5), np.polynomial.legendre.leggauss(60)
    stretch = np.cosh(((t + 1) / 2 - middle) / a)
    energy = weights @ ((a * (stretch - math.cosh(middle / a)) + 1) * stretch) / 2
    solution = lobatto.solve(m, guess={"u": 2})
    assert solution.history["objective"].to_numpy() == pytest.approx(energy, abs=1e-4)
    assert solution.objective == pytest.approx(energy)


def test_an_angle_passes_from_one_bound_to_the_other():
    """Zermelo's ship in the current -y. Bryson and Ho's closed form: tf = tan(end) - tan(start)."""
    m = pyo.ConcreteModel()
    m.t, m.tf = ContinuousSet(bounds=(0, 1)), pyo.Var(bounds=(0.1, 20), initialize=1)
    m.x, m.y = pyo.Var(m.t), pyo.Var(m.t)
    m.heading = pyo.Var(m.t, bounds=(-math.pi, math.pi))
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.east = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.tf * (pyo.cos(m.heading[t]) - m.y[t])
    )
    m.north = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.tf * pyo.sin(m.heading[t]))
    first, last = math.radians(105), math.radians(240)
    slopes = math.tan(first), math.tan(last)
    depth = 1 / math.cos(first) - 1 / math.cos(last)
    swept = [(s * math.hypot(1, s) - math.asinh(s)) / 2 for s in slopes]
    distance = swept[0] - swept[1] - (slopes[1] - slopes[0]) / math.cos(last)
    for variable, number in ((m.x[0], distance), (m.y[0], depth), (m.x[1], 0), (m.y[1], 0)):
        variable.fix(number)
    m.objective = pyo.Objective(expr=m.tf)
    solution = lobatto.solve(m)
    assert solution.objective == pytest.approx(slopes[1] - slopes[0], rel=1e-6)
    headings = solution.controls["heading"]
    assert headings.abs().max() <= math.pi and len(headings) < 300
    assert headings.iloc[[0, -1]].tolist() == pytest.approx([first, last - 2 * math.pi], abs=1e-3)


def test_pitch_and_yaw_stay_on_one_branch():
    """From rest to a point 3 away, the push is straight at it."""

    def push(pitch, yaw):
        return pyo.cos(pitch) * pyo.cos(yaw), pyo.cos(pitch) * pyo.sin(yaw), pyo.sin(pitch)

    m = point_mass(push, [0] * 6, [1, 2, 2, None, None, None], pitch={}, yaw={})
    guess = {"pitch": lambda t: 0.5 if t < 0.43 else 2.6, "yaw": lambda t: 1 if t < 0.43 else 4}
    solution = lobatto.solve(m, guess=guess)
    assert solution.objective == pytest.approx(math.sqrt(6))
    assert np.ptp(solution.controls.to_numpy(), axis=0).max() < 1e-4


def test_a_unit_vector_may_lie_along_an_axis():
    bounded = {"bounds": (-1, 1), "initialize": 0.5}
    m = point_mass(lambda a, b: (a, b), [0] * 4, [None, None, 2, 0], a=bounded, b=bounded)
    m.unit = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] ** 2 + m.b[t] ** 2 == 1)
    solution = lobatto.solve(m)
    assert solution.objective == pytest.approx(2) and solution.iterations < 25
    assert solution.controls["a"].between(1 - 1e-8, 1).all()


@pytest.mark.parametrize("two_constraints", [False, True])
def test_the_norm_of_a_thrust_switches(two_constraints):
    """Cover 5 in a time of 2 for the least impulse: 4 until s, then 1, with 3 s (2 - s / 2) = 3."""
    guess = {"initialize": 1.5}
    m = point_mass(lambda a, b: (a, b), [0] * 4, [3, 4, None, None], a=guess, b=guess)
    m.tf.fix(2)
    m.norm = pyo.Expression(m.t, rule=lambda m, t: pyo.sqrt(m.a[t] ** 2 + m.b[t] ** 2))
    m.most = pyo.Constraint(m.t, rule=lambda m, t: (None if two_constraints else 1, m.norm[t], 4))
    if two_constraints:
        m.least = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] ** 2 + m.b[t] ** 2 >= 1)
    m.impulse = Integral(m.t, wrt=m.t, rule=lambda m, t: m.tf * m.norm[t])
    m.objective.expr = 2 * m.impulse - 0.6 * m.v[0, 1] - 0.8 * m.v[1, 1]  # which is the impulse
    solution, switch = lobatto.solve(m, tol=1e-8), 2 - math.sqrt(2)
    assert solution.objective == pytest.approx(2 + 3 * switch, rel=1e-8)
    assert solution.switches["time"].to_numpy() == pytest.approx([switch], abs=1e-7)
    assert len(solution.mesh) < 15 and passes_verify(solution, "complementarity")


def test_a_duration_guessed_a_thousand_times_too_short():
    m = point_mass(lambda u: (1e-6 * pyo.sin(u),), [0, 0], [0.5, None], u={"initialize": 1})
    assert lobatto.solve(m).objective == pytest.approx(1e3)


def test_kinetics_over_many_decades():
    """x' = -x**2 and y = 2 x, to a time of 1e8."""
    m = known.scalar(lambda x, u, t: -x * u / 2, end=1e8)
    m.algebra = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 2 * m.x[t])
    solution, times = lobatto.solve(m), np.logspace(-2, 8, 11)
    assert solution.at(times)["x"].to_numpy() == pytest.approx(1 / (1 + times), rel=1e-3)
    assert len(solution.history) <= 3


def test_stiff_equations_with_nothing_to_choose_are_no_saddle():
    """Robertson's kinetics. Late on, b = 4e-6 a and so a = 1 / (4.8e-4 t), to 4e-6 of itself."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1e11))
    m.a, m.b, m.c = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = pyo.Constraint(
        m.t, rule=lambda m, t: m.da[t] == -0.04 * m.a[t] + 1e4 * m.b[t] * m.c[t]
    )
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.db[t] == 0.04 * m.a[t] - 1e4 * m.b[t] * m.c[t] - 3e7 * m.b[t] ** 2
    )
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] + m.c[t] == 1)
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.left = pyo.Objective(expr=m.a[1e11])
    assert lobatto.solve(m).objective == pytest.approx(1 / 4.8e7, rel=1e-5)


def test_a_fit_starts_from_its_data():
    """Counts in the thousands and a rate near 1e-5, with no value for either."""
    data = {t: 2e4 * math.exp(-6e-5 * t) for t in range(0, 40_001, 5_000)}
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(initialize=list(data)), pyo.Var(within=pyo.NonNegativeReals)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.misfit = pyo.Objective(expr=sum((m.x[t] - count) ** 2 for t, count in data.items()))
    solution = lobatto.solve(m)
    assert solution.parameters["k"] == pytest.approx(6e-5) and solution.iterations < 20


def test_a_kink_that_a_state_crosses_gets_a_breakpoint():
    """x' = -1 - |x| from 1 crosses zero at log 2."""
    solution = lobatto.solve(known.scalar(lambda x, u, t: -1 - abs(x)), tol=1e-9)
    assert solution.at(1)["x"] == pytest.approx(1 - math.e / 2, abs=1e-9)
    assert np.abs(solution.mesh["start"] - math.log(2)).min() < 1e-4 and len(solution.mesh) < 16


@pytest.mark.parametrize(
    ("rate", "is_blamed"),
    [
        (lambda x: x * abs(x), False),
        (lambda x: pyo.Expr_if(x <= 0.5, 0, (x - 0.5) ** 2), False),
        (lambda x: pyo.Expr_if(x <= 0.5, 0, x - 0.5), True),
    ],
)
def test_only_a_corner_is_blamed(rate, is_blamed):
    with pytest.warns(lobatto.AccuracyWarning):
        solution = lobatto.solve(known.scalar(lambda x, u, t: -1 - rate(x)), max_passes=1)
    assert ("'ode' uses abs" in solution.message) == is_blamed


def test_the_objective_alone_can_be_asked_for():
    solution = lobatto.solve(known.floor().model, tol=1e-8, converge="objective")
    assert solution.objective == pytest.approx(known.floor().objective, rel=1e-8)
    assert solution.success and "in the objective" in solution.message
    with pytest.raises(lobatto.ModelError, match="converge must be"):
        lobatto.solve(known.floor().model, converge="controls")


def test_a_run_that_stops_short_names_the_state_that_still_changes():
    with pytest.warns(lobatto.AccuracyWarning, match=r"'[xv]' at time 0\.\d+ still changes by"):
        lobatto.solve(known.wall().model, tol=1e-10, max_passes=3)


def test_a_run_stops_early_where_the_objective_leaves_the_states_free():
    """The lowest point of a dive that is braked at once. What follows it does not matter."""
    m = pyo.ConcreteModel()
    m.t, m.lowest = ContinuousSet(bounds=(0, 4)), pyo.Var()
    m.h, m.v, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.dh, m.dv = DerivativeVar(m.h), DerivativeVar(m.v)
    m.falls = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.v[t])
    m.brakes = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] >= m.lowest)
    m.h[0].fix(2), m.v[0].fix(-1.1)
    m.objective = pyo.Objective(expr=m.lowest, sense=pyo.maximize)
    with pytest.warns(lobatto.AccuracyWarning, match="not seem to determine.*'[hv]' at time"):
        solution = lobatto.solve(m)
    assert len(solution.history) <= 8 and solution.error > 1e-4
    assert solution.objective == pytest.approx(2 - 1.1**2 / 2, rel=1e-5)


def test_a_failure_says_what_was_tried_and_what_may_help():
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: u**2, bounds=(-1, 1))
    m.far = pyo.Constraint(expr=m.x[1] == 5)
    with pytest.raises(
        lobatto.SolveError, match=r"Tried: the guess \(infeasible\).*finer"
    ) as error:
        lobatto.solve(m)
    assert "is the furthest from holding" in str(error.value)


def test_time_that_runs_out_in_a_fallback_is_the_reason(monkeypatch):
    from lobatto.runs.solvers.backends import Backend

    limits, run = iter([{"max_iter": 1}, {"max_wall_time": 1e-9}]), Backend.run

    def limited(self, *arguments):
        return run(self, *arguments[:-1], {**arguments[-1], **next(limits)})

    monkeypatch.setattr(Backend, "run", limited)
    with pytest.raises(lobatto.SolveError, match="failed: the time limit.*Raise max_time"):
        lobatto.solve(known.least_time().model)
