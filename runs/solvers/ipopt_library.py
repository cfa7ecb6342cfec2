"""IPOPT's C interface, from the copy in the casadi wheel."""

from __future__ import annotations

import ctypes as c
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol, TextIO

import casadi
import numpy as np

from ...discretizations.arrays import Array
from ...discretizations.errors import ModelError
from ..concurrency import interrupted, signals_held
from .ipopt_options import is_missing, of_the_library, readings, without_missing_routines

Tee = bool | TextIO

_P, _INT, _NUM, _BOOL = c.c_void_p, c.c_int, c.c_double, c.c_bool
_OBJECTIVE = c.CFUNCTYPE(_BOOL, _INT, _P, _BOOL, _P, _P)
_CONSTRAINTS = c.CFUNCTYPE(_BOOL, _INT, _P, _BOOL, _INT, _P, _P)
_JACOBIAN = c.CFUNCTYPE(_BOOL, _INT, _P, _BOOL, _INT, _INT, _P, _P, _P, _P)
_HESSIAN = c.CFUNCTYPE(_BOOL, _INT, _P, _BOOL, _NUM, _INT, _P, _BOOL, _INT, _P, _P, _P, _P)
_PROGRESS = c.CFUNCTYPE(_BOOL, _INT, _INT, *[_NUM] * 8, _INT, _P)
# The wheel holds the library under several names. These are the ones that CasADi itself loads,
# and a second copy in one process is not safe.
_LIBRARY_NAMES = ("libipopt.so.?", "libipopt.?.dylib", "libipopt-?.dll", "*ipopt*-?.dll")
# Nothing is printed, and an `ipopt.opt` is read only if the caller names it.
_ISOLATED: dict[str, Any] = {"print_level": 0, "sb": "yes", "option_file_name": ""}
_ERRORS_ONLY, _USUAL_LOG = 1, 5  # values of print_level


@cache
def _folder() -> Path:
    return Path(casadi.__file__).parent


@cache
def library() -> Any:
    """The loaded library."""
    folder = _folder()
    path = next((path for name in _LIBRARY_NAMES for path in folder.glob(name)), None)
    if path is None or not casadi.has_nlpsol("ipopt"):
        raise OSError(f"No IPOPT library in {folder}. Install casadi from its wheel, with pip.")
    ipopt = c.CDLL(str(path))
    create = [_INT, _P, _P, _INT, _P, _P, _INT, _INT, _INT]
    for name, result, arguments in (
        (
            "CreateIpoptProblem",
            _P,
            [*create, _OBJECTIVE, _CONSTRAINTS, _OBJECTIVE, _JACOBIAN, _HESSIAN],
        ),
        ("FreeIpoptProblem", None, [_P]),
        ("AddIpoptStrOption", _BOOL, [_P, c.c_char_p, c.c_char_p]),
        ("AddIpoptNumOption", _BOOL, [_P, c.c_char_p, _NUM]),
        ("AddIpoptIntOption", _BOOL, [_P, c.c_char_p, _INT]),
        ("OpenIpoptOutputFile", _BOOL, [_P, c.c_char_p, _INT]),
        ("SetIntermediateCallback", _BOOL, [_P, _PROGRESS]),
        ("IpoptSolve", _INT, [_P] * 8),
    ):
        getattr(ipopt, name).restype, getattr(ipopt, name).argtypes = result, arguments
    return ipopt


def version() -> tuple[int, ...]:
    """Major, minor and release numbers."""
    if hasattr(library(), "GetIpoptVersion"):
        parts = [_INT(), _INT(), _INT()]
        library().GetIpoptVersion(*map(c.byref, parts))
        return tuple(part.value for part in parts)
    header = _folder() / "include" / "coin-or" / "IpoptConfig.h"
    numbers = re.findall(r"#define IPOPT_VERSION_\w+ (\d+)", header.read_text())
    return tuple(map(int, numbers))


class Problem(Protocol):
    """Minimize the last of `values()` subject to limits on the others and on x."""

    limits: tuple[Array, Array, Array, Array]  # of x, then of the constraints
    jacobian_pattern: tuple[Array, Array]  # of the constraints
    hessian_pattern: tuple[Array, Array]

    def move_to(self, x: Array) -> None: ...
    def values(self) -> Array: ...
    def gradient(self) -> Array: ...
    def jacobian(self) -> Array: ...
    def hessian(self, weights: Array) -> Array: ...


@dataclass
class Iterate:
    """Where IPOPT starts, and in the end where it stopped."""

    x: Array
    multipliers: Array
    on_lower: Array
    on_upper: Array
    code: int = 0
    iterations: int = 0
    infeasibility: float = np.inf
    dual_infeasibility: float = np.inf
    barrier: float = np.inf


def _put(address: int, array: Array) -> bool:
    c.memmove(address, array.tobytes(), array.nbytes)  # `ctypes.data` takes longer than the copy
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)  # MUMPS can hang on NaN


def _callbacks(
    problem: Problem, iterate: Iterate, errors: list[BaseException], report: Callable[[], None]
) -> list[Any]:
    """An exception cannot cross the C library, so it is put in `errors`, and IPOPT is stopped."""
    x, weights = np.empty(len(iterate.x)), np.empty(len(iterate.multipliers) + 1)
    x_address, weights_address = x.ctypes.data, weights.ctypes.data

    def guarded(prototype: Any, body: Callable[..., bool]) -> Any:
        def callback(_: int, address: int | None, is_new: bool, *rest: Any) -> bool:
            if errors:
                return False
            try:
                if is_new and address:
                    c.memmove(x_address, address, x.nbytes)
                    problem.move_to(x)
                return body(*rest[:-1])
            except BaseException as error:
                errors.append(error)
                return False

        return prototype(callback)

    def pattern(rows: int, columns: int, positions: tuple[Array, Array]) -> bool:
        return _put(rows, positions[0].astype(np.intc)) and _put(
            columns, positions[1].astype(np.intc)
        )

    def jacobian(_m: int, _count: int, rows: int, columns: int, values: int | None) -> bool:
        if not values:
            return not _count or pattern(rows, columns, problem.jacobian_pattern)
        return _put(values, problem.jacobian())

    def hessian(on_cost: float, m: int, on_rows: int, _new: bool, count: int, *out: Any) -> bool:
        if not count or not out[2]:
            return not count or pattern(out[0], out[1], problem.hessian_pattern)
        if m:
            c.memmove(weights_address, on_rows, weights[:-1].nbytes)
        weights[-1] = on_cost
        return _put(out[2], problem.hessian(weights))

    def progress(_mode: int, count: int, _cost: float, *measures: Any) -> bool:
        iterate.iterations = count
        iterate.infeasibility, iterate.dual_infeasibility, iterate.barrier = measures[:3]
        try:
            report()
        except BaseException as error:
            errors.append(error)
        return not errors and not interrupted()

    return [
        guarded(_OBJECTIVE, lambda out: _put(out, problem.values()[-1:])),
        guarded(_CONSTRAINTS, lambda m, out: not m or _put(out, problem.values()[:-1])),
        guarded(_OBJECTIVE, lambda out: _put(out, problem.gradient())),
        guarded(_JACOBIAN, jacobian),
        guarded(_HESSIAN, hessian),
        _PROGRESS(progress),
    ]


@contextmanager
def _created(
    limits: tuple[Array, ...], nonzeros: tuple[int, int], evaluations: list[Any]
) -> Iterator[Any]:
    lower, upper, row_lower, row_upper = (limit.ctypes.data for limit in limits)
    variables, rows = (len(limits[0]), lower, upper), (len(limits[2]), row_lower, row_upper)
    handle = library().CreateIpoptProblem(*variables, *rows, *nonzeros, 0, *evaluations)
    if not handle:
        raise RuntimeError("IPOPT refused the dimensions of the problem.")
    try:
        yield handle
    finally:
        library().FreeIpoptProblem(handle)


def _set(handle: Any, name: str, typed: str | int | float) -> bool:
    if isinstance(typed, str):
        return library().AddIpoptStrOption(handle, name.encode(), os.fsencode(typed))
    add = library().AddIpoptIntOption if isinstance(typed, int) else library().AddIpoptNumOption
    return add(handle, name.encode(), typed)


@contextmanager
def _log_file(handle: Any, level: int) -> Iterator[Callable[[], str]]:
    """Make IPOPT write to a file as well, and give a function that reads what is new there.

    Enter it on an ExitStack that outlives the handle: Windows cannot delete an open file.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "ipopt.log")
        library().OpenIpoptOutputFile(handle, os.fsencode(path), level)
        with path.open(errors="replace") as file:
            yield file.read


@contextmanager
def _quiet() -> Iterator[Any]:
    """A handle on which to try options.

    IPOPT prints its objections to an option until it has read `print_level`, which it does only
    when it starts to solve. This problem cannot be evaluated, so it stops at once.
    """
    kinds = _OBJECTIVE, _CONSTRAINTS, _OBJECTIVE, _JACOBIAN, _HESSIAN
    failing, x = [kind(lambda *_: False) for kind in kinds], np.zeros(1)
    with _created((x - 1, x + 1, x[:0], x[:0]), (0, 0), failing) as handle:
        for name, typed in {**_ISOLATED, "linear_solver": "mumps"}.items():
            _set(handle, name, typed)
        library().IpoptSolve(handle, x.ctypes.data, *[None] * 6)
        yield handle


@cache
def _lasting_quiet() -> tuple[Any, Any]:
    """One such handle for the whole process, with what keeps it alive."""
    owner = _quiet()
    return owner.__enter__(), owner


def _objection(name: str, readings: list[Any]) -> str:
    with ExitStack() as files:
        with _quiet() as handle:
            read = files.enter_context(_log_file(handle, _ERRORS_ONLY))
            for typed in readings:
                _set(handle, name, typed)
        complaints = re.split("(?=Tried to set|Setting:)", read())
    fitting = [text for text in complaints if "but it is of type" not in text and text.strip()]
    return " ".join((fitting or complaints)[-1].split("###")[0].split())[:400]


def _typed(name: str, given: Any) -> str | int | float:
    """The value in the type that IPOPT has for this option."""
    candidates = readings(given)
    for typed in candidates:
        if _set(_lasting_quiet()[0], name, typed):
            return typed
    raise ModelError(
        f"IPOPT does not accept the option {name}={given!r}. {_objection(name, candidates)}"
    )


@signals_held()
def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as IPOPT takes them. Any that it would refuse raises ModelError."""
    usable = without_missing_routines(of_the_library(options), _folder())
    return {name: _typed(name, given) for name, given in usable.items()}


@signals_held()
def has_linear_solver(name: str, options: Mapping[str, Any]) -> bool:
    """Whether it is built in, or can be loaded from the libraries that the options name."""
    known = name != "custom" and _set(_lasting_quiet()[0], "linear_solver", name)
    return known and not is_missing(name, options, _folder())


@signals_held()
def minimize(problem: Problem, iterate: Iterate, options: Mapping[str, Any], tee: Tee) -> None:
    """Run IPOPT from `iterate`, and leave the result in it.

    The log goes to `sys.stdout` if `tee` is true, or to `tee` if that is a stream.
    """
    errors = list[BaseException]()
    typed = {**_ISOLATED, "print_level": _USUAL_LOG, **check_options(options)}
    level = typed["print_level"]  # the console stays silent, and the files take its place
    typed = {"file_print_level": level, **typed, "print_level": 0}
    stream: Any = tee if hasattr(tee, "write") else sys.stdout
    read_log: Callable[[], str] | None = None

    def show_log() -> None:
        if read_log is not None:
            print(read_log(), end="", file=stream, flush=True)

    *evaluations, progress = _callbacks(problem, iterate, errors, show_log)
    nonzeros = len(problem.jacobian_pattern[0]), len(problem.hessian_pattern[0])
    problem.move_to(iterate.x)
    duals = [a.ctypes.data for a in (iterate.multipliers, iterate.on_lower, iterate.on_upper)]
    with ExitStack() as files, np.errstate(all="ignore"):
        with _created(problem.limits, nonzeros, evaluations) as handle:
            for name, setting in typed.items():
                _set(handle, name, setting)
            if tee:
                read_log = files.enter_context(_log_file(handle, level))
            library().SetIntermediateCallback(handle, progress)
            x = iterate.x.ctypes.data
            iterate.code = library().IpoptSolve(handle, x, None, None, *duals, None)
        show_log()
    if errors:
        raise errors[0]
