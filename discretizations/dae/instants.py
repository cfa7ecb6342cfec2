"""Times to call a rule with that its ContinuousSet does not hold.

As an index of a Pyomo component such a time stands for a point of the set, its node. To the rule's
own code it is itself. So a rule can be evaluated just before a jump, in the variables of the
breakpoint.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core import Set
from pyomo.dae import ContinuousSet

_INDEXING = frozenset(
    f"pyomo.core.base.{name}"
    for name in ("indexed_component", "indexed_component_slice", "reference", "block")
)
_SETS = "pyomo.core.base.set"


@dataclass
class Trace:
    """What the calls of one rule did with their time."""

    finest: float  # the shortest period of a rounding that counts as a staircase
    thresholds: list[float] = field(default_factory=list)  # where a branch may change
    equalled: set[float] = field(default_factory=set)  # the thresholds of `==`
    centres: set[float] = field(default_factory=set)  # where its sums and differences are zero
    signals: dict[int, Any] = field(default_factory=dict)  # called with the time itself
    tables: set[Any] = field(default_factory=set)  # those whose entries are among the thresholds
    computes: bool = False  # whether it did more than compare and index
    looks_up: bool = False  # whether the time was a key of a dict or a set
    rounds: bool = False  # whether it was rounded more finely than `finest`


def _simplifies(caller: FrameType) -> bool:
    """Pyomo asks whether an operand is 0 or 1, which is no branch of the rule."""
    return caller.f_globals.get("__name__") == "pyomo.core.expr.numeric_expr"


class Indexing:
    """Equal to `node` for Pyomo's indexing code, and to its own value for all other code."""

    __slots__ = ()
    node: Any
    trace: Trace | None
    is_time = True  # as against a number computed from it
    evaluates_afresh = True  # whether a Param or an Expression may be evaluated at this very time

    def _indexes(self, caller: FrameType) -> bool:
        module = caller.f_globals.get("__name__")
        if module != _SETS:
            return module in _INDEXING and caller.f_code.co_name != "__contains__"
        owner = caller.f_locals.get("self")
        if isinstance(owner, ContinuousSet):
            return True
        if self.trace is not None and isinstance(owner, Set) and id(owner) not in self.trace.tables:
            self.trace.tables.add(id(owner))  # `t in m.sample_times` compares with each of them
            self.trace.thresholds += [t for t in owner if isinstance(t, (int, float))]
        return False

    def __hash__(self) -> int:
        if self._indexes(caller := sys._getframe(1)):
            return hash(self.node)
        if self.trace is not None and not _simplifies(caller):
            self.trace.looks_up = self.trace.computes = True
        return self._own_hash()

    def __eq__(self, other: Any) -> Any:
        return self._equals_for(sys._getframe(1), other)

    def __ne__(self, other: Any) -> Any:
        same = self._equals_for(sys._getframe(1), other)
        return same if same is NotImplemented else not same

    def _equals_for(self, caller: FrameType, other: Any) -> Any:
        if self._indexes(caller):
            return self.node == other
        if isinstance(self, float) and _simplifies(caller):
            return float.__eq__(self, other)
        return self._equals(other)

    def _own_hash(self) -> int:
        raise NotImplementedError

    def _equals(self, other: Any) -> Any:
        raise NotImplementedError


class Instant(Indexing, float):
    """A time that indexes like `node`. With a `trace`, a rule is only being examined."""

    def __new__(cls, time: float, node: Any, trace: Trace | None = None) -> Any:
        self = float.__new__(cls, time)
        self.node, self.trace = node, trace
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)

    def _own_hash(self) -> int:
        return hash(float(self))

    def _equals(self, other: Any) -> Any:
        return float.__eq__(self, other)


class BetweenSamples(Instant):
    """A time that finds, in a dict of data, what `sample` would."""

    sample: float
    is_key = False  # a dict compares a key right after it has hashed it

    def _own_hash(self) -> int:
        self.is_key = True
        return hash(self.sample)

    def _equals(self, other: Any) -> Any:
        was_key, self.is_key = self.is_key, False
        return self.sample == other if was_key else float.__eq__(self, other)


def between_samples(time: float, node: Any, sample: float) -> BetweenSamples:
    """`time`, indexing like `node`, with the data of `sample`."""
    instant = BetweenSamples(time, node)
    instant.sample = sample
    return instant


RegisterNumericType(Instant)
RegisterNumericType(BetweenSamples)
