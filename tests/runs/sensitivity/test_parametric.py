"""`Solution.sensitivity` against central differences of solves, and against closed forms."""

import math
import pickle

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.models import moon_landing
from pyomo.dae import Integral
from sensitivity_models import (
    at_shares,
    dynamic,
    floored,
    glider,
    harvest,
    moved,
    relay,
    saturated,
    tracking,
    walled,
)
from support import regulator, snapshot, solved

TABLES = ("states", "controls", "costates")


def assert_close(found, expected):
    size = max(1.0, np.nanmax(np.abs(expected), initial=0.0))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * size)


def compare(solution, name, solve, step, table_of, rows=slice(None)):
    d, after, before = solution.sensitivity(name), solve(step), solve(-step)

    def slope(read):
        return (np.asarray(read(after)) - np.asarray(read(before))) / (2 * step)

    assert_close(d.objective, slope(lambda one: one.objective))
    assert_close(d.parameters, slope(lambda one: one.parameters))
    assert_close(d.switches["time"], slope(lambda one: one.switches["time"]))
    for table in TABLES:
        assert getattr(d, table).index.equals(solution.states.index)
        expected = slope(lambda one, table=table: table_of(one, table))
        assert_close(getattr(d, table).to_numpy()[rows], expected[rows])
    return d, slope


RADAU = "radau", {"nfe": 6, "ncp": 3}


@pytest.mark.parametrize(
    ("build", "name", "scheme", "options"),
    [
        *((glider, name, *RADAU) for name in ("k[drag]", "goal", "launch", "v[0]")),
        (glider, "k[fee]", "gauss_lobatto", {"nfe": 5, "degree": 5}),
        (glider, "k[fee]", "gauss", {"nfe": 5, "ncp": 3}),
        (glider, "most", "radau", {"nfe": 6, "ncp": 3, "solver": "pounce"}),
        (moon_landing.build, "g", *RADAU),
        (walled, "wall", *RADAU),
        (relay, "gate", "chebyshev", {"ncp": 9}),
    ],
)
def test_on_a_fixed_mesh(build, name, scheme, options):
    def solve(step):
        return solved(moved(build(), name, step), scheme, **options | {"solver": "lobatto.ipopt"})

    d, slope = compare(solved(build(), scheme, **options), name, solve, 1e-5, getattr)
    assert_close(d.times, slope(lambda one: one.states.index))


@pytest.mark.parametrize(
    ("build", "name", "solver"),
    [
        (glider, "most", "lobatto.ipopt"),
        (moon_landing.build, "max_thrust", "pounce"),
        (tracking, "height", "lobatto.ipopt"),
    ],
)
def test_after_refinement(build, name, solver):
    def solve(step):
        return lobatto.solve(moved(build(), name, step), tol=1e-8)

    solution = lobatto.solve(build(), tol=1e-8, solver=solver)
    times = solution.states.index.to_numpy()[:, None]
    # A difference that straddles a switch is no derivative.
    clear = (np.abs(times - solution.switches["time"].to_numpy()) > 3e-3).all(axis=1)
    compare(solution, name, solve, 1e-4, lambda one, table: at_shares(one, solution, table), clear)


def test_switches_that_time_alone_sets():
    d, first = lobatto.solve(harvest()).sensitivity("price"), math.acos(0.3)
    assert_close(d.switches["time"], np.array([-1, 1]) / math.sin(first))
    assert_close([d.objective, d.states["x"].iloc[-1]], 2 * math.pi - 7 - 2 * first)


def test_an_arc_of_second_order():
    solution = lobatto.solve(walled(wall := 0.12), tol=1e-9)
    d, times = solution.sensitivity("wall"), solution.states.index.to_numpy()
    gap = np.minimum(times, 1 - times) / (3 * wall)
    left = (1 - gap).clip(0)
    assert_close(d.objective, -4 / (9 * wall**2))
    assert_close(d.switches["time"], [3, -3])
    assert_close(d.states["x"], 1 - left**3 - 3 * left**2 * gap)
    clear = np.abs(gap - 1) > 1e-3
    assert_close(d.controls["u"][clear], (2 * (left - gap) * (gap < 1) / (3 * wall**2))[clear])


def test_an_exit_among_crowded_elements():
    d = lobatto.solve(walled(0.14), tol=1e-9).sensitivity("wall")
    assert_close(d.switches["time"], [3, -3])


def test_a_touch_whose_time_moves():
    """Two cubics meet at the wall with one acceleration."""
    from scipy.optimize import brentq

    def touch(wall, back=0.7):
        def bend(length, speed):
            return (2 * speed * length - 6 * wall) / length**2

        time = brentq(lambda t: bend(t, 1) - bend(1 - t, back), 0.3, 0.6, xtol=1e-15)
        return np.array([time, (6 * wall - 4 * time) / time**2])  # and the first control

    d = lobatto.solve(walled(0.17, -0.7), tol=1e-9).sensitivity("wall")
    found = d.switches["time"][0], d.controls["u"].iloc[0]
    assert_close(found, (touch(0.17 + 1e-6) - touch(0.17 - 1e-6)) / 2e-6)


def test_the_entry_to_a_limit_of_first_order():
    d = lobatto.solve(floored(), tol=1e-8).sensitivity("least")
    assert_close(d.switches["time"], [-4 / math.sqrt(3)])  # of acosh(1 / least)
    assert_close(d.states["x"].iloc[-1], 1)


def test_a_solution_at_rest_has_neighbours_that_are_not():
    m = regulator(end=100.0)
    m.x[0].fix(0)
    d = lobatto.solve(m, tol=1e-8).sensitivity(m.x[0])
    assert_close(d.states["x"], np.exp(-d.states.index))


def test_a_simulation_and_a_datum_of_any_size():
    m = dynamic(
        {"x": 1}, {}, lambda m, t: [m.tiny - m.x[t] * pyo.exp(m.huge - 7e6)], tiny=0, huge=7e6
    )
    solution = solved(m, "radau", nfe=4, ncp=7)
    times = solution.states.index.to_numpy()
    assert solution.sensitivity(m.tiny).objective is None
    assert_close(solution.sensitivity(m.tiny).states["x"], 1 - np.exp(-times))
    assert_close(solution.sensitivity(m.huge).states["x"], -times * np.exp(-times))
    m.tiny = 1e-14
    assert_close(lobatto.solve(m).sensitivity("tiny").states["x"], 1 - np.exp(-times))


def test_later_changes_to_the_model_do_not_reach_it():
    m = glider()
    solution = solved(m, *RADAU[:1], **RADAU[1])
    expected = {name: solution.sensitivity(name) for name in ("most", "k[drag]", "x[0.0]")}
    m.most, m.k["drag"], m.goal = 1.1, 0.4, 1.2
    m.x[0].fix(0.1)
    lobatto.solve(m)
    before = snapshot(m)
    for name, d in expected.items():
        np.testing.assert_array_equal(solution.sensitivity(name).controls, d.controls)
    assert snapshot(m) == before and m.most.value == 1.1 and m.k["drag"].value == 0.4
    m.u.setub(3)
    with pytest.raises(lobatto.ModelError, match="bounds have changed"):
        solution.sensitivity("most")


def small(running, controls=None, **params):
    return dynamic({"x": 1}, controls or {"u": None}, lambda m, t: [m.u[t]], running, **params)


def test_a_kink_in_the_datum_has_no_derivative():
    m = small(lambda m, t: (m.u[t] - abs(m.p)) ** 2, p=0.0)
    with pytest.warns(lobatto.AccuracyWarning, match="no derivative with respect to 'p'.*kink"):
        d = solved(m, "radau", nfe=2, ncp=2).sensitivity("p")
    assert math.isnan(d.objective) and d.states.isna().all(axis=None)
    m.p = 1e-3
    assert_close(lobatto.solve(m).sensitivity("p").controls["u"], 1)


def test_a_limit_without_a_multiplier_is_named():
    m = small(lambda m, t: (m.u[t] - m.p) ** 2, {"u": (0.5, None)}, p=0.5)
    solution = solved(m, "radau", nfe=2, ncp=2)
    with pytest.warns(lobatto.AccuracyWarning, match="'bound of u.* has no multiplier"):
        d = solution.sensitivity("p")
    assert_close([d.objective, *d.controls["u"][1:]], [0, *[1] * (len(d.controls) - 1)])


def test_redundant_constraints():
    m = small(lambda m, t: m.u[t] ** 2, p=2.0, q=2.0)
    m.once, m.twice = pyo.Constraint(expr=m.x[1] == m.p), pyo.Constraint(expr=m.x[1] == m.q)
    solution = solved(m, "radau", nfe=2, ncp=2)
    with pytest.warns(lobatto.AccuracyWarning, match="contradict each other"):
        assert math.isnan(solution.sensitivity("p").objective)
    assert_close(solution.sensitivity("x[0]").controls["u"], -1)
    m.start = pyo.Constraint(expr=2 * m.x[0] == m.p)
    with pytest.warns(lobatto.AccuracyWarning, match="contradict each other"):
        lobatto.solve(m).sensitivity("x[0]")


def test_costates_that_are_not_unique():
    """The end conditions repeat that x + y is conserved."""
    m = dynamic(
        {"x": 1, "y": 0},
        {"u": None},
        lambda m, t: [m.u[t], -m.u[t]],
        lambda m, t: m.u[t] ** 2,
        p=2.0,
    )
    m.ends = pyo.Constraint([0, 1], rule={0: m.x[1] == m.p, 1: m.y[1] == 1 - m.p})
    with pytest.warns(lobatto.AccuracyWarning, match="'costate x', 'costate y' .* not unique"):
        d = solved(m, "radau", nfe=2, ncp=2).sensitivity("p")
    assert d.costates.isna().all(axis=None)
    assert_close([d.objective, *d.controls["u"]], [2, *[1] * len(d.controls)])


def test_an_optimum_that_is_not_unique():
    m = small(lambda m, t: (m.u[t] - m.p) ** 2, p=2.0)
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.cost.expr = m.running + (m.a + m.b - m.x[1]) ** 2
    with pytest.warns(lobatto.AccuracyWarning, match="derivatives of 'a', 'b' .* not unique"):
        d = solved(m, "radau", nfe=2, ncp=2).sensitivity("p")
    assert d.parameters.isna().all()
    assert_close(d.controls["u"], 1)


@pytest.fixture(scope="module")
def with_other_data():
    m = saturated()
    m.built_in, m.idle = pyo.Param(initialize=2), pyo.Param(initialize=2, mutable=True)
    m.table = pyo.Param(["a", "b"], initialize=2, mutable=True)
    return lobatto.solve(m)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("moist", "not in the model, which has the Params 'most'"),
        ("built_in", "mutable=True"),
        (2.0, "mutable=True"),
        ("idle", "in no equation"),
        ("table", r"such as 'table\[a\]'"),
        ("x[2.0]", "not fixed"),
        ("cost", "type Objective"),
    ],
)
def test_what_is_not_a_datum_is_refused(with_other_data, given, words):
    with pytest.raises(lobatto.ModelError, match=words):
        with_other_data.sensitivity(given)


def test_a_solution_still_pickles_afterwards(with_other_data):
    assert "objective" in repr(with_other_data.sensitivity("most"))
    with pytest.raises(lobatto.ModelError, match="needs the model"):
        pickle.loads(pickle.dumps(with_other_data)).sensitivity("most")


def test_one_value_of_a_signal():
    def solve(method):
        m = small(None)
        price = lobatto.signal(m.t, {0: 1.0, 0.25: 2.0, 0.5: 3.0, 1: 1.0}, method)
        m.running = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 - price(t) * m.u[t])
        m.cost = pyo.Objective(expr=m.running)
        return lobatto.solve(m).sensitivity(price.values[1])

    d = solve("step")
    assert_close([d.objective, d.states["x"].iloc[-1]], [-0.25, 0.125])
    with pytest.raises(lobatto.ModelError, match="cubic signal"):
        solve("cubic")
