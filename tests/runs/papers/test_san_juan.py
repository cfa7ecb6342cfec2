"""The Pyomo models about an asteroid, and the quick reproduction of San-Juan et al."""

import lobatto
import numpy as np
import pytest
from lobatto.models import eros_orbit, eros_transfer
from lobatto.models.asteroid import EROS, Body, Theory, convert
from lobatto.runs.papers import san_juan
from lobatto.runs.papers.san_juan.integration import integrate, sizes
from scipy.interpolate import CubicSpline
from support_papers import reproduced

SPHERE = EROS.scaled(0)


@pytest.mark.reproduction
def test_the_quick_reproduction_passes():
    coarse = ["Eq. 9", "printed 0.11", "Failure at 35", "per cent", "30.2 km", "Strongly unstable"]
    report = reproduced(san_juan, coarse)
    misprints = report.tables["eq10"].query("`number difference` != 0")
    assert misprints["number ours"].to_dict() == {
        ("cos(2u+2h)", "U^2"): -15,
        ("sin(2h)", "mu"): -42,
    }
    assert report.tables["secular_rates"].loc[(35, 90, 0), "warned"]


@pytest.mark.parametrize(("inclination", "sense"), [(0, 1), (180, -1)])
def test_a_circle_about_a_sphere_has_its_closed_form(inclination, sense):
    solution = lobatto.solve(eros_orbit.build(inclination, radius=40, body=SPHERE), tol=1e-8)
    motion = np.sqrt(SPHERE.mu / 40**3)
    period = 2 * np.pi / (SPHERE.spin - sense * motion)
    assert solution.parameters["period"] == pytest.approx(period, rel=1e-8)
    trace = np.trace(solution.transition().matrix)
    assert trace == pytest.approx(2 + 4 * np.cos(motion * period), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "stable"),
    [
        ({"inclination": 0, "radius": 29}, False),
        ({"inclination": 180, "radius": 20}, True),  # too low for the theory's guess
        ({"inclination": 130, "rotations": 7, "revolutions": 3}, True),
        ({"inclination": 120, "body": Body(4.9, 250.0, 7e-4, -0.04, 0.015)}, True),
    ],
)
def test_periodic_orbits_close_and_stay_near_a_circle(options, stable):
    solution = lobatto.solve(eros_orbit.build(**options), tol=1e-7)
    start, times = solution.states.iloc[0].to_numpy(), np.linspace(0, solution.parameters["period"])
    path = integrate(options.get("body", EROS), start, times)
    assert np.abs((path[-1] - start) / sizes(start)).max() < 1e-6
    assert np.linalg.norm(path[:, :3], axis=1) == pytest.approx(start[0], rel=0.1)
    assert np.degrees(np.arctan2(start[5], start[4])) == pytest.approx(options["inclination"])
    multipliers = solution.transition().eigenvalues
    assert (abs(multipliers[0]) < 1.001) == stable
    assert abs(multipliers[0] * multipliers[-1]) == pytest.approx(1, abs=2e-3)


def test_a_gentle_spiral_about_a_sphere_costs_the_change_in_speed():
    body, duration = Body(mu=1, radius=0.1, spin=0.5, c20=0, c22=0), 4 * np.pi
    model = eros_transfer.build((1, 0, 0, 0, 0), (1.002, 0, 0, 0, 0), duration, body=body)
    expected = (1 - 1.002**-0.5) ** 2 / (2 * duration)
    assert lobatto.solve(model, tol=1e-7).objective == pytest.approx(expected, rel=1e-3)


def test_a_prograde_transfer_reaches_an_eccentric_target_when_flown():
    theory, target = Theory(), np.array([80, 0.2, *np.radians([20, 30, 40, 0])])
    model = eros_transfer.build((70, 0, 0, 0, 0), (80, 0.2, 20, 30, 40), 15, anomaly=25)
    solution, times = lobatto.solve(model, tol=1e-7), np.linspace(0, 15, 500)
    start = theory.to_osculating(
        convert([70, 0, 0, 0, 0, np.radians(25)], "keplerian", "cartesian", EROS)
    )
    thrust = CubicSpline(times, solution.at(times, "controls"))
    end = integrate(EROS, start, times, thrust, tol=1e-10)[-1]
    assert eros_transfer.cartesian(model, solution.at(15)) == pytest.approx(end, abs=1e-4)
    earlier = convert(theory.to_mean(theory.propagate(end, -15)), "cartesian", "keplerian", EROS)
    assert earlier[:5] == pytest.approx(target[:5], rel=1e-5)


def test_a_target_outside_the_theory_warns():
    with pytest.warns(lobatto.AccuracyWarning, match="outside the range"):
        eros_transfer.build(target=(35, 0.1, 45, 0, 0))


@pytest.mark.parametrize(
    ("module", "options", "words"),
    [
        (eros_orbit, {"inclination": 0}, "Give a radius"),
        (eros_orbit, {"radius": 40}, "Give a radius"),
        (eros_orbit, {"inclination": 200}, "0 to 180"),
        (eros_orbit, {"inclination": 0, "radius": 10}, "above 16"),
        (eros_orbit, {"rotations": 2.5}, "whole number"),
        (eros_orbit, {"rotations": 1}, "must exceed"),
        (eros_transfer, {"duration": 0}, "duration"),
        (eros_transfer, {"target": (45, 0)}, "target must be"),
        (eros_transfer, {"departure": (60, 1.2, 0, 0, 0)}, "departure must be"),
        (eros_transfer, {"departure": (60, 0, 0, 0, 0), "target": (60, 0, 180, 0, 0)}, "opposite"),
    ],
)
def test_bad_parameters_are_named(module, options, words):
    with pytest.raises(lobatto.ModelError, match=words):
        module.build(**options)
