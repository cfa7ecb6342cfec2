"""Derivatives that are multiplied by a variable are still substituted."""

import known
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.runs.nlp.presolve import Reduction
from lobatto.runs.nlp.products import products
from lobatto.runs.problem.amending import amended
from lobatto.runs.problem.reading import read_transcription
from lobatto.runs.solvers.driver import run_ipopt
from pyomo.dae import DerivativeVar
from support import discretized


def model(seed, scheme, speed=1.0, bounded=False):
    """Rates with a linear part, a nonlinear one, a constant and a Param, times `speed`."""
    a, b, c, d = np.random.default_rng(seed).uniform(0.5, 2, 4).tolist()
    m = known.scalar(
        lambda x, u, t: speed * (u - a * x - pyo.sin(b * x) * u + c), lambda x, u, t: x**2 + u**2
    )
    m.y, m.k = pyo.Var(m.t), pyo.Param(initialize=d, mutable=True)
    m.dy = DerivativeVar(m.y, bounds=(-50, 50) if bounded else None)
    m.other = pyo.Constraint(m.t, rule=lambda m, t: b * m.dy[t] / speed - m.k * m.x[t] == m.k)
    m.y[0].fix(0)
    m.objective.expr += m.y[1] ** 2
    return discretized(m, scheme, nfe=4)


def stretched(amendment):
    """Every element is half as long again."""
    (layout,) = amendment.layouts.values()
    equations, growth = layout.collocation, amendment.variables("growth", 1, 0.5, 0.5)
    rates = equations.entry_variables[~equations.on_state]
    terms = amendment.expressions(products(rates, growth.repeat(len(rates)), amendment.width))
    rows, slopes = (part[~equations.on_state] for part in (equations.entry_rows, equations.slopes))
    amendment.add_expressions(rows, terms, slopes)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("seed", "scheme"), [(0, "radau"), (1, "gauss"), (2, "gauss_lobatto")])
def test_the_solution_and_multipliers_are_those_of_the_rows_as_written(seed, scheme, bounded):
    nlp = read_transcription(model(seed, scheme, bounded=bounded))
    (program, (layout,), point), _ = amended(nlp, stretched)
    outcome = run_ipopt(program, point, {"tol": 1e-12})
    faster = read_transcription(model(seed, scheme, speed=1.5))
    expected = run_ipopt(faster.program, faster.point, {"tol": 1e-12})
    assert outcome.solved and outcome.objective == pytest.approx(expected.objective, rel=1e-9)

    x, equations = outcome.point.x, point.equalities
    values = program.rows.values(x, point.p)
    assert values[equations] == pytest.approx(point.row_lower[equations], abs=1e-10)
    free = ~point.fixed & (point.lower < point.upper)
    assert program.rows.gradient(x, point.p, outcome.y)[free] == pytest.approx(0, abs=1e-9)
    kept = Reduction.of(program, point).free
    names = set(layout.labels(layout.column_of[kept[program.rates[kept]]]))
    assert names == ({"dy"} if bounded else set())
