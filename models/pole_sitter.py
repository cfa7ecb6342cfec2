"""A solar sail's periodic orbit that stays in view of the lunar south pole.

Ozimek, Grebow and Howell, "A Collocation Approach for Computing Solar Sail Lunar Pole-Sitter
Orbits", The Open Aerospace Engineering Journal 3 (2010), Eqs. 31-37 and Table 2. The frame turns
with the Earth and the Moon; their distance, total mass and angular rate are 1.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from ..discretizations.errors import ModelError

GAMMA = 0.012150585609624  # the Moon's share of the mass
DAYS = 4.36439991512776  # in a unit of time
KM = 385_692.5  # in a unit of length
MM_PER_S2 = 1e6 * KM / (86_400 * DAYS) ** 2  # in a unit of acceleration
MOON_RADIUS = 1737.4 / KM  # the paper's 1734.4 does not fit its own orbits
SUN_RATE = math.radians(12.1423770706749) * DAYS
PERIOD = 2 * math.pi / SUN_RATE
LIFTING_PITCH = -math.atan(math.sqrt(0.5))  # -35.26 degrees: the most force out of the plane


def build(
    acceleration: float = 1.7,
    elevation: float = 18.0,
    altitude: float = 110_000.0,
    x: float = 1.15,
    z: float = -0.08,
    harmonics: int = 5,
    maximize: bool = False,
) -> pyo.ConcreteModel:
    """An orbit of one synodic month, steered by Fourier series in the pitch and clock angles.

    Args:
        acceleration: Of the sail when it faces the Sun, in mm/s^2.
        elevation: The least elevation above the pole's horizon, in degrees.
        altitude: The greatest distance from the pole, in km.
        x, z: The guess is at rest at (x, 0, z). It selects the family of the orbit.
        harmonics: The number of terms in each series.
        maximize: Maximize the least elevation, from `elevation`. Otherwise there is no objective.
    """
    if not -90 < elevation < 90:
        raise ModelError(f"elevation is in degrees between -90 and 90, got {elevation!r}.")
    if not (acceleration >= 0 and altitude > 0):
        raise ModelError(
            f"Give acceleration >= 0 and altitude > 0, not {acceleration!r} and {altitude!r}."
        )
    if harmonics < 0 or harmonics % 1:
        raise ModelError(f"harmonics must be a whole number from 0 up, got {harmonics!r}.")
    orders = range(1, int(harmonics) + 1)

    m = pyo.ConcreteModel("lunar pole-sitter")
    m.t = ContinuousSet(bounds=(0, PERIOD))
    m.acceleration = pyo.Param(initialize=acceleration, mutable=True)
    m.altitude = pyo.Param(initialize=altitude, mutable=True)
    m.elevation = pyo.Var(initialize=elevation)
    m.alpha = pyo.Var([0, *orders], initialize=lambda m, k: 0.0 if k else LIFTING_PITCH)
    m.delta = pyo.Var(orders, initialize=0.0)
    m.axes = pyo.Set(initialize=["x", "y", "z"])
    m.r = pyo.Var(m.axes, m.t, initialize=lambda m, i, t: {"x": x, "y": 0.0, "z": z}[i])
    m.v = pyo.Var(m.axes, m.t, initialize=0.0)
    m.dr = DerivativeVar(m.r)
    m.dv = DerivativeVar(m.v)

    def angles(m: Any, t: float) -> tuple[Any, Any]:
        pitch = m.alpha[0] + sum(m.alpha[k] * pyo.cos(k * SUN_RATE * t) for k in orders)
        return pitch, sum(m.delta[k] * pyo.sin(k * SUN_RATE * t) for k in orders)

    def facing(m: Any, t: float) -> Any:
        pitch, clock = angles(m, t)
        return pyo.cos(pitch) * pyo.cos(clock)

    def sail(m: Any, i: str, t: float) -> Any:
        (pitch, clock), sun = angles(m, t), SUN_RATE * t
        normal = {
            "x": pyo.cos(pitch) * pyo.cos(clock - sun),
            "y": pyo.cos(pitch) * pyo.sin(clock - sun),
            "z": pyo.sin(pitch),
        }
        return m.acceleration / MM_PER_S2 * facing(m, t) ** 2 * normal[i]

    def gravity(m: Any, i: str, t: float, mass: float, place: float) -> Any:
        offset = {"x": m.r["x", t] - place, "y": m.r["y", t], "z": m.r["z", t]}
        return -mass * offset[i] / sum(part**2 for part in offset.values()) ** 1.5

    def force(m: Any, i: str, t: float) -> Any:
        frame = {"x": m.r["x", t] + 2 * m.v["y", t], "y": m.r["y", t] - 2 * m.v["x", t], "z": 0}
        earth, moon = gravity(m, i, t, 1 - GAMMA, -GAMMA), gravity(m, i, t, GAMMA, 1 - GAMMA)
        return m.dv[i, t] == frame[i] + earth + moon + sail(m, i, t)

    def depth(m: Any, t: float) -> Any:
        return -m.r["z", t] - MOON_RADIUS

    def distance(m: Any, t: float) -> Any:
        return pyo.sqrt((m.r["x", t] - 1 + GAMMA) ** 2 + m.r["y", t] ** 2 + depth(m, t) ** 2)

    m.motion = pyo.Constraint(m.axes, m.t, rule=lambda m, i, t: m.dr[i, t] == m.v[i, t])
    m.force = pyo.Constraint(m.axes, m.t, rule=force)
    m.in_view = pyo.Constraint(
        m.t, rule=lambda m, t: depth(m, t) / distance(m, t) >= pyo.sin(m.elevation * math.pi / 180)
    )
    m.in_range = pyo.Constraint(m.t, rule=lambda m, t: distance(m, t) <= m.altitude / KM)
    m.lit = pyo.Constraint(m.t, rule=lambda m, t: facing(m, t) >= 0)  # light cannot pull
    m.same_place = pyo.Constraint(m.axes, rule=lambda m, i: m.r[i, PERIOD] == m.r[i, 0])
    m.same_velocity = pyo.Constraint(m.axes, rule=lambda m, i: m.v[i, PERIOD] == m.v[i, 0])

    if maximize:
        m.coverage = pyo.Objective(expr=m.elevation, sense=pyo.maximize)
    else:
        m.elevation.fix()
    return m
