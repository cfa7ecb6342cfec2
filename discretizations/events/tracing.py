"""Times that record the thresholds with which a rule compares them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core import value

from ..dae.instants import Indexing, Instant, Trace


class Computes(BaseException):
    """A rule did more with a ComparedTime than compare it. It passes `except Exception`."""


class ComparedTime(Indexing):
    """A time that can be compared and used as an index, and is otherwise not a number.

    A rule that accepts it is thereby proved constant between its thresholds.
    """

    __slots__ = ("node", "time", "trace")
    trace: Trace

    def __init__(self, time: float, node: Any, trace: Trace) -> None:
        self.time, self.node, self.trace = time, node, trace

    def _computes(self, *_: Any) -> NoReturn:
        self.trace.computes = True
        raise Computes

    __getattr__ = __float__ = __add__ = __radd__ = __str__ = __format__ = _own_hash = _computes

    def _past(self, other: Any) -> float:
        if not isinstance(other, Real):
            self._computes()
        self.trace.thresholds.append(float(other))
        return self.time - float(other)

    def _equals(self, other: Any) -> bool:
        if other is None or isinstance(other, str):
            return False
        same = self._past(other) == 0
        self.trace.equalled.add(float(other))
        return same

    def __bool__(self) -> bool:
        return not self._equals(0)

    def __lt__(self, other: Any) -> bool:
        return self._past(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._past(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._past(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._past(other) >= 0


def _line(operand: Any) -> tuple[float, float] | None:
    """The slope and the offset of a number as a function of time."""
    if isinstance(operand, TracedTime):
        return operand.slope, operand.offset
    return (0.0, float(operand)) if isinstance(operand, Real) else None


def _plain(operand: Any) -> Any:
    return float(operand) if isinstance(operand, TracedTime) else operand


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: TracedTime, other: Any) -> Any:
        left, right = (other, self) if reflected else (self, other)
        result, first, second = operation(_plain(left), _plain(right)), _line(left), _line(right)
        if operation in (operator.add, operator.sub):
            self.trace.centres.update(self.roots(other, -1 if operation is operator.add else 1))
        if first is None or second is None:
            return result
        (a, b), (c, d) = first, second
        if operation in (operator.add, operator.sub):
            return self.derived(result, operation(a, c), operation(b, d))
        if operation is operator.mul and not (a and c):
            return self.derived(result, a * d + b * c, b * d)
        if operation is operator.truediv and not c:
            return self.derived(result, a / d, b / d)
        return result

    return method


def _comparison(operation: Callable[[Any, Any], Any]) -> Any:
    def method(self: TracedTime, other: Any) -> Any:
        self.note(other)
        return operation(float(self), _plain(other))

    return method


class TracedTime(Instant):
    """A number that is `slope * t + offset` near the time of the call.

    Comparing it records the time at which the answer changes. Any other function of it gives a
    plain float, whose jumps only sampling can find.
    """

    __array_priority__ = 100  # so that NumPy's numbers leave an operation to this operand
    slope, offset, is_time = 1.0, 0.0, True
    trace: Trace

    def derived(self, number: float, slope: float, offset: float) -> TracedTime:
        """Another number of the same call."""
        new = TracedTime(number, float(number), self.trace)
        new.slope, new.offset, new.is_time = slope, offset, False
        return new

    def roots(self, other: Any, sign: int = 1) -> list[float]:
        """The times at which this equals `sign` times `other`, or times one of its entries."""
        if hasattr(other, "is_potentially_variable") and not other.is_potentially_variable():
            other = value(other, exception=False)
        slope, levels = _line(other) or (0.0, other)
        try:
            levels = np.asarray(levels, float).ravel() if hasattr(levels, "shape") else [levels]
            return [(sign * float(y) - self.offset) / (self.slope - sign * slope) for y in levels]
        except (TypeError, ValueError, ZeroDivisionError):
            return []

    def note(self, other: Any) -> list[float]:
        """Record the `roots` as thresholds, and return them. A mutable Param has none."""
        is_mutable = hasattr(other, "is_constant") and not other.is_constant()
        self.trace.thresholds += (roots := [] if is_mutable else self.roots(other))
        return roots

    def _equals(self, other: Any) -> Any:
        self.trace.equalled.update(self.note(other))
        return float(self) == _plain(other)

    def __bool__(self) -> bool:
        return not self._equals(0)

    def _note_stair(self, width: float, shift: float = 0.0) -> bool:
        """Record the two nearest of the levels `shift + k * width`, unless they are too close."""
        if abs(width) < self.trace.finest * abs(self.slope):
            self.trace.rounds = True
            return False
        if math.isfinite(stair := (float(self) - shift) / width):
            self.note(shift + width * (math.floor(stair) + np.arange(2)))
        return True

    def __mod__(self, period: Any) -> Any:
        rest = float(self) % _plain(period)
        if not isinstance(_plain(period), Real) or not self._note_stair(float(period)):
            return rest
        return self.derived(rest, self.slope, self.offset - float(period) * (float(self) // period))

    def __floordiv__(self, period: Any) -> Any:
        self.__mod__(period)
        return float(self) // _plain(period)

    def __divmod__(self, period: Any) -> Any:
        return self // period, self % period

    def __floor__(self) -> int:
        return int(self // 1)

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __trunc__(self) -> int:
        return math.floor(self) if float(self) >= 0 else math.ceil(self)

    __int__ = __trunc__

    def __round__(self, digits: Any = None) -> Any:
        width, rounded = 10.0 ** -(digits or 0), round(float(self), digits)
        is_stair = self._note_stair(width, width / 2)
        return rounded if is_stair else self.derived(rounded, self.slope, self.offset)

    def __neg__(self) -> TracedTime:
        return self.derived(-float(self), -self.slope, -self.offset)

    def __abs__(self) -> TracedTime:
        return -self if self < 0 else self

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        """`np.interp`, `np.searchsorted` and the like compare with the entries of their tables."""
        for table in [arg for arg in args if isinstance(arg, (list, tuple, np.ndarray))][:1]:
            # Each call would note a long table anew.
            if (use := (len(table), self.slope, self.offset)) not in self.trace.tables:
                self.trace.tables.add(use)
                self.note(np.asarray(table))
        return function(*map(_plain, args), **{k: _plain(v) for k, v in keywords.items()})

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__ = _arithmetic(operator.truediv)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)


RegisterNumericType(TracedTime)
