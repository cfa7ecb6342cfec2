"""Functions of time that are over between two samples of an element."""

import bisect
import math

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.discretizations.engine import events_of
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.interpolate import CubicSpline

# Each has an area of one, for a width w.
TRANSIENTS = {
    "start": lambda t, w: math.exp(-t / w) / w,
    "dose": lambda t, w: math.exp((3.3 - t) / w) / w if t > 3.3 else 0.0,
    "peak": lambda t, w: math.exp(-(((t - 7.113) / w) ** 2)) / (w * math.sqrt(math.pi)),
    "end": lambda t, w: math.exp((t - 10) / w) / w,
}


def pushed(push, charge):
    """The best control is constant, and costs an eleventh of the squared end without it."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10), initialize=[7.113])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + push(t))
    m.x[0].fix(1)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 + charge(t))
    m.cost = pyo.Objective(expr=m.effort + m.x[10] ** 2)
    return m


@pytest.mark.parametrize("scheme", ["radau", "gauss"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(TRANSIENTS)))
def test_a_brief_push_beside_a_known_time_moves_the_state(seed, name, scheme):
    width = 10 ** np.random.default_rng(seed).uniform(-6, -4)
    model = pushed(lambda t: TRANSIENTS[name](t, width), lambda t: 0)
    solution = lobatto.solve(model, scheme=scheme)
    assert solution.success
    assert solution.objective == pytest.approx(4 / 11, rel=1e-6)


@pytest.mark.parametrize("converge", ["states", "objective"])
def test_a_brief_charge_counts_in_the_objective(converge):
    model = pushed(lambda t: 0, lambda t: TRANSIENTS["dose"](t, 1e-5))
    solution = lobatto.solve(model, converge=converge)
    assert solution.success
    assert solution.objective == pytest.approx(12 / 11, rel=1e-6)


def bell(x):
    return math.exp(-x * x) / math.sqrt(math.pi)


# Each has an area of one, for a centre c and a width w.
PEAKS = {
    "bell": lambda t, c, w: bell((t - c) / w) / w,
    "in minutes": lambda t, c, w: bell((60 * c - 60 * t) / (60 * w)) / w,
    "two ramps": lambda t, c, w: (math.tanh((t - c) / w) - math.tanh((t - c - w) / w)) / (2 * w),
    "periodic": lambda t, c, w: bell((t % 5 - c / 2) / w) / (2 * w),
    "array": lambda t, c, w: sum(map(bell, (t - np.array([c, c / 3])) / w)) / (2 * w),
    "compiled": lambda t, c, w: bell(math.fsum([t, -c]) / w) / w,
    "odd": lambda t, c, w: 0.1 + (t - c) * bell((t - c) / w) / w**2,
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(PEAKS)))
def test_a_narrow_peak_at_any_time_moves_the_state(seed, name):
    draw, peak = np.random.default_rng(seed), PEAKS[name]
    centre, width = draw.uniform(1, 9), 10 ** draw.uniform(-5, -3)
    solution = lobatto.solve(pushed(lambda t: peak(t, centre, width), lambda t: 0))
    assert solution.success
    assert solution.objective == pytest.approx(4 / 11, rel=1e-6)
    if name == "odd":  # it has no area, but takes the state down and back
        dip = solution.at([centre - 9 * width, centre])["x"].diff().iloc[1]
        assert dip == pytest.approx(-bell(0) / 2, abs=1e-3)


@pytest.mark.parametrize("options", [{"refinement": "de_boor"}, {"converge": "objective"}])
def test_the_tails_of_a_peak_at_a_mutable_time_count_in_the_objective(options):
    m, width = pushed(lambda t: 0, lambda t: 0), 3e-3
    m.centre = pyo.Param(initialize=2.345, mutable=True)
    m.charge = Integral(m.t, wrt=m.t, rule=lambda m, t: pyo.exp(-(((t - m.centre) / width) ** 2)))
    m.cost.expr += m.charge / (width * math.sqrt(math.pi))
    solution = lobatto.solve(m, **options)
    assert solution.success
    assert solution.objective == pytest.approx(12 / 11, rel=1e-6)


KNOTS = np.linspace(0, 10, 301)
PIECES = CubicSpline(KNOTS, np.random.default_rng(0).normal(size=len(KNOTS))).c


def spline(t):
    k = min(bisect.bisect(KNOTS, t), len(KNOTS) - 1) - 1
    return float(np.polyval(PIECES[:, k], float(t - KNOTS[k])))


@pytest.mark.parametrize(
    "push",
    [
        lambda t: bell((t - 3.21) / 0.3),
        lambda t: math.sqrt(abs(t - 4)) + (t > 4.001),
        lambda t: round(math.sin(t - 2), 3),
        spline,
    ],
    ids=["broad", "cusp", "rounded", "spline"],
)
def test_other_shapes_are_not_taken_for_narrow_peaks(push):
    m = pushed(push, lambda t: 0)
    assert not len(events_of(m, m.t, with_kinks=True).peaks)


@pytest.mark.parametrize("method", ["step", "linear"])
def test_a_signal_that_changes_at_a_named_time_is_no_narrow_peak(method):
    m = pushed(lambda t: 0, lambda t: 0)
    price = lobatto.signal(m.t, {0: 1.0, 2: 3.0, 2.001: 0.0, 10: 1.0}, method)
    m.bill = Integral(m.t, wrt=m.t, rule=lambda m, t: math.cos(t - 2) * price(t) * m.u[t])
    assert not len(events_of(m, m.t, with_kinks=True).peaks)
