"""The equations of motion as Pyomo components, for the models about an asteroid."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from scipy.interpolate import CubicSpline

from ...discretizations.polynomials import Array
from .body import Body

AXES = ("x", "y", "z")


def add_motion(
    m: Any, time: Any, body: Body, guess: tuple[Array, Array], pace: Any = 1.0, thrust: Any = None
) -> None:
    """Add the position `r`, the inertial velocity `v` and Eq. 3, along the body's axes.

    Args:
        time: The model's ContinuousSet.
        guess: Points of `time`, and the states there.
        pace: Physical time per unit of `time`.
        thrust: An acceleration indexed by axis and time.
    """
    path = CubicSpline(*guess)
    m.r = pyo.Var(AXES, time, initialize=lambda m, i, t: float(path(t)[AXES.index(i)]))
    m.v = pyo.Var(AXES, time, initialize=lambda m, i, t: float(path(t)[3 + AXES.index(i)]))
    m.dr = DerivativeVar(m.r, wrt=time)
    m.dv = DerivativeVar(m.v, wrt=time)

    def turning(vector: Any, i: str, t: float) -> Any:
        """A component of spin x vector."""
        return body.spin * {"x": -vector["y", t], "y": vector["x", t], "z": 0}[i]

    def force(i: str, t: float) -> Any:
        gravity = body.gravity(*(m.r[j, t] for j in AXES))[AXES.index(i)]
        return gravity if thrust is None else gravity + thrust[i, t]

    m.kinematics = pyo.Constraint(
        AXES, time, rule=lambda m, i, t: m.dr[i, t] == pace * (m.v[i, t] - turning(m.r, i, t))
    )
    m.dynamics = pyo.Constraint(
        AXES, time, rule=lambda m, i, t: m.dv[i, t] == pace * (force(i, t) - turning(m.v, i, t))
    )


def state_at(m: Any, t: float) -> list[Any]:
    """The six variables of the state."""
    return [vector[i, t] for vector in (m.r, m.v) for i in AXES]
