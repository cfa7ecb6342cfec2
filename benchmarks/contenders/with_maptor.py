"""MAPTOR, on variables scaled by hand as its own examples are."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import maptor
import numpy as np
from problems import PROBLEMS, Problem, Variable

PACKAGES = ("maptor", "casadi")
_QUIET = {"ipopt.print_level": 0, "print_time": False, "ipopt.linear_solver": "mumps"}


def _scaled(number: float | None, variable: Variable) -> float | None:
    return None if number is None or math.isinf(number) else number / variable.size


def _limits(variable: Variable) -> tuple[float | None, float | None] | None:
    limits = _scaled(variable.lower, variable), _scaled(variable.upper, variable)
    return None if limits == (None, None) else limits


def _described(problem: Problem, elements: int, points: int) -> Any:
    ocp = maptor.Problem("benchmark")
    phase, duration = ocp.set_phase(1), problem.duration
    fixed = duration.lower == duration.upper
    time = phase.time(0.0, duration.guess if fixed else _limits(duration._replace(size=1.0)))
    states = {
        phase.state(f"x{k}", _scaled(v.first, v), _scaled(v.last, v), _limits(v)): v.size
        for k, v in enumerate(problem.states)
    }
    x = [state * size for state, size in states.items()]
    u = [phase.control(f"u{k}", _limits(v)) * v.size for k, v in enumerate(problem.controls)]
    final = [state.final * size for state, size in states.items()]
    arguments = ca, x, u, time
    rates = zip(states.items(), problem.rates(*arguments), strict=True)
    phase.dynamics({state: rate / size for (state, size), rate in rates})
    for excess in problem.at_most_zero(*arguments):
        phase.path_constraints(excess <= 0)
    for residual in problem.finally_zero(ca, final):
        phase.event_constraints(residual == 0)
    integrals = map(phase.add_integral, problem.running_costs(*arguments))
    ocp.minimize(sum(integrals, problem.final_cost(final)))

    phase.mesh([points] * elements, np.linspace(-1, 1, elements + 1))
    nodes = (np.polynomial.legendre.legroots([0] * (points - 1) + [1, 1]) + 1) / 2
    shares = [(k + np.append(nodes, 1)) / elements for k in range(elements)]
    phase.guess(
        states=[np.array([v.guessed(s) / v.size for v in problem.states]) for s in shares],
        controls=[np.array([v.guessed(s[:-1]) / v.size for v in problem.controls]) for s in shares],
        terminal_time=duration.guess,
    )
    return ocp


def _answer(problem: str, solution: Any) -> dict[str, Any]:
    if not solution.status["success"]:
        raise RuntimeError(solution.status["message"][:200])
    return {"objective": PROBLEMS[problem].unit * solution.status["objective"]}


def fixed_mesh(problem: str, scheme: str, elements: int, points: int, tol: float) -> dict[str, Any]:
    """Solve on equal Radau elements. MAPTOR gives no costates."""
    assert scheme == "radau"
    ocp = _described(PROBLEMS[problem], elements, points)
    # Expanding to scalar operations saves time, except on one large element.
    options = {**_QUIET, "ipopt.tol": tol, "expand": elements > 1}
    return _answer(problem, maptor.solve_fixed_mesh(ocp, options, show_summary=False))


def refined(problem: str, tol: float) -> dict[str, Any]:
    """Solve with MAPTOR's refinement and its default settings, from 8 elements of 4 points."""
    ocp = _described(PROBLEMS[problem], 8, 4)
    # With IPOPT's defaults, the barrier and the relaxed bounds alone can cost 1e-7.
    options = {**_QUIET, "ipopt.tol": 1e-10, "ipopt.bound_relax_factor": 0.0, "expand": True}
    solution = maptor.solve_adaptive(ocp, tol, nlp_options=options, show_summary=False)
    return _answer(problem, solution)
