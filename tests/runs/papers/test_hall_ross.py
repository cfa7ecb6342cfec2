"""The phasing models and the paper of Hall and Ross."""

import lobatto
import numpy as np
import pytest
from lobatto.models import phasing, rigid_phasing
from lobatto.runs.papers import hall_ross
from lobatto.runs.papers.hall_ross import cartesian as hall_ross_cartesian
from lobatto.runs.papers.hall_ross import shooting
from lobatto.runs.papers.hall_ross.printed import TABLE_1
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline
from support_papers import reproduced

# Rows of Table 1, model-computed apart from this project, by shooting in a rotating frame.
INDEPENDENT = {
    "A2": (0.34159872, 0.43097518, 1.00020453, 5.58152723),
    "B2": (0.43960917, 0.69065894, 0.49987153, 3.65951579),
    "C1": (0.14690986, 0.66606988, 0.00209052, 2.04650015),
    "D6": (-0.60698793, 0.59742998, -0.50524103, 1.38669389),
}


@pytest.mark.reproduction
def test_the_quick_case():
    report = reproduced(hall_ross, coarse=["printed cells", "errata"])
    assert list(report.figures) == ["figure_2", "covectors", "figure_9"]
    assert report.tables["table_1"].loc["D6", "tf ours"] == pytest.approx(1.38669389, abs=1e-7)
    assert report.tables["rigid_body"].loc["D2", "cost"] == pytest.approx(4.303147, abs=1e-5)


@pytest.mark.parametrize("experiment", hall_ross.EXPERIMENTS, ids=lambda e: e.title)
def test_cases_that_do_not_solve_fail_the_paper(monkeypatch, experiment):
    monkeypatch.setattr(phasing, "build", lambda **case: None)
    monkeypatch.setattr(rigid_phasing, "build", lambda **case: None)
    with pytest.raises(ArithmeticError, match="A case failed|No start solved"):
        experiment.compute(True, lambda words: None)


@pytest.mark.parametrize("case", INDEPENDENT)
def test_shooting_agrees_with_an_independent_one(case):
    thrust, phase, *row = TABLE_1.loc[case]
    assert shooting.point_mass(thrust, phase, tuple(row)).row == pytest.approx(
        INDEPENDENT[case], abs=1e-8
    )


def test_the_slope_by_the_phase_is_that_of_the_extremals():
    low, middle, high = (
        shooting.point_mass(0.5, p, INDEPENDENT["C1"]) for p in (0.539, 0.54, 0.541)
    )
    assert middle.by_phase == pytest.approx((high.row - low.row) / 0.002, rel=1e-3)


def test_the_papers_tests_reject_what_is_not_the_fastest_transfer():
    best = lobatto.solve(phasing.build(), tol=1e-7)
    assert best.objective == pytest.approx(INDEPENDENT["B2"][-1], abs=1e-6)

    path = hall_ross_cartesian.sampled(best, 0.05)
    path = hall_ross_cartesian.with_costates(path, best.at(path.index, "costates"), 0.05)
    turned, reversed_ = (
        hall_ross_cartesian.optimality_tests(path.assign(psi=path["psi"] + a)) for a in (0.1, np.pi)
    )
    assert turned["extremality"] == pytest.approx(0.1, abs=1e-4)
    assert reversed_["extremality"] < 1e-4 and reversed_["convexity failures"] > 390
    assert shooting.point_mass_miss(0.05, 0.22, INDEPENDENT["B2"]) > 0.1


def flown(solution, thrust, phase, flow, psi):
    """The miss in Eqs. 20-23 after integrating Eqs. 1-4 and 7."""

    def rates(t, state):
        x, y, vx, vy = state
        pull, push = np.hypot(x, y) ** -3, thrust / (1 - flow * t)
        return vx, vy, push * np.cos(psi(t)) - pull * x, push * np.sin(psi(t)) - pull * y

    end = solution.parameters["tf"]
    last = solve_ivp(rates, (0, end), [1, 0, 0, 1], "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    cos, sin = np.cos(phase + end), np.sin(phase + end)
    return np.abs(last - [cos, sin, -sin, cos]).max()


def test_p2_burns_mass_and_is_faster_for_it():
    solution = lobatto.solve(phasing.build(0.05, 0.21, 0.05, 0.25), tol=1e-7)
    path, end = hall_ross_cartesian.sampled(solution, 0.05, 1001), solution.parameters["tf"]
    assert flown(solution, 0.05, 0.21, 0.05, CubicSpline(path.index, path["psi"])) < 1e-5
    assert solution.objective == pytest.approx(0.75 * end - 0.25 * (1 - 0.05 * end))
    assert end < INDEPENDENT["B2"][-1] - 0.1


@pytest.mark.parametrize("control, order", [("momentum", 1), ("torque", 2)])
def test_p3_and_p4_with_inertia_weights_and_mass_flow(control, order):
    case = {"inertia": 0.4, "first_angle": 0.3, "control": control, "mass_flow": 0.01}
    model = rigid_phasing.build(control_weight=0.3, mass_weight=0.2, **case)
    guess = rigid_phasing.random_guess(case, np.random.default_rng(0))
    solution = lobatto.solve(model, tol=1e-7, guess=guess)
    end = solution.parameters["tf"]
    u = solution.at(times := np.linspace(0, end, 1001))[control]
    turned = CubicSpline(times, u / 0.4).antiderivative(order)
    assert flown(solution, 0.05, 0.022, 0.01, lambda t: 0.3 + np.pi / 2 + turned(t)) < 1e-5
    cost = 0.5 * end + 0.3 * simpson(u**2, x=times) - 0.2 * (1 - 0.01 * end)
    assert solution.objective == pytest.approx(cost, rel=1e-6)


def test_the_rigid_body_solves_from_its_own_guess():
    solution = lobatto.solve(rigid_phasing.build(), tol=1e-7)
    path = hall_ross_cartesian.sampled(solution, 0.05, 2001)
    assert hall_ross_cartesian.torque_miss(path, 0.05, 0.022, 1.0) < 1e-4
    assert hall_ross_cartesian.torque_miss(path, 0.05, 0.022, 1.1) > 0.1


@pytest.mark.parametrize(
    "build, arguments, words",
    [
        (phasing.build, {"thrust": 0}, "thrust"),
        (phasing.build, {"mass_flow": -1}, "mass_flow"),
        (phasing.build, {"mass_weight": 1}, "costs the same"),
        (rigid_phasing.build, {"mass_weight": 0.6}, "weights"),
        (rigid_phasing.build, {"inertia": 0}, "inertia"),
        (rigid_phasing.build, {"control": "g"}, "'momentum' or 'torque'"),
    ],
)
def test_bad_parameters(build, arguments, words):
    with pytest.raises(lobatto.ModelError, match=words):
        build(**arguments)
