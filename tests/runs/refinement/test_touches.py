"""A state that meets a limit of high order only touches it, at a time that no mesh knows."""

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.interpolate import make_interp_spline
from scipy.optimize import root

TIMES = np.linspace(0, 1, 801)


def chain(ends, height, as_bound):
    """Integrators in a row, with every state given at both ends and the first below `height`."""
    m, order = pyo.ConcreteModel(), ends.shape[1]
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(
        range(order), m.t, bounds=lambda m, k, t: (None, height if as_bound and not k else None)
    )
    m.u, m.dx = pyo.Var(m.t), DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        range(order),
        m.t,
        rule=lambda m, k, t: m.dx[k, t] == (m.x[k + 1, t] if k + 1 < order else m.u[t]),
    )
    if not as_bound:
        m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[0, t] <= height)
    for (t, k), number in np.ndenumerate(ends):
        m.x[k, t].fix(number)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    return m


def spline(ends, *knots):
    """The least effort through some pairs of a time and a height."""
    times, heights = zip((0, ends[0, 0]), *knots, (1, ends[1, 0]), strict=True)
    derivatives = [list(enumerate(end))[1:] for end in ends]
    return make_interp_spline(times, heights, k=2 * ends.shape[1] - 1, bc_type=derivatives)


@pytest.mark.parametrize(
    ("order", "share", "near", "as_bound"),
    [(2, 0.8, [0.46], True), (5, 0.93, [0.45], False), (3, 0.58, [0.35, 0.57], True)],
)
def test_the_states_meet_the_tolerance(order, share, near, as_bound):
    """The limit is a share of the free path's height. The optimum is level at each knot."""
    ends = np.zeros((2, order))
    ends[:, 1] = 1, -0.8
    height = share * spline(ends)(TIMES).max()

    def through(knots):
        return spline(ends, *((knot, height) for knot in knots))

    knots = root(lambda knots: through(knots)(knots, 1), near, tol=1e-14).x
    exact = through(knots)
    assert exact(TIMES).max() <= height + 1e-14
    solution = lobatto.solve(chain(ends, height, as_bound), tol=1e-6)
    wanted = np.column_stack([exact(TIMES, k) for k in range(order)])
    errors = np.abs(solution.at(TIMES)[solution.states.columns] - wanted)
    assert (errors.max() <= 1e-6 * np.abs(wanted).max(axis=0)).all()
    assert solution.switches["time"].to_numpy() == pytest.approx(knots.repeat(2), abs=1e-3)
    verdicts = solution.verify()["verdict"]
    assert "fail" not in set(verdicts)
    assert verdicts["adjoint equation"] == "pass"


def test_a_tolerance_that_rounding_hides_is_not_reported_as_met():
    """The true error stays near 1e-8, although two meshes agree to 1e-10."""
    ends = np.array([[0, 1, 0], [0, -0.8, 0]])
    with pytest.warns(lobatto.AccuracyWarning, match="rounding hides the times"):
        solution = lobatto.solve(chain(ends, 0.93 * spline(ends)(TIMES).max(), True), tol=1e-10)
    assert 1e-9 < solution.error < 1e-7
