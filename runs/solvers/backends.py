"""The solvers behind `lobatto.solve`: ours directly, and any other through Pyomo."""

from __future__ import annotations

import importlib
import importlib.util
import logging
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from io import StringIO
from typing import Any

import numpy as np
from pyomo.common import Executable
from pyomo.common.log import LoggingIntercept
from pyomo.core import Suffix
from pyomo.opt import SolverFactory
from pyomo.opt import TerminationCondition as Ended

from ...discretizations.arrays import Array
from ...discretizations.dae import pyomo_internals as internals
from ...discretizations.errors import ModelError, listing, warn
from ..nlp.compiling.compiled import CompiledModel
from ..nlp.duals import stationary_multipliers
from ..nlp.program import Point, Program, Scaling, starting_point
from . import driver
from .export import Exported
from .outcome import ENDINGS, Outcome
from .plugin import InProcessSolver, Ipopt, parse_options
from .plugins.contrib import ContribIpopt

# Multipliers are results here, so the defaults are tighter than IPOPT's own.
ACCURATE = {
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "max_iter": 1000,
    # Discarded multipliers mean a zero first Hessian, on which MUMPS can take minutes.
    "constr_mult_init_max": 1e20,
}
_WHOLE = 1e-4  # mixed-integer solvers accept up to 1e-5 from a whole number by default
# Under our scaling these save a fifth of IPOPT's time, and it still refines a step whose residual
# is large. The plugin goes without, since a `scaling_factor` Suffix may cover only part of a model.
_WHEN_SCALED = {"mumps_scaling": 0, "min_refinement_steps": 0}
# Solvers that imitate IPOPT may lack these.
_OURS_ONLY = ("bound_mult_init_method", "mumps_permuting_scaling")
_NONLINEAR = ("lobatto.", "ipopt", "pounce", "conopt", "knitro", "baron", "scip", "cyipopt")
# Importing these registers the solver, or puts its executable where Pyomo looks.
_PROVIDERS = {"pounce": "pyomo_pounce", "ipopt": "idaes"}


@contextmanager
def _silence() -> Iterator[StringIO]:
    with LoggingIntercept(log := StringIO(), "pyomo", logging.WARNING):
        yield log


def _usable(name: str) -> Any:
    with _silence():
        try:
            solver = SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # plugins fail in many ways when their program is missing
            return None


def _find(name: str) -> Any:
    solver = _usable(name) if name in SolverFactory else None
    for prefix, module in _PROVIDERS.items():
        if solver is None and name.startswith(prefix) and importlib.util.find_spec(module):
            if module not in sys.modules:
                importlib.import_module(module)
                with _silence():
                    Executable(prefix).rehash()
    return solver or _usable(name)


@cache
def _plain_ipopt() -> Ipopt:
    """It is only read, and a re-solve is short enough to notice the making of one."""
    return Ipopt()


def find_solver(solver: Any) -> Any:
    """A solver object from a SolverFactory name, or the object itself."""
    if not isinstance(solver, str):
        if not callable(getattr(solver, "solve", None)):
            raise ModelError(
                f"solver must be a SolverFactory name or a solver object, got {solver!r}."
            )
        return solver
    found = _plain_ipopt() if solver == Ipopt.solver_name else _find(solver)
    if found is None:
        _find("pounce")
        names = [name for name in SolverFactory if name.startswith(_NONLINEAR) and _usable(name)]
        raise ModelError(
            f"Solver '{solver}' is not available. Available nonlinear solvers: "
            f"{listing(names, 20)}."
        )
    return found


def _warn_of_options_file(solver: str, options: Mapping[str, Any]) -> None:
    """Our own solver is told not to read it. Another program cannot be, in any common way."""
    if "option_file_name" not in options and os.path.isfile("ipopt.opt"):
        warn(
            f"Solver '{solver}' may read the ipopt.opt in the working directory, which would "
            "override the tolerances of lobatto.solve. Remove it, and pass options= instead."
        )


class Backend:
    """One solver with the user's options."""

    def __init__(self, solver: Any, options: Mapping[str, Any] | None, tee: bool) -> None:
        self.solver, self.tee = find_solver(solver), tee
        if isinstance(self.solver, ContribIpopt):  # ours too, behind another interface
            self.solver = Ipopt(options=self.solver.config.solver_options.value())
        self.name = (
            solver
            if isinstance(solver, str)
            else str(getattr(solver, "name", type(solver).__name__))
        )
        self.is_ours = isinstance(self.solver, Ipopt)
        self.takes_ipopt_options = self.is_ours or bool(
            re.search("ipopt|pounce", f"{self.name} {type(self.solver)}".lower())
        )
        own = getattr(self.solver, "options", None)
        if own is None:  # Pyomo's newer interface
            own = getattr(getattr(self.solver, "config", None), "solver_options", {})
        self.options = {**dict(own.items()), **parse_options(options)}
        self.options.pop("solver", None)
        if self.takes_ipopt_options and not self.is_ours:
            _warn_of_options_file(self.name, self.options)
        # Whoever sets the solver's tolerance gets the solver's own answer.
        self.polishes = self.takes_ipopt_options and "tol" not in self.options

    def check(self, program: Program) -> None:
        """Refuse integer variables if the solver would hold or relax them."""
        if self.takes_ipopt_options:
            program.source.refuse_integers()

    def settings(self, hints: Mapping[str, Any]) -> dict[str, Any]:
        """Our defaults and `hints`, where the solver understands them, under the user's options."""
        known = {k: v for k, v in hints.items() if self.is_ours or k not in _OURS_ONLY}
        return {**(ACCURATE | known if self.takes_ipopt_options else {}), **self.options}

    def run(
        self,
        program: Program,
        point: Point,
        scaling: Scaling | None,
        sizes: Array,
        hints: Mapping[str, Any],
    ) -> Outcome:
        """One solve from `point`."""
        settings = self.settings(hints)
        if self.is_ours:
            if (
                scaling is not None
                and settings.get("nlp_scaling_method", "user-scaling") == "user-scaling"
            ):
                settings["nlp_scaling_method"] = "none"
            settings = {**(_WHEN_SCALED if scaling else {}), **settings}
            return driver.run_ipopt(program, point, settings, scaling, None, self.tee)
        point = starting_point(program, point)
        if not isinstance(program, CompiledModel):
            flat = Exported(program, point)
            scaling, sizes = flat.scaling(scaling), flat.on_variables(sizes)
            return flat.outcome(self.run(flat.program, flat.point, scaling, sizes, hints))
        before = [var.value for var in program.pyomo_variables]
        program.write(point.x)
        try:
            if isinstance(self.solver, InProcessSolver):
                outcome = self.solver.run(program, settings, self.tee, hints.get("max_wall_time"))
            else:
                outcome = self._run_elsewhere(program, point, scaling, settings)
        except BaseException:
            internals.store_values(program.pyomo_variables, before)
            raise
        if outcome.solved and program.has_objective:
            with np.errstate(all="ignore"):
                outcome.y = stationary_multipliers(program, outcome.point, sizes, outcome.y)
        return outcome

    def _run_elsewhere(
        self,
        program: CompiledModel,
        point: Point,
        scaling: Scaling | None,
        settings: dict[str, Any],
    ) -> Outcome:
        started = time.perf_counter()
        scaled = scaling is not None and self.takes_ipopt_options
        if scaled:
            settings.setdefault("nlp_scaling_method", "user-scaling")
        with (
            _borrowed_suffixes(program, scaling if scaled else None) as duals,
            _silence() as log,
        ):
            condition, reason, iterations = self._call(program.model, settings)
            if condition == Ended.error and log.getvalue().strip():
                reason += f" ({log.getvalue().strip().splitlines()[-1].strip()})"
            if condition == Ended.error and (names := _python_functions(program)):
                reason += (
                    f"; a solver that is another program cannot call {listing(names)} in Python"
                )
            y = np.zeros(len(program.rows))
            y[: program.constraint_count] = [
                -(duals.get(row) or 0.0) for row in program.constraints
            ]
        y[-1] = 1.0
        x = program.read().x
        if (np.abs(x - x.round())[program.integers] > _WHOLE).any() and condition == Ended.optimal:
            program.refuse_integers()
        point = point._replace(x=program.with_totals(np.where(np.isnan(x), point.x, x), point.p))
        with np.errstate(all="ignore"):
            objective = float(program.rows.values(point.x, point.p)[-1])
        return Outcome(
            condition, reason, point, y, objective, iterations, time.perf_counter() - started
        )

    def _call(self, model: Any, settings: dict[str, Any]) -> tuple[Ended, str, int | None]:
        config = getattr(self.solver, "config", None)
        if hasattr(config, "writer_config"):  # rows that a presolve removes get no duals
            config.writer_config.linear_presolve = False  # type: ignore[union-attr]
        try:
            if not hasattr(self.solver, "options"):
                return self._call_newer(model, settings)
            results = self.solver.solve(model, tee=self.tee, options=settings, load_solutions=False)
        except ModelError:
            raise
        except Exception as error:
            return Ended.error, f"solver '{self.name}' raised {type(error).__name__}: {error}", None
        condition = results.solver.termination_condition
        if len(results.solution) and results.solver.status in ("ok", "warning"):
            model.solutions.load_from(results)
        message = str(results.solver.message or "").replace("\\x3a", ":").replace("<undefined>", "")
        count = getattr(results.solver, "iterations", None)
        return condition, _in_words(condition, message), count if isinstance(count, int) else None

    def _call_newer(self, model: Any, settings: dict[str, Any]) -> tuple[Ended, str, int | None]:
        from pyomo.contrib.solver.common.results import legacy_termination_condition_map

        results = self.solver.solve(
            model,
            tee=self.tee,
            solver_options=settings,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        condition = legacy_termination_condition_map[results.termination_condition]
        if condition == Ended.optimal:
            results.solution_loader.load_vars()
            if model.dual.import_enabled():
                model.dual.update(results.solution_loader.get_duals())
        return condition, _in_words(condition, ""), None


def _python_functions(program: Program) -> list[str]:
    calls = [call for group in program.rows.terms.groups for call in group.kernel.calls]
    return [call.function.name for call in calls if getattr(call.function, "in_python", False)]


def _in_words(condition: Ended, message: str) -> str:
    known = next((words for ended, words in ENDINGS.values() if ended == condition), None)
    vague = condition in (Ended.internalSolverError, Ended.other, Ended.invalidProblem)
    words = f"the solver ended with '{condition}'" if known is None or vague else known
    return f"{words} ({message})" if message and condition != Ended.optimal else words


@contextmanager
def _borrowed_suffixes(program: CompiledModel, scaling: Scaling | None) -> Iterator[Any]:
    """Import duals and export our scaling for one solve, then restore the model's Suffixes."""
    model = program.model
    added, dual = [], model.component("dual")
    if dual is None:
        model.dual = dual = Suffix(direction=Suffix.IMPORT)
        added.append(dual)
    direction = dual.direction
    dual.direction = Suffix.IMPORT_EXPORT if dual.export_enabled() else Suffix.IMPORT
    if len(program.integers):  # a mixed-integer solver has no duals, and fails if asked for them
        dual.direction = Suffix.LOCAL
    own = model.component("scaling_factor")
    before = None if own is None else list(own.items())
    if scaling is not None:
        if own is None:
            model.scaling_factor = Suffix(direction=Suffix.EXPORT)
            added.append(model.scaling_factor)
        model.scaling_factor.update(
            zip(program.pyomo_variables, (1 / scaling.variables).tolist(), strict=False)
        )
        model.scaling_factor.update(
            zip(program.constraints, scaling.factors.tolist(), strict=False)
        )
        if program.has_objective:
            model.scaling_factor[program.structure.objective] = float(scaling.factors[-1])
    try:
        yield dual
    finally:
        dual.direction = direction
        if before is not None:
            own.clear_all_values()
            own.update(before)
        for suffix in added:
            model.del_component(suffix)
