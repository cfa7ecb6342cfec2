"""Run a function of one instance of a shape on arrays that hold one instance a row."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any

import casadi as ca
import numpy as np

from ....discretizations.arrays import Array
from ...concurrency import signals_held
from .symbolic import Call, column
from .vectorizing import BATCH, vectorized

_LARGEST_KEPT_MAP = 2000  # instances; a larger map costs little beside its own evaluation
_WORTH_VECTORIZING = 2000  # instances, whose evaluation one by one takes as long as vectorizing


def _results(call: Call) -> Any:
    return column([call.value, call.slopes, ca.vec(call.curvatures)])


def _arguments(call: Call) -> Any:
    return column([call.wanted, *call.arguments])


class _Scalar:
    """A CasADi function of one instance, which is vectorized once it has been used enough."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self.function, self.width = ca.Function("kernel", inputs, [output]), output.numel()
        self.evaluations = 0

    @cached_property
    def vectorized(self) -> Any:
        return vectorized(self.function)


class KernelFunction:
    """A dense column as a function of some columns, and of `calls` to the derivative `order`.

    The calls may use only the first two inputs, and each other's values.
    """

    def __init__(
        self, inputs: list[Any], output: Any, calls: Sequence[Call] = (), order: int = 0
    ) -> None:
        self.input_count, self.width, self.order = len(inputs), output.numel(), order
        # Calls of one depth do not need each other, so one function finds all their arguments.
        by_depth = groupby(sorted(calls, key=attrgetter("depth")), attrgetter("depth"))
        self.rounds = [list(together) for _, together in by_depth]
        results = [_results(call) for together in self.rounds for call in together]
        self.result_count = sum(part.numel() for part in results)
        extra = [column(results)] if calls else []
        output = output if output.is_dense() else ca.densify(output)
        self.compiled = _Scalar(inputs + extra, output)
        self.arguments = [
            _Scalar(inputs[:2] + extra, column(list(map(_arguments, together))))
            for together in self.rounds
        ]

    def n_in(self) -> int:
        """The number of inputs."""
        return self.input_count

    def nnz_out(self, _: int) -> int:
        """The length of the output."""
        return self.width


@lru_cache(maxsize=4096)
def _kept_map(function: Any, count: int) -> Any:
    """A sweep asks for the same maps in every case."""
    return function.map(count)


def _buffer(function: Any, count: int, inputs: list[Array], output: Array) -> tuple[Any, ...]:
    """What runs a function `count` times along the arrays, then the objects that this needs."""
    if count > 1:
        function = _kept_map(function, count) if count <= _LARGEST_KEPT_MAP else function.map(count)
    buffer, run = function.buffer()
    for k, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(k, array.reshape(-1).data)
    buffer.set_res(0, output.reshape(-1).data)
    return run, buffer, function


class _Bound:
    """A CasADi function bound to arrays. `run` refills the output."""

    def __init__(self, scalar: _Scalar, inputs: list[Array], output: Array) -> None:
        self.scalar, self.inputs, self.output = scalar, inputs, output  # CasADi keeps addresses
        self._buffers: list[tuple[Any, ...]] = []
        self._is_final = not output.size

    @signals_held()
    def _bind(self) -> None:
        scalar, count = self.scalar, len(self.output)
        if count < BATCH or scalar.evaluations < _WORTH_VECTORIZING:
            self._buffers = [_buffer(scalar.function, count, self.inputs, self.output)]
            self._is_final = count < BATCH
            return
        whole, rest = divmod(count, BATCH)
        self._buffers = [_buffer(scalar.vectorized, whole, self.inputs, self.output)]
        if rest:  # the last batch overlaps the one before
            *inputs, output = (array[-BATCH:] for array in (*self.inputs, self.output))
            self._buffers.append(_buffer(scalar.vectorized, 1, inputs, output))
        self._is_final = True

    def run(self) -> None:
        if not self._is_final:
            self.scalar.evaluations += len(self.output)
            if not self._buffers or self.scalar.evaluations >= _WORTH_VECTORIZING:
                self._bind()
        for buffer in self._buffers:
            buffer[0]()


class _BoundCall:
    """A call at every instance, from columns of arguments to the columns that the kernel reads."""

    def __init__(self, call: Call, order: int, arguments: Array, results: Array) -> None:
        self.call, self._arguments, self._results = call, arguments, results
        self._order = 0 if all(call.fixed) else order
        self._in_a_branch = not call.wanted.is_one()

    def made(self) -> tuple[Any, Array]:
        """The instances that made the call in the last run, and their arguments."""
        rows = np.flatnonzero(self._arguments[:, 0]) if self._in_a_branch else slice(None)
        return rows, self._arguments[rows, 1:]

    def run(self) -> None:
        rows, points = self.made()
        found = self.call.function.derivatives(points, self._order, self.call.fixed)
        if self._in_a_branch:
            self._results[:] = 0.0
        self._results[rows, : found.shape[1]] = found


class Mapped:
    """A kernel function bound to arrays with one row an instance. `run` refills `output`."""

    def __init__(self, function: KernelFunction, inputs: list[Array], output: Array) -> None:
        results = np.zeros((len(output), function.result_count))
        extra = [results] if function.rounds else []
        self.calls: list[_BoundCall] = []
        self._steps: list[_Bound | _BoundCall] = []
        for together, finder in zip(function.rounds, function.arguments, strict=True):
            arguments = np.empty((len(output), finder.width))
            self._steps.append(_Bound(finder, inputs[:2] + extra, arguments))
            for call in together:
                count = len(call.arguments)
                own_arguments, arguments = np.hsplit(arguments, [1 + count])
                own_results, results = np.hsplit(results, [1 + count + count**2])
                self.calls.append(_BoundCall(call, function.order, own_arguments, own_results))
                self._steps.append(self.calls[-1])
        self._steps.append(_Bound(function.compiled, inputs + extra, output))

    def run(self) -> None:
        """Evaluate at what the input arrays hold now."""
        for step in self._steps:
            step.run()


def evaluate(function: KernelFunction, *inputs: Array) -> Array:
    """A kernel function at each row of the inputs."""
    count = len(inputs[0])
    if all((array == array[0]).all() for array in inputs):
        inputs = tuple(array[:1] for array in inputs)
    output = np.empty((len(inputs[0]), function.width))
    Mapped(function, [np.ascontiguousarray(array, float) for array in inputs], output).run()
    return np.broadcast_to(output, (count, output.shape[1]))
