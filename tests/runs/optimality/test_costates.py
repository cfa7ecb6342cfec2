"""Costates, the Hamiltonian and multipliers against closed forms."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.models.classics import bryson_denham
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import discretized, regulator, regulator_exact, solved

ACCURATE_SCHEMES = [
    ("gauss_lobatto", {"nfe": 5, "degree": 5}),
    ("gauss_lobatto", {"nfe": 4, "degree": 7}),
    ("radau", {"nfe": 4, "ncp": 5}),
    ("gauss", {"nfe": 5, "ncp": 4}),
    *(
        (name, {"ncp": 20, "form": form, **own})
        for form in ("integral", "differential")
        for name, own in (
            ("legendre", {}),
            ("chebyshev", {}),
            ("jacobi", {"alpha": 0.5, "beta": -0.3}),
        )
    ),
]
each_scheme = pytest.mark.parametrize(("scheme", "options"), ACCURATE_SCHEMES)
SPELLINGS = {
    "plain": lambda m, t: m.dx[t] == m.u[t],
    "reversed": lambda m, t: m.u[t] == m.dx[t],
    "scaled": lambda m, t: -1e3 * m.dx[t] == -1e3 * m.u[t],
    "implicit": lambda m, t: pyo.exp(m.dx[t] - m.u[t]) == 1,
}


def costate_error(solution, sense=pyo.minimize):
    exact = int(sense) * regulator_exact(solution.costates.index)[2]
    return np.abs(solution.costates["x"] - exact).max()


@each_scheme
@pytest.mark.parametrize("solver", ["lobatto.ipopt", "pounce"])
def test_the_regulator_at_every_node(scheme, options, solver):
    for sense in (pyo.minimize, pyo.maximize):
        for spelling, ode in SPELLINGS.items():
            solution = solved(regulator(sense, ode), scheme, solver, **options)
            assert costate_error(solution, sense) < 1e-6, (sense, spelling)


@each_scheme
def test_the_hamiltonian_and_the_fixed_start(scheme, options):
    solution = solved(regulator(pyo.maximize), scheme, **options)
    assert solution.hamiltonian.to_numpy() == pytest.approx(
        -(math.cosh(1) ** -2), abs=1e-5 if scheme not in ("chebyshev", "jacobi") else 1e-3
    )
    assert solution.endpoint_multipliers["x[0]"] == pytest.approx(2 * solution.objective, abs=1e-9)
    between = np.linspace(0, 1, 37)
    assert solution.at(between, "costates")["x"].to_numpy() == pytest.approx(
        -regulator_exact(between)[2], abs=1e-5
    )


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_pyomos_own_schemes(scheme):
    m = regulator()
    m.del_component(m.objective)
    m.del_component(m.cost)
    m.spent = pyo.Var(m.t)
    m.dspent = DerivativeVar(m.spent)
    m.spending = pyo.Constraint(m.t, rule=lambda m, t: m.dspent[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.spent[0].fix(0)
    m.objective = pyo.Objective(expr=m.spent[1])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=5, scheme=scheme)
    solution = lobatto.solve(m)
    assert costate_error(solution) < 5e-6  # Pyomo rounds the times to 1e-6
    assert solution.costates["spent"].to_numpy() == pytest.approx(1, abs=1e-5)


def test_a_users_scaling_does_not_change_them():
    m = discretized(regulator(), "gauss_lobatto", nfe=5, degree=5)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((m.x, 1e3), (m.ode, 1e-2), (m.dx_disc_eq, 50), (m.objective, 7)):
        m.scaling_factor[component] = factor
    assert costate_error(lobatto.solve(m)) < 1e-6
    assert costate_error(lobatto.solve(m, solver="pounce")) < 1e-6


def test_a_rule_with_negative_weights_is_not_divided_by():
    m = known.scalar(lambda x, u, t: -x)
    m.objective = pyo.Objective(expr=m.x[1])
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= -1)
    with pytest.warns(lobatto.AccuracyWarning, match="zero or negative"):
        discretized(m, "jacobi", ncp=13, alpha=4, beta=-0.5)
    solution = lobatto.solve(m)
    assert solution.costates["x"].to_numpy() == pytest.approx(
        np.exp(solution.costates.index - 1), abs=1e-8
    )
    assert solution.multipliers["floor"].isna().any()


@pytest.mark.parametrize(
    ("scheme", "options"),
    [("radau", {"ncp": 4}), ("gauss", {"ncp": 4}), ("gauss_lobatto", {"degree": 5})],
)
def test_bryson_denham_jumps_at_the_junctions(scheme, options):
    solution = solved(bryson_denham.build(), scheme, nfe=12, **options)
    assert solution.objective == pytest.approx(4, abs=1e-7)
    times = [0, 0.3, 0.36, 0.64, 0.7, 1]
    costate = solution.at(times, "costates")["x"]
    assert costate.to_numpy() == pytest.approx([18, 18, 0, 0, -18, -18], abs=1e-2)
    assert solution.switches["time"].to_numpy() == pytest.approx([1 / 3, 2 / 3], abs=1e-4)


def test_a_free_final_time_has_its_end_condition():
    """Minimize tf plus the effort of moving one unit: u = 1, and H = -1."""
    m = known.scalar(lambda x, u, t: u, start=0.0)
    m.tf = pyo.Var(bounds=(5.1, None), initialize=8)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == (m.tf - 5) * m.u[t])
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.x[1].fix(1)
    m.objective = pyo.Objective(expr=m.tf + (m.tf - 5) * m.effort)
    lobatto.physical_time(m.t, start=5, end=m.tf)
    solution = solved(m, "radau", nfe=3, ncp=3)
    assert solution.states.index[[0, -1]].to_numpy() == pytest.approx([5, 6])
    assert solution.hamiltonian.to_numpy() == pytest.approx(-1)
    assert solution.costates["x"].to_numpy() == pytest.approx(-2)
    assert solution.derivatives["x"].to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("solver", ["lobatto.ipopt", "pounce"])
def test_multipliers_are_densities(solver):
    problem = known.saturation()
    (leave,) = problem.switches
    solution = solved(problem.model, "radau", solver, mesh=[0, leave, 1.4, 2], ncp=8)
    times = solution.multipliers.index.to_numpy()
    # On the arc H_u = 2 u + costate, and the costate falls at 2 x to 1 at the exit.
    costate = 2 * (leave - times) - (leave**2 - times**2) / 2 + 1
    assert solution.multipliers["u.lb"].to_numpy() == pytest.approx(
        np.where(times < leave, costate - 1, 0), abs=1e-6
    )
    assert solution.multipliers["u.ub"].to_numpy() == pytest.approx(0, abs=1e-8)


def test_a_state_constraint_has_a_density_too():
    problem = known.floor()
    solution = solved(problem.model, "radau", mesh=[0, *problem.switches, 2, 3], ncp=8)
    on_arc = solution.multipliers["floor"].loc[1.4:]
    assert on_arc.to_numpy() == pytest.approx(1, abs=1e-5)  # d/dc of c^2 at c = 1/2


def test_a_terminal_constraint_has_the_slope_of_the_optimum():
    def solve(target):
        m = regulator()
        m.arrive = pyo.Constraint(expr=2 * m.x[1] == target)
        return solved(m, "legendre", ncp=15)

    slope = (solve(0.501).objective - solve(0.499).objective) / 0.002
    solution = solve(0.5)
    assert solution.endpoint_multipliers["arrive"] == pytest.approx(slope, rel=1e-8)
    assert solution.costates["x"].iloc[-1] == pytest.approx(-2 * slope, rel=1e-8)
    assert solution.not_unique == []


def test_redundant_constraints_are_named():
    m = regulator()
    m.arrive = pyo.Constraint(expr=m.x[1] == 0.5)
    m.again = pyo.Constraint(expr=2 * m.x[1] == 1)
    solution = solved(m, "radau", nfe=4, ncp=4)
    assert sorted(solution.not_unique) == ["again", "arrive"]
    assert solution.costates.shape == (17, 1)  # these are unique, so there is no warning
    with pytest.warns(lobatto.AccuracyWarning, match="'arrive'"):
        _ = solution.endpoint_multipliers


def test_costates_that_are_not_unique_say_so():
    """x + y is conserved, so fixing both at the end says one thing twice."""
    m = regulator()
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.u[t])
    for variable, number in ((m.y[0], 0), (m.x[1], 0.25), (m.y[1], 0.75)):
        variable.fix(number)
    solution = solved(m, "radau", nfe=4, ncp=4)
    with pytest.warns(lobatto.AccuracyWarning, match="costate x"):
        _ = solution.costates


def test_costates_of_many_states_under_a_lobatto_rule():
    """Each state is a regulator of its own, so the adjoint equations are solved as sparse ones."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.RangeSet(30)
    m.x, m.u = pyo.Var(m.k, m.t), pyo.Var(m.k, m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        m.k, m.t, rule=lambda m, k, t: m.dx[k, t] == m.u[k, t] - k / 30 * m.x[k, t]
    )
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: sum(m.u[k, t] ** 2 for k in m.k) / 2)
    m.x[:, 0].fix(0)
    m.objective = pyo.Objective(expr=m.cost + sum(m.x[:, 1]))
    costates = solved(m, "gauss_lobatto", nfe=3, degree=7).costates
    exact = np.exp(np.outer(costates.index - 1, np.arange(1, 31) / 30))
    assert costates.to_numpy() == pytest.approx(exact, abs=1e-5)
