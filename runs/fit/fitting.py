"""`lobatto.fit`."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Expression, Objective, Var, value
from pyomo.core.expr.visitor import identify_variables

from ...discretizations.arrays import Array
from ...discretizations.dae.sets import check_concrete, is_discretized
from ...discretizations.errors import ModelError, listing
from ...discretizations.modeling.horizon import physical_ends
from ...discretizations.modeling.signal import signal_times
from ...discretizations.modeling.time_sets import time_sets
from ..concurrency import exclusive
from ..results.fit import Fit
from ..solve import solve
from .experiments import Study, study_of
from .measurements import Names, Table, by_experiment, read_tables, unstacked
from .misfit import Measured, Samples, add_objective, as_variables
from .starting import starting_guess
from .statistics import fit_of

DEFAULT_TOL = 1e-8
_ROUNDING = 1e-9  # of the horizon: a sample this near to a point of the set is at that point
_AFTER_STEP = 1e-12  # of the horizon: beyond rounding, and too little to change a state


def _check_model(model: Any) -> None:
    check_concrete(model)
    if names := [one.name for one in model.component_data_objects(Objective, active=True)]:
        raise ModelError(
            f"fit minimizes the squared residuals, but the model has the objective "
            f"{listing(names)}. Deactivate it."
        )


def _names(models: Collection[Any], wrt: Any) -> Names:
    components = [part for one in models for part in one.component_objects((Var, Expression))]
    sets = [time for one in models for time in time_sets(one, wrt)]
    variables, times = (
        {name for one in part for name in (one.name, one.local_name)} for part in (components, sets)
    )
    return Names(variables, times)


def _span(time: Any) -> tuple[float, float]:
    """The physical start and end of a set, which must be known before the fit."""
    if (ends := physical_ends(time)) is None:
        return time.first(), time.last()
    if free := [var.name for end in ends for var in identify_variables(end, include_fixed=False)]:
        raise ModelError(
            f"{listing(free)} sets the physical time of '{time.name}' and is free, so the samples "
            "have no known place in the phase. Fix it."
        )
    start, end = (value(one, exception=False) for one in ends)
    if start is None or end is None or start == end:
        raise ModelError(f"The physical time of '{time.name}' needs a start and a different end.")
    return start, end


def _set_times(time: Any, table: Table, column: str, rows: Array) -> Array:
    """Where some rows of a table lie on the set."""
    (start, end), first, last = _span(time), time.first(), time.last()
    times = first + (table.times[rows] - start) * ((last - first) / (end - start))
    steps = signal_times(time.model(), time)[0]
    points = np.union1d(time.get_finite_elements(), steps)
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, times)]
    times = np.where(np.abs(times - nearest) <= _ROUNDING * (last - first), nearest, times)
    for row in rows[(times < first) | (times > last)][:1]:
        raise ModelError(
            f"Column '{column}' of {table.title} has a measurement in the row for time "
            f"{table.times[row]:.12g}, outside the horizon of '{time.name}' ({start:.12g} to "
            f"{end:.12g}). Lengthen the horizon, or drop that row."
        )
    # A breakpoint belongs to the element before it, but a step holds from its time onward.
    return np.where(np.isin(times, steps), times + _AFTER_STEP * (last - first), times)


def _measured(study: Study, tables: Sequence[Table]) -> list[Measured]:
    """Each column of each table, without its blanks."""
    filled = [
        (table, k, study.columns[table.label, column], np.flatnonzero(~np.isnan(values)))
        for table in tables
        for k, (column, values) in enumerate(zip(table.columns, table.values.T, strict=True))
    ]
    variables = as_variables(study.model, [quantity for _, _, quantity, _ in filled])
    found = []
    for table, k, quantity, rows in filled:
        times = _set_times(study.model.find_component(quantity.time), table, table.columns[k], rows)
        samples = Samples(variables[quantity], times, table.values[rows, k], table.sigmas[rows, k])
        found.append(Measured(table, k, rows, samples))
    return found


def _give_values(model: Any, copy: Any) -> None:
    for var in model.component_objects(Var):
        if not var.is_reference():
            twin = copy.find_component(var.getname(fully_qualified=True, relative_to=model))
            for index, member in var.items():
                member.set_value(twin[index].value, skip_validation=True)


@exclusive()
def fit(
    model: Any,
    data: Any,
    *,
    sigma: Any = None,
    tol: float | None = None,
    guess: Any = None,
    wrt: Any = None,
    **options: Any,
) -> Fit:
    """Estimate a model's free parameters and initial states from data, by weighted least squares.

    Args:
        model: A model with no objective; or a dict or list with one for each experiment. As for
            `solve`, a single discretized model keeps its mesh and receives the values.
        data: A DataFrame with one row for each time and one column for each measured variable or
            Expression, or the path of a CSV file; or a dict or list with one for each experiment.
            A blank cell is not measured.
        sigma: The standard deviation of the measurements: a number, a dict by column, or a table
            shaped like the data; or one of these for each experiment. By default all share one,
            which is estimated from the residuals.
        tol: As for `solve`, but 1e-8 by default.
        guess: As for `solve`. Without one, or where a dict has no entry, measured variables
            start from their data.
        wrt: As for `solve`.
        **options: Any other argument of `solve`.

    Returns:
        A Solution that also has `estimates`, `covariance` and `residuals`.
    """
    models: dict[Hashable, Any] = by_experiment(model) or {None: model}
    for one in models.values():
        _check_model(one)
    data = unstacked(data)
    tables = read_tables(data, unstacked(sigma), _names(models.values(), wrt))
    study = study_of(models, tables, isinstance(data, Mapping), wrt)
    measured = _measured(study, tables)
    add_objective(study.model, [one.samples for one in measured])
    on_own_mesh = all(map(is_discretized, study.sets))
    solution = solve(
        study.model,
        tol=DEFAULT_TOL if tol is None and not on_own_mesh else tol,
        guess=starting_guess(study, measured, guess),
        wrt=study.sets,
        **options,
    )
    if on_own_mesh and not study.blocks:
        _give_values(model, study.model)
    return fit_of(solution, tables, measured, study.shared, sigma is not None)
