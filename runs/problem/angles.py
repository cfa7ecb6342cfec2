"""Controls that give a direction, which several values describe equally well.

An angle is the same a whole turn later. Half a turn later it is the same if another control is
mirrored too: the pitch of a pitch and yaw pair, or the sign of a thrust or a lift. A solver may
leave each node with another of these descriptions, and no polynomial passes through them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...discretizations.arrays import Array
from ..nlp.csr import largest
from ..nlp.program import Kept, Point
from .layout import Layout

TURNS = (2 * np.pi, 360.0)
_WAVES = "sin", "cos", "tan"
_SAME = 1e-9  # the change in a row that rounding explains, against that from a real turn
_MOST_PARTNERS = 12  # controls to try as mirrors; a larger model's are mostly algebraic
_ANGLES: Kept[dict[str, list[Angle]]] = Kept()


class Angle(NamedTuple):
    """A control in which every row is periodic."""

    column: int
    turn: float
    partner: int = -1  # the column that half a turn takes to `mirror` less itself; or -1
    mirror: float = 0.0


def _shifted(layout: Layout, x: Array, angle: Angle, amount: Any, mirrored: Any = False) -> Array:
    """x with the angle increased by `amount` turns, and its partner mirrored where asked."""
    table, x = layout.columns(x), x.copy()
    table[:, angle.column] += amount * angle.turn
    other = table[:, angle.partner]
    table[:, angle.partner] = np.where(mirrored, angle.mirror - other, other)
    layout.assign(x, table)
    return x


def _changes_nothing(layout: Layout, point: Point, x: Array, angle: Angle) -> bool:
    """Whether the rows are at x as they are at the point, although they depend on the angle."""
    with np.errstate(all="ignore"):
        before, after, turned = (
            layout.program.rows.values(values, point.p).copy()
            for values in (point.x, x, _shifted(layout, point.x, angle, 0.37))
        )
        effect = np.nanmax(np.abs(turned - before), initial=0.0)
        same = np.abs(after - before) <= _SAME * (np.abs(before) + effect)
    return bool(0 < effect < np.inf and (same | np.isnan(before)).all())


@np.errstate(all="ignore")
def _find_angles(layout: Layout, point: Point) -> list[Angle]:
    linear = np.bincount(layout.program.rows.linear.indices, minlength=len(point.x)) > 0
    free = ~layout.columns(point.fixed, True)[layout.grid.collocated].max(axis=0)
    controls = layout.controls[free[layout.controls]].tolist()
    in_waves = np.zeros(len(point.x), dtype=bool)
    for group in layout.program.rows.terms.groups:
        if any(s.operation == "function" and s.detail in _WAVES for s in group.kernel.shape):
            in_waves[group.variables] = True
    curved = layout.columns(in_waves, False).max(axis=0) > layout.columns(linear, False).max(axis=0)
    # Away from zeros, at which a row may not depend on an angle at all.
    noise = np.random.default_rng(0).uniform(0.02, 0.05, len(point.x))
    point = point._replace(x=np.nan_to_num(point.x) * (1 + noise) + noise)
    found: dict[int, Angle] = {}
    for angle in (Angle(column, turn) for column in controls if curved[column] for turn in TURNS):
        if angle.column not in found:
            if _changes_nothing(layout, point, _shifted(layout, point.x, angle, 1), angle):
                found[angle.column] = angle
    for angle in list(found.values()) if len(controls) <= _MOST_PARTNERS else ():
        pairs = [
            angle._replace(partner=other, mirror=mirror)
            for other in controls
            for mirror in ((found[other].turn / 2, 0.0) if other in found else (0.0,))
            if other != angle.column
        ]
        for pair in pairs:
            if _changes_nothing(layout, point, _shifted(layout, point.x, pair, 0.5, True), pair):
                found[angle.column] = pair
                break
    return list(found.values())


def angles_of(layout: Layout, point: Point) -> list[Angle]:
    """The phase's free controls that are angles, in radians or degrees."""
    known = _ANGLES.get(layout.program) or _ANGLES.put(layout.program, {})
    if layout.name not in known:
        known[layout.name] = _find_angles(layout, point)
    return known[layout.name]


def _apart(first: Array, second: Array, turn: float) -> Array:
    """The distance round the circle, in turns."""
    difference = (first - second) / turn
    return np.abs(difference - np.round(difference))


def _on_one_branch(layout: Layout, point: Point, angle: Angle, turns: dict[int, float]) -> Array:
    """x with a pair mirrored at some nodes, so that it does not jump to its mirror image."""
    nodes = np.flatnonzero(layout.grid.collocated)
    own, other = layout.columns(point.x)[nodes][:, [angle.column, angle.partner]].T
    # A partner that is no angle has a range in which it never comes round.
    period = turns.get(angle.partner, 4 * np.abs(other).max() or 1.0)
    straight = _apart(own[1:], own[:-1], angle.turn) + _apart(other[1:], other[:-1], period)
    across = _apart(own[1:] + angle.turn / 2, own[:-1], angle.turn)
    across += _apart(angle.mirror - other[1:], other[:-1], period)
    flipped = np.zeros(len(layout.index), dtype=bool)
    flipped[nodes[1:]] = np.cumsum(across < straight) % 2
    index = layout.index[nodes, angle.partner]
    for choice in sorted((flipped, ~flipped), key=np.count_nonzero) if flipped.any() else ():
        x = _shifted(layout, point.x, angle, choice / 2, choice)
        if angle.partner in turns:
            x[index] = centred(np.unwrap(x[index], period=period), point, index, period)
        if ((x[index] >= point.lower[index]) & (x[index] <= point.upper[index])).all():
            return x
    return point.x


def centred(values: Array, point: Point, index: Array, turn: float) -> Array:
    """The values of the variables `index`, all moved by the whole turns that suit their bounds."""
    lower, upper = point.lower[index].max(), point.upper[index].min()
    if np.isfinite([lower, upper]).all():
        middle = (lower + upper) / 2
    else:
        middle = np.clip(0.0, lower + turn / 2, upper - turn / 2)
    return values - turn * np.round(((values.min() + values.max()) / 2 - middle) / turn)


def _may_jump(layout: Layout, point: Point) -> bool:
    """A quick look for a control that moves by a quarter turn at once, or is many turns out."""
    if (_ANGLES.get(layout.program) or {}).get(layout.name) == []:
        return False
    values = np.where(layout.control_index >= 0, point.x.take(layout.control_index), 0.0)
    if largest(np.abs(values[1:] - values[:-1]).ravel()) > TURNS[0] / 4:
        return True
    return largest(np.abs(values).min(axis=0)) > 2 * TURNS[0]


def unwrapped(layouts: Sequence[Layout], point: Point) -> Point:
    """The same solution with each direction continuous, where its bounds allow."""
    for layout in (layout for layout in layouts if _may_jump(layout, point)):
        angles = angles_of(layout, point)
        turns = {angle.column: angle.turn for angle in angles}
        # Pairs first, since mirroring one moves its partner.
        for angle in sorted(angles, key=lambda angle: angle.partner < 0):
            index = layout.index[layout.grid.collocated, angle.column]
            branches = [point.x]
            if angle.partner >= 0:
                branches.insert(0, _on_one_branch(layout, point, angle, turns))
            for x in map(np.copy, branches):
                smooth = np.unwrap(x[index], period=angle.turn)
                if np.array_equal(smooth, point.x[index]) and np.abs(smooth).min() <= angle.turn:
                    break
                x[index] = centred(smooth, point, index, angle.turn)
                inside = (x[index] >= point.lower[index]) & (x[index] <= point.upper[index])
                untouched = np.array_equal(x[point.fixed], point.x[point.fixed])
                if inside.all() and untouched and _changes_nothing(layout, point, x, angle):
                    point = point._replace(x=x)
                    break
    return point
