"""The pole-sitter model, and a quick case of Ozimek, Grebow and Howell."""

import lobatto
import numpy as np
import pytest
from lobatto.models import pole_sitter
from lobatto.runs.papers import ozimek
from lobatto.runs.papers.ozimek import constants as ozimek_constants
from lobatto.runs.papers.ozimek import method
from lobatto.runs.papers.ozimek.flight import TIMES, cold_guess, elevation, family, measures
from lobatto.runs.papers.ozimek.printed import ORBITS, TABLE_1, TABLE_3, printed_sail, printed_start
from lobatto.runs.papers.ozimek.with_lobatto import SolvedOrbit
from support import solved
from support_papers import reproduced


def measured(acceleration, solution):
    orbit = SolvedOrbit.of(acceleration, solution)
    return measures(orbit.sail, orbit.path)


def from_cold(orbit):
    acceleration, limit = TABLE_3.loc[orbit, ["acceleration", "elevation"]]
    guess = cold_guess(orbit.split()[0], acceleration)
    model = pole_sitter.build(acceleration, limit, **guess)
    return solved(model, "gauss_lobatto", "lobatto.newton", nfe=14, degree=7)


@pytest.mark.reproduction
def test_quick_case():
    coarse = [
        "family",
        "sunlight",
        "below the printed",
        "final mesh",
        "3: eigenvalue, rel",
        "Departure",
    ]
    report = reproduced(ozimek, coarse)
    assert report.tables["elevations"].loc["L2 0.58", "continuation"] == 6.8
    assert report.tables["table_3"].loc["L2 0.58", "elevation ours"] == pytest.approx(6.8, abs=1e-4)
    assert report.tables["maximized"].loc["L2 0.58", "elevation ours"] > 6.82
    assert {"figure_3", "figure_4", "figure_5"} <= set(report.figures)


def test_the_papers_method_limits_four_points_per_segment_and_first_keeps_its_nodes():
    limit, passes = method.continuation(method.at_rest(0.58, **cold_guess("L1", 0.58)))
    assert limit == 4.2  # Table 3
    assert [len(orbit.mesh) for orbit in passes[:2]] == [15, 15]
    assert method.unknowns(passes[0]) == (6 + 2) * (3 * 14 + 1) + 11
    first, second = (method.segment_errors(orbit) for orbit in passes[:2])
    assert second.max() / second.min() < first.max() / first.min()
    assert method.segment_errors(passes[-1]).max() < 1e-12
    with pytest.raises(method.NoConvergence, match="4.4 degrees"):
        method.newton(passes[0], 4.4)


@pytest.mark.parametrize("orbit", ORBITS)
def test_the_independent_equations_close_each_printed_orbit(orbit):
    start, printed = printed_start(orbit), TABLE_3.loc[orbit]
    flown = printed_sail(orbit).fly(start, TIMES)
    assert np.abs(flown[-1] - start).max() < 1e-13 * printed["eigenvalue"]
    assert elevation(flown[:, :3]).min() == pytest.approx(printed["elevation"], abs=0.01)
    assert family(flown[:, :3]) == orbit.split()[0]


@pytest.mark.parametrize("orbit", ORBITS)
def test_each_family_is_found_from_a_point_at_rest(orbit):
    found = measured(TABLE_3["acceleration"][orbit], from_cold(orbit))
    assert found["family"] == orbit.split()[0]
    assert found["elevation"] > TABLE_3["elevation"][orbit] - 0.05  # between 85 nodes


def test_the_printed_defect_equations_hold_and_notice_a_wrong_constant():
    solution, wrong = from_cold("L1 0.58"), TABLE_1.copy()
    wrong["w^c_ic"] += 1e-6
    assert ozimek_constants.largest_residual(TABLE_1, solution.states, solution.derivatives) < 1e-11
    assert ozimek_constants.largest_residual(wrong, solution.states, solution.derivatives) > 1e-9


def test_the_defaults_solve_with_ipopt():
    found = measured(1.7, lobatto.solve(pole_sitter.build(), tol=1e-7))
    assert found["family"] == "L2" and found["elevation"] >= 18 - 1e-5
    assert found["flight_error"] < 1e-6 and found["incidence"] < 90


@pytest.mark.parametrize(
    "wrong", [{"elevation": 90}, {"acceleration": -1}, {"altitude": 0}, {"harmonics": 2.5}]
)
def test_bad_arguments_are_named(wrong):
    with pytest.raises(lobatto.ModelError, match=next(iter(wrong))):
        pole_sitter.build(**wrong)
