"""An inequality on one variable reaches the solver as a bound, and keeps its own multiplier."""

import math

import known
import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.runs.fixed_mesh.bounding_rows import BoundingRows
from lobatto.runs.problem.reading import read_transcription
from scipy.optimize import brentq
from support import discretized

# Each holds u above -1/2, with this slope; and what else limits u.
SPELLINGS = {
    "plain": (lambda u: u >= -0.5, 1, None, None),
    "negated": (lambda u: 3 - 4 * u <= 5, 4, None, None),
    "ranged": (lambda u: (-3, -2 * u, 1), 2, None, None),
    "inside a bound": (lambda u: u >= -0.5, 1, (-0.6, 1), None),
    "inside another": (lambda u: u >= -0.5, 1, None, lambda u: -u <= 0.6),
}


def saturated(limit, bounds=None, other=None):
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: x**2 + u**2, end=2.0, bounds=bounds)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: limit(m.u[t]))
    if other:
        m.other = pyo.Constraint(m.t, rule=lambda m, t: other(m.u[t]))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_multiplier_of_a_saturated_regulator(spelling, sense):
    """While u = -1/2 the multiplier is 2 (x**2 - level**2), where x leaves the limit at `level`."""
    limit, slope, *rest = SPELLINGS[spelling]
    m = saturated(limit, *rest)
    m.objective.expr, m.objective.sense = int(sense) * m.cost, sense
    solution = lobatto.solve(m, tol=1e-8)
    leave = brentq(lambda t: (1 - t / 2) * math.tanh(2 - t) - 0.5, 0, 1)
    table = solution.multipliers.iloc[1:]
    exact = (2 * ((1 - table.index / 2) ** 2 - (1 - leave / 2) ** 2)).to_numpy().clip(0)
    assert slope * table["limit"].abs().to_numpy() == pytest.approx(exact, abs=1e-5)
    assert np.abs(table.drop(columns="limit").to_numpy()).max(initial=0) < 1e-9
    verdicts = solution.verify()["verdict"]
    assert "fail" not in set(verdicts) and verdicts["path constraints"] == "pass"


def moved(m):
    """The names of the constraints that lose their limits."""
    program, _, new = BoundingRows(read_transcription(discretized(m, "radau", nfe=2))).transcription
    rows = np.flatnonzero(np.isinf(new.row_lower) & np.isinf(new.row_upper))[:-1]
    return {program.row_name(row).partition("[")[0] for row in rows}


def test_only_the_tightest_limit_that_leaves_room_is_moved():
    assert moved(saturated(lambda u: u >= -0.5, other=lambda u: u >= -0.6)) == {"limit"}
    assert moved(saturated(lambda u: u >= -0.5, other=lambda u: u <= 2)) == {"limit", "other"}
    assert not moved(saturated(lambda u: u >= -0.5, bounds=(-0.4, None)))
    assert not moved(saturated(lambda u: u >= -0.5, other=lambda u: u <= -0.5))
    assert not moved(saturated(lambda u: u**3 >= -0.125))


def test_a_missing_guess_starts_inside_the_limit():
    """The cost is undefined at u = 0, and least at u = 5/2."""
    m = known.scalar(lambda x, u, t: u, lambda x, u, t: u - pyo.log(u - 1.5))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: (2, m.u[t], 5))
    solution = lobatto.solve(m, fallbacks=False)
    assert solution.success and solution.objective == pytest.approx(2.5, rel=1e-9)
