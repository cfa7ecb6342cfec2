"""Integrate a phase's dynamics with SciPy, under given controls."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
from scipy.special import eval_legendre

from ...discretizations.arrays import Array
from ...discretizations.errors import ModelError, listing
from ...discretizations.schemes.polynomials import legendre_matrix
from ..nlp.csr import largest
from .instants import Limits
from .matrices import Matrices
from .pointwise import balance, preference, response, right_inverse
from .sampling import Between, Equations
from .trajectory import Trajectory

_STIFF = 100.0  # an element's length times the fastest rate
_EVALUATIONS, _MORE_AN_ELEMENT = 20_000, 500
_CONTRACTION = 1e-2  # of Newton's steps under an old Jacobian, beyond which it is renewed
_ROUNDING = 1e-14  # a relative step that need not shrink
_POWERS = 8  # enough for the fastest rate to within a factor of about two
_DENSE = 60  # states, up to which dense factors are the quicker
_FIRST_STEP = 0.1  # of an element, which was made for the states to be smooth on it
_RARE = 1e-4  # of a state's size: below it, the integrator's error must shrink with the state
_TRACE = 1e-6  # of a state's guessed size: a species this rare may still set the pace


class _GaveUp(Exception):
    """The integrator is not getting anywhere."""


def fastest_rates(slopes: Matrices, sizes: Array) -> Array:
    """About the largest modulus of an eigenvalue at each instant, by the power method."""
    scaled, growth = slopes.scaled(1 / sizes, sizes), np.ones(len(slopes))
    vectors = np.random.default_rng(0).uniform(-1, 1, (len(slopes), len(sizes)))
    for power in range(2 * _POWERS):  # the first half only turns the vectors
        vectors = scaled.times(vectors)
        lengths = np.abs(vectors).max(axis=1, initial=0.0)
        vectors /= np.where(lengths > 0, lengths, 1.0)[:, None]
        growth *= lengths ** ((power >= _POWERS) / _POWERS)
    return growth


class _Settler:
    """Solves the path equations at one instant after another, each near the one before."""

    def __init__(self, phase: Trajectory, is_linear: bool) -> None:
        self.phase, self.is_linear = phase, is_linear
        # Derivatives that enter linearly are right one step after the rest.
        follows = phase.layout.is_rate & phase.layout.has_linear_rates
        self._weights = ~follows / phase.magnitudes
        self._inverse: Matrices | None = None
        self._unique: Any = False  # the columns whose solution does not depend on their start
        self._last: Any = 0.0

    def _renew(self, columns: Array, equations: Equations, limits: Limits) -> Matrices:
        self._inverse = self.phase.inverse(equations.jacobian(columns), limits)
        moved = self._inverse.row_maxima() > 0
        self._unique = moved & (moved.sum(axis=1) == limits.equalities.sum(axis=1))[:, None]
        return self._inverse

    def settled(self, columns: Array, equations: Equations, limits: Limits) -> Array:
        """An inverse Jacobian serves for as long as the steps that it gives shrink fast."""
        magnitudes, trials, lengths = self.phase.magnitudes, list[Array](), [1.0]

        def inverse(trial: Array) -> Matrices:
            if trials:
                lengths.append(largest((np.abs(trial - trials[-1]) * self._weights).ravel()))
            slow = bool(trials) and not lengths[-1] <= max(_CONTRACTION * lengths[-2], _ROUNDING)
            trials.append(trial)
            if self._inverse is None or slow:
                return self._renew(trial, equations, limits)
            return self._inverse

        if self.is_linear:
            return balance(equations.values, inverse, columns, magnitudes, linear=True)
        start = np.where(self._unique & np.isfinite(self._last), self._last, columns)
        self._last = balance(equations.values, inverse, start, magnitudes)
        return self._last


class Integrator:
    """Works in each element's own time, from 0 to 1, so that no step crosses a breakpoint."""

    def __init__(
        self, between: Between, table: Array, accuracy: float, deadline: float | None = None
    ) -> None:
        """It gives up at the `deadline`, which is on the clock of `time.perf_counter`."""
        self.deadline = np.inf if deadline is None else deadline
        self.between, self.phase, self.table, self.accuracy = (
            between,
            between.phase,
            table,
            accuracy,
        )
        grid, layout = self.phase.grid, self.phase.layout
        self.sizes = self.phase.magnitudes[layout.states]
        most = max(len(batch.rule.nodes) for batch in grid.batches)
        self.series = np.zeros((len(grid.rules), most, table.shape[1]))
        for rule, elements, nodes, _ in grid.batches:
            self.series[elements, : len(rule.nodes)] = (
                legendre_matrix(rule.nodes) @ table[nodes[:, rule.collocated]]
            )
        slopes = open_loop_slopes(self.phase)[grid.starts[1:] - 1]
        self.stiff = fastest_rates(slopes, self.sizes) * grid.lengths > _STIFF
        # Of each state's size, on each element. An error as large as a rare species can blow up.
        shares = np.maximum.reduceat(np.abs(table[:, layout.states]), grid.starts[:-1]) / self.sizes
        self.shares = (np.nan_to_num(shares) / _RARE).clip(_TRACE, 1.0)
        self._budget = iter(range(0))

    def _dynamics(self, elements: Array) -> tuple[Callable[..., Array], Callable[..., Any]]:
        """The scaled states' rates and their sparse Jacobian, from a fraction and those states."""
        phase, layout = self.phase, self.phase.layout
        equations_at = self.between.on(elements)
        series, factors = self.series[elements], phase.grid.lengths[elements, None] / self.sizes
        calls, degrees = self._budget, np.arange(series.shape[1])
        settler = _Settler(phase, layout.is_explicit and self.between.steady)

        def settled(fraction: float, states: Array) -> Array:
            if next(calls, None) is None or perf_counter() > self.deadline:
                raise _GaveUp
            columns = eval_legendre(degrees, 2 * fraction - 1) @ series
            columns[:, layout.states] = states.reshape(len(elements), -1) * self.sizes
            return settler.settled(columns, *equations_at(fraction))

        def rates(fraction: float, states: Array) -> Array:
            return (settled(fraction, states)[:, layout.rates] * factors).ravel()

        def slopes(fraction: float, states: Array) -> Any:
            equations, limits = equations_at(fraction)
            jacobian = equations.jacobian(settled(fraction, states))
            moves = response(jacobian, phase.inverse(jacobian, limits))
            found = moves[:, layout.rates, layout.states].scaled(factors, self.sizes)
            found = found.block_diagonal()
            found.data[~np.isfinite(found.data)] = 0.0
            return found.toarray() if len(states) <= _DENSE else found

        return rates, slopes

    def across(self, elements: Array, starts: Array, fractions: Array) -> Array:
        """Elements x fractions x states, each element from its own start. NaN on failure."""
        from scipy.integrate import solve_ivp  # slow to import, and most solves never need it

        found = np.full((len(elements), len(fractions), len(self.sizes)), np.nan)
        (rates, slopes), first = self._dynamics(elements), (starts / self.sizes).ravel()
        accuracy = max(self.accuracy / np.sqrt(len(elements)), 1e-13)  # SciPy's norm is a mean
        options: dict[str, Any] = {"method": "DOP853", "atol": accuracy}
        if self.stiff[elements].any():
            # LSODA would start without its Jacobian, and on a slow manifold may never turn to it.
            options = {"method": "Radau", "atol": accuracy * self.shares[elements].ravel()}
            options |= {"jac": slopes, "first_step": _FIRST_STEP}
        try:
            with np.errstate(all="ignore"):
                if not np.isfinite(rates(0.0, first)).all():
                    raise _GaveUp
                result = solve_ivp(rates, (0, 1), first, t_eval=fractions, rtol=accuracy, **options)
            if not result.success:
                raise _GaveUp
            found[:] = (
                result.y.reshape(len(elements), len(self.sizes), -1).swapaxes(1, 2) * self.sizes
            )
        except (_GaveUp, ValueError, RuntimeError, np.linalg.LinAlgError):
            pass
        return found

    def element_by_element(self, fractions: Array) -> Array:
        """Every element from the table's state at its start."""
        self._budget = iter(range(_EVALUATIONS))
        starts = self.table[self.phase.grid.starts[:-1]][:, self.phase.layout.states]
        found = np.empty((len(starts), len(fractions), len(self.sizes)))
        for elements in map(np.flatnonzero, (self.stiff, ~self.stiff)):
            if len(elements):
                found[elements] = self.across(elements, starts[elements], fractions)
        return found

    def in_one_pass(self) -> Array:
        """The states at every node, from the first state alone. NaN after a failure."""
        grid = self.phase.grid
        self._budget = iter(range(_EVALUATIONS + _MORE_AN_ELEMENT * len(grid.rules)))
        found = np.full((len(grid.times), len(self.sizes)), np.nan)
        found[0] = self.table[0, self.phase.layout.states]
        for element, (rule, first) in enumerate(zip(grid.rules, grid.starts, strict=False)):
            if np.isfinite(found[first]).all():
                reached = self.across(np.array([element]), found[first, None], rule.points[1:])
                found[first + 1 : first + len(rule.points)] = reached[0]
        return found

    def _element_at(self, time: float, elements: range) -> int:
        """The one of these that holds a time, or is nearest to it."""
        return min(max(int(self.phase.grid.element_of(np.array(time))), elements[0]), elements[-1])

    def _lsoda(self, elements: range, time: float, state: Array) -> Any:
        """SciPy's stepper from a time to the end of some elements, which knows no others."""
        from scipy.integrate import LSODA

        grid = self.phase.grid
        on_element = cache(lambda element: self._dynamics(np.array([element]))[0])

        def rates(time: float, states: Array) -> Array:
            element = self._element_at(time, elements)
            start, length = grid.breakpoints[element], grid.lengths[element]
            return on_element(element)((time - start) / length, states) / length

        tolerances = {"rtol": self.accuracy, "atol": self.accuracy * _TRACE}
        end = grid.breakpoints[elements.stop]
        return LSODA(rates, time, state, end, max_step=grid.lengths.max(), **tolerances)

    def _steps(self, state: Array) -> Iterator[tuple[float, Any]]:
        """Where each of LSODA's steps ends, and its interpolant.

        Where the rates jump at a breakpoint, no step across it may be accurate enough. Time then
        stands still, and the integrator starts anew on each side.
        """
        grid = self.phase.grid
        time, spans = grid.times[0], [range(len(grid.rules))]
        while spans:
            elements = spans.pop()
            end = grid.breakpoints[elements.stop]
            if end - time <= _ROUNDING * abs(end):
                continue
            solver = self._lsoda(elements, time, state)
            while solver.status == "running":
                solver.step()
                if solver.status == "failed" or not np.isfinite(solver.y).all():
                    return
                if solver.t > time:
                    time, state = solver.t, solver.y.copy()
                    yield time, solver.dense_output()
                elif (here := self._element_at(time, elements)) < elements[-1]:
                    spans += [range(here + 1, elements.stop), range(here, here + 1)]
                    break

    def step_by_step(self) -> tuple[Array, Callable[[Array], Array]]:
        """The times at which a stiff integrator's steps end, and the states at any times.

        The steps stop short of the end of the phase if it fails, and the states then stay put.
        """
        from scipy.integrate import OdeSolution

        grid, state = self.phase.grid, self.table[0, self.phase.layout.states] / self.sizes
        self._budget = iter(range(_EVALUATIONS))
        times, curves = [grid.times[0]], list[Any]()
        with (
            suppress(_GaveUp, ValueError, np.linalg.LinAlgError),
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore"),
        ):
            for time, curve in self._steps(state):
                times.append(time)
                curves.append(curve)
        steps = np.array(times)
        return steps, lambda at: OdeSolution(steps, curves)(at.clip(max=steps[-1])).T * self.sizes


def open_loop_slopes(phase: Trajectory, controls: Sequence[str] | None = None) -> Matrices:
    """d rate / d state at each node, with the controls and the parameters held."""
    layout, limits = phase.layout, phase.limits
    if unknown := [name for name in controls or () if name not in layout.names]:
        raise ModelError(
            f"Unknown controls {listing(unknown)}. Choose from "
            f"{listing(layout.labels(layout.controls))}."
        )
    held = layout.held | np.isin(layout.names, list(controls or ()))
    groups = preference(layout, phase.bounded, held)
    inverse = right_inverse(
        phase.jacobian, limits.equalities, ~limits.fixed, groups, phase.magnitudes
    )
    return response(phase.jacobian, inverse)[:, layout.rates, layout.states]
