"""Motion about a rotating body with a C20, C22 field, and its first-order analytic theory.

San-Juan, Abad, Lara and Scheeres, "First-Order Analytical Solution for Spacecraft Motion About
(433) Eros", J. Guidance, Control, and Dynamics (2004).

A state is (x, y, z, X, Y, Z): the position and the inertial velocity, both along the body's
principal axes. Arrays of states have these six on their last axis. Units are those of the Body.
"""

from .body import EROS, Body
from .theory import Theory
from .validity import stability_line
from .variables import convert

__all__ = ["EROS", "Body", "Theory", "convert", "stability_line"]
