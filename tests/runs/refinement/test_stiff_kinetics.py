"""Stiff simulations, and objectives that are read off a state that has decayed."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

# Recalled from the Bari test set for initial-value solvers.
ROBERTSON, VAN_DER_POL = 2.083340149701255e-8, 1.706167732170483


def simulation(start, rates, end, bounds=None):
    """Its objective is the first state at the end."""
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, end)), pyo.RangeSet(0, len(start) - 1)
    m.x = pyo.Var(m.i, m.t, bounds=bounds)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        m.i, m.t, rule=lambda m, i, t: m.dx[i, t] == rates(*(m.x[k, t] for k in m.i))[i]
    )
    for i, value in enumerate(start):
        m.x[i, 0].fix(value)
    m.last = pyo.Objective(expr=m.x[0, end])
    return m


def robertson(a, b, c=None):
    net = 0.04 * a - 1e4 * b * (1 - a - b if c is None else c)
    return -net, net - 3e7 * b**2, 3e7 * b**2


def test_robertson_as_three_equations_with_bounds():
    solution = lobatto.solve(simulation([1, 0, 0], robertson, 1e11, (0, None)))
    assert solution.success
    assert solution.objective == pytest.approx(ROBERTSON, rel=1e-6, abs=0)


def test_robertson_as_two_equations_is_verified():
    solution = lobatto.solve(simulation([1, 0], robertson, 1e11), tol=1e-7)
    assert solution.success
    assert solution.objective == pytest.approx(ROBERTSON, rel=1e-7, abs=0)
    verdicts = solution.verify()["verdict"]
    assert "fail" not in set(verdicts)
    assert set(verdicts[["dynamics in one pass", "constant Hamiltonian"]]) == {"pass"}


def test_an_oscillator_jumps_at_the_right_time():
    """On a mesh that holds the jumps 0.007 early, the residuals are below IPOPT's tolerance."""
    m = simulation([2, 0], lambda x, v: (v, 1000 * (1 - x**2) * v - x), 2000)
    solution = lobatto.solve(m, tol=1e-7, converge="objective")
    assert solution.success
    assert solution.objective == pytest.approx(VAN_DER_POL, rel=1e-7)


def test_a_decayed_objective_has_its_own_digits():
    solution = lobatto.solve(simulation([1], lambda x: [-20 * x], 1), tol=1e-8)
    assert solution.success
    assert solution.objective == pytest.approx(math.exp(-20), rel=1e-8, abs=0)


def resting_on_zero():
    m = known.scalar(lambda x, u, t: u, end=2.0, bounds=(-1, 1))
    m.x[2].setlb(0)
    m.last = pyo.Objective(expr=m.x[2])
    return m


@pytest.mark.parametrize(
    "build",
    [
        lambda: simulation([0, 1], lambda x, v: (v, -x), math.pi),
        lambda: simulation([1], lambda x: [-1000 * x], 1),
        resting_on_zero,
    ],
)
def test_an_objective_of_zero_is_met(build):
    solution = lobatto.solve(build(), converge="objective")
    assert solution.success and abs(solution.objective) < 1e-9


def test_a_simulation_that_breaks_its_bound_fails():
    with pytest.raises(lobatto.SolveError):
        lobatto.solve(simulation([1], lambda x: [-1], 2, (0, None)), fallbacks=False)


def test_the_costates_follow_their_transient_at_the_end():
    """x follows y within 1e-4, so only in the last instants does x's own value count."""
    solution = lobatto.solve(simulation([1, 1], lambda x, y: (1e4 * (y - x), -y), 1))
    assert solution.costates.iloc[-1].to_numpy() == pytest.approx([1, 0], abs=1e-4)
    assert set(solution.verify()["verdict"][["adjoint equation", "transversality"]]) == {"pass"}


@pytest.mark.parametrize("seed", range(4))
def test_the_first_mesh_follows_a_fast_lag_beyond_each_jump_in_its_feed(seed):
    draw = np.random.default_rng(seed)
    on, off, rate = draw.uniform(1, 4), draw.uniform(6, 9), 10 ** draw.uniform(4, 7)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.fast, m.slow = pyo.Var(m.t), pyo.Var(m.t)
    m.dfast, m.dslow = DerivativeVar(m.fast), DerivativeVar(m.slow)
    m.feed = pyo.Constraint(
        m.t, rule=lambda m, t: m.dfast[t] == rate * ((1 if on < t <= off else 0) - m.fast[t])
    )
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.dslow[t] == m.fast[t] - m.slow[t])
    m.fast[0].fix(0)
    m.slow[0].fix(0)
    solution = lobatto.solve(m)
    assert solution.success
    exact = rate / (rate - 1) * (math.exp(off - 10) - math.exp(on - 10))
    assert solution.states["slow"].iloc[-1] == pytest.approx(exact, rel=1e-7)
    assert solution.history["error"].iloc[0] < 1e-3
