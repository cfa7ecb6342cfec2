"""Newton's method for a problem with as many equations as unknowns, such as a simulation.

An optimizer's matrix has the square of the condition number of the equations' own, which stiff
dynamics make far too large. Their residuals say little too, so only the steps are judged.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...discretizations.arrays import Array
from ..nlp.csr import largest
from ..nlp.presolve import Reduction
from ..nlp.program import Point, Program, Scaling
from ..nlp.scaled import ScaledProblem
from ..solvers import driver
from ..solvers.outcome import ENDINGS, Outcome

_FRACTIONS = 0.5 ** np.arange(7)  # of a step; a start that needs less is better left to IPOPT
_ROUNDING = 1e-15  # a step, in the variables' sizes, that changes nothing
_ACCEPTABLE = 1e-7  # IPOPT's own: a shorter step that does not shrink is noise
_MOST_STEPS = 60  # a steep front moves by about half its width in each
_REFINEMENTS = 2  # of the multipliers, which then are accurate one by one

Solve = Callable[..., Array]


def _factored(problem: ScaledProblem, rows: Array) -> tuple[sparse.csr_array, Solve]:
    shape = len(problem.factors) - 1, len(problem.sizes)
    jacobian = sparse.csr_array((problem.jacobian(), problem.jacobian_pattern), shape)[rows]
    if not np.isfinite(jacobian.data).all():
        raise RuntimeError
    return jacobian, splu(jacobian.tocsc()).solve


def _root(
    problem: ScaledProblem, rows: Array, deadline: float
) -> tuple[Array, Array, float, int] | None:
    """The scaled variables, the multipliers of `rows`, the step left, and the steps taken.

    A step is taken if the same factors give a shorter one after it. They go on until rounding
    stops them, since a state that has decayed may still be wanted to many digits.
    """

    def correction(at: Array) -> Array:
        problem.move_to(at)
        return solve(problem.limits[2][rows] - problem.values()[rows])

    x = problem.x[problem.reduction.free] / problem.sizes
    for count in range(1, _MOST_STEPS + 1):
        if time.perf_counter() > deadline:
            break
        jacobian, solve = _factored(problem, rows)
        length = largest(np.abs(step := correction(x)))
        for fraction in _FRACTIONS if length > _ACCEPTABLE else _FRACTIONS[:1]:
            left = largest(np.abs(correction(x + fraction * step)))
            if gains := left <= (1 - fraction / 2) * length:
                x = x + fraction * step
                break
        problem.move_to(x)
        if length <= _ACCEPTABLE and (not gains or left <= _ROUNDING):
            y = np.zeros(len(rows))
            for _ in range(1 + _REFINEMENTS):
                y -= solve(problem.gradient() + y @ jacobian, "T")
            return x, y, left if gains else length, count
        if not gains:
            break
    return None


@np.errstate(all="ignore")
def solve_square(
    program: Program, start: Point, scaling: Scaling, tol: float, deadline: float | None
) -> Outcome | None:
    """The solution near `start`, if the equations leave no freedom and it is within all limits.

    Args:
        tol: On the violation of limits, in the variables' sizes.
        deadline: On the clock of `time.perf_counter`.
    """
    started, reduction = time.perf_counter(), Reduction.of(program, start)
    rows = np.flatnonzero(start.equalities[reduction.kept_rows[:-1]])
    if not 0 < len(rows) == len(reduction.free) or driver.contradiction(reduction, start):
        return None
    problem, found = ScaledProblem(reduction, start, scaling), None
    with suppress(RuntimeError):  # singular
        found = _root(problem, rows, deadline or np.inf)
    if found is None:
        return None
    scaled, on_equations, noise, count = found
    values = np.append(scaled, problem.values()[:-1])
    outside = np.abs(values - values.clip(*problem.all_limits))
    outside[len(scaled) + rows] = 0.0
    if not (largest(outside) <= max(tol, noise) and np.isfinite(problem.values()[-1])):
        return None
    x, y, none = start.x.copy(), np.zeros(len(problem.on_rows)), np.zeros(len(start.x))
    x[reduction.free], y[rows] = scaled.clip(*problem.limits[:2]) * problem.sizes, on_equations
    x, values = reduction.restore(x, start)
    return Outcome(
        *ENDINGS[6],
        start._replace(x=x),
        reduction.all_multipliers(y * problem.on_rows, x),
        float(values[-1]),
        count,
        time.perf_counter() - started,
        (none, none),
        barrier_error=noise,
        curvature=0.0,
    )
