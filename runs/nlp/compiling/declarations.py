"""The bounds, domains and fixed flags of a model's variables, which seldom change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import value

from ....discretizations.arrays import Array
from ....discretizations.dae import pyomo_internals as internals
from ....discretizations.errors import ModelError, listing


class Bounds(NamedTuple):
    """One entry a variable, and then the positions of some."""

    lower: Array
    upper: Array
    held: Array  # fixed, between equal bounds, or integer
    fixed: Array
    pinned: Array  # between equal bounds
    integers: Array  # that are not fixed


def refuse(things: list[Any], wrong: Array, problem: str) -> None:
    """If some of the things are wrong, raise a ModelError that names the first few."""
    if np.count_nonzero(wrong):
        raise ModelError(
            f"{listing(things[k].name for k in np.flatnonzero(wrong)[:7])}: {problem}."
        )


def ids_of(objects: Sequence[Any]) -> Array:
    """The `id` of each. An array of objects holds just that, and gives it several times faster."""
    return np.frombuffer(np.fromiter(objects, object, len(objects)).tobytes(), np.uintp)


def _distinct(objects: list[Any]) -> tuple[list[Any], Array]:
    """Each object once, and which of those each entry is. Pyomo's `==` would build expressions."""
    ids = ids_of(objects)
    if (ids == ids[:1]).all():
        return objects[:1], np.zeros(len(ids), dtype=int)
    is_new = np.append(True, ids[1:] != ids[:-1])  # they mostly come in long runs
    _, firsts, inverse = np.unique(ids[is_new], return_index=True, return_inverse=True)
    return [objects[k] for k in is_new.nonzero()[0][firsts].tolist()], inverse[is_new.cumsum() - 1]


class Declarations:
    """The objects that the variables held. A Param among them may since have changed its value."""

    def __init__(self, variables: list[Any], extra: int) -> None:
        """The `extra` variables come last, and are free."""
        self._extra = extra
        self.variables, self._held = variables, internals.declarations_of(variables)
        lower, upper, domains, fixed = self._held
        self.fixed = np.array(fixed, dtype=bool)
        self._domains, self._domain_of = _distinct(domains)
        self._sides = [_distinct(lower), _distinct(upper)]
        self._varying = [
            bound
            for bounds, _ in self._sides
            for bound in bounds
            if type(bound) not in native_types
        ]
        self._last: tuple[list[Any], Bounds] | None = None

    def is_current(self) -> bool:
        """Whether the variables still hold the same objects."""
        return internals.still_declared(self.variables, self._held)

    def bounds(self) -> Bounds:
        """With the domains, and at the present values of any Params. Do not change the arrays."""
        intervals = [domain.get_interval() for domain in self._domains]
        numbers = [value(bound, exception=False) for bound in self._varying]
        if self._last is None or self._last[0] != [intervals, numbers]:
            known = dict(zip(map(id, self._varying), numbers, strict=True))
            self._last = [intervals, numbers], self._evaluated(intervals, known)
        return self._last[1]

    def _evaluated(self, intervals: list[Any], known: dict[int, Any]) -> Bounds:
        own = []
        for bounds, inverse in self._sides:
            own.append(np.array([known.get(id(b), b) for b in bounds], dtype=float)[inverse])
            given = np.array([bound is not None for bound in bounds], dtype=bool)[inverse]
            problem = "a bound has no value. Set the Param that it uses"
            refuse(self.variables, given & np.isnan(own[-1]), problem)
        least, most, steps = np.array(intervals, dtype=float).reshape(-1, 3)[self._domain_of].T
        lower = np.fmax(np.fmax(own[0], least), -np.inf)
        upper = np.fmin(np.fmin(own[1], most), np.inf)
        problem = "the lower bound is above the upper. Correct one"
        refuse(self.variables, ~self.fixed & (lower > upper), problem)
        pinned, integers = (lower == upper) & ~self.fixed, (steps != 0) & ~self.fixed
        held = np.append(self.fixed | pinned | integers, np.zeros(self._extra, dtype=bool))
        far = np.full(self._extra, np.inf)
        positions = map(np.flatnonzero, (self.fixed, pinned, integers))
        return Bounds(np.append(lower, -far), np.append(upper, far), held, *positions)
